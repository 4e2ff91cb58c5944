import { expect, test } from "vitest";
import { useServers } from "../support/move.js";
import { slow } from "../support/sample.js";

const moveOf = useServers();
const setup = "create table t (id serial primary key, v text); insert into t (v) values ('a')";
const WRITE = "insert into t (v) values ('b')";

test("the freeze stops every role and every route, an old snapshot too, and lets reads through", async () => {
  const move = await moveOf({
    roles: "create role clerk",
    setup: `${setup}; grant all on t, t_id_seq to clerk; create view through as table t;
            create table parent (n int); create table heir () inherits (parent); insert into heir values (1);
            create table whole (n int) partition by list (n); create table part partition of whole default`,
  });
  const old = await move.source.session();
  const run = await move.hold("run --yes --until downtime", "downtime.catch-up");
  expect(await move.source.attempt(`set role clerk; ${WRITE}`)).toBe("ok");
  await old.query("begin isolation level repeatable read; select from t");
  await run.release();

  await expect(old.query(WRITE)).rejects.toMatchObject({ code: "25006" });
  const writes = [
    `set role clerk; ${WRITE}`,
    `set session_replication_role = replica; ${WRITE}`,
    `begin read write; ${WRITE}; commit`,
    "delete from through",
    "update parent set n = 2",
    "insert into whole values (1)",
    "insert into part values (1)",
    "truncate heir",
    "with gone as (delete from t returning 1) select from gone",
    "merge into t using heir on true when matched then delete",
  ];
  for (const write of writes) expect([write, await move.source.attempt(write)]).toEqual([write, "25006"]);
  expect(await move.source.attempt("set role clerk; select setval('rcdml.deadline', 0)")).toBe("42501");
  expect(await move.source.count("t")).toBe(2);
  await move.finish();
});

slow(test)("with rcdml dead the freeze ends by itself, go-live refuses, and run freezes anew", async () => {
  const move = await moveOf({ setup, plan: { downtime: { max: "3s" } } });
  const run = await move.hold("run --yes", "go-live.carry");
  expect(await move.source.attempt(WRITE)).toBe("25006");
  await run.kill();
  await expect.poll(() => move.source.attempt(WRITE)).toBe("ok");
  expect(await move.json("status")).toMatchObject({ phase: "bulk-copy", frozen: false, next: "rcdml downtime" });
  await move.fails("go-live", 5, "taking writes again");
  await move.rcdml("merge");
  await move.fails("go-live", 5);
  move.setPlan({ downtime: { max: "1m" } });
  await move.finish();
});

slow(test).each(["downtime.record", "go-live.prove", "go-live.seal"])(
  "a deadline that passes at %s seals nothing and loses no write",
  async (step) => {
    const move = await moveOf({ setup, plan: { downtime: { max: "2s" }, switch: { command: "exit 7" } } });
    const run = await move.hold("run --yes", step);
    const late = await move.source.session();
    await expect.poll(() => move.source.attempt(WRITE)).toBe("ok");
    // This one gets past the lapsed guard, and commits only after rcdml has tried to seal.
    await late.query(`begin; ${WRITE}`);
    expect(await run.release()).toMatchObject({ code: 5 });
    await late.query("commit");
    expect(await move.source.attempt(WRITE)).toBe("ok");
    move.setPlan({ downtime: { max: "1m" }, switch: { command: "true" } });
    await move.finish();
  },
);

slow(test)("a committed seal outlasts the deadline, and whoever comes next goes live", async () => {
  const move = await moveOf({ setup, plan: { downtime: { max: "2s" } } });
  const run = await move.hold("run --yes", "go-live.record");
  await run.kill();
  const { time: frozenAt } = run.lines("step").find(({ step }) => step === "downtime.marker");
  await expect.poll(() => move.source.value(`select now() > timestamptz '${frozenAt}' + '2s'`)).toBe(true);
  await move.source.run("select nextval('t_id_seq')");
  expect(await move.source.attempt(WRITE)).toBe("25006");
  await move.fails("abort --yes", 3, "too late");
  await move.rcdml("go-live");
  await move.expectEqual();
});

slow(test)("a seal that a crash cut in half is lifted by the next command", async () => {
  const move = await moveOf({ setup });
  await move.rcdml("run --yes --until merge");
  await move.source.run(`select setval('rcdml.deadline', ${Number.MAX_SAFE_INTEGER})`);
  await move.fails("go-live", 5);
  expect(await move.source.attempt(WRITE)).toBe("ok");
});

test("a write in flight at the freeze is waited for, and arrives", async () => {
  const move = await moveOf({ setup, plan: { wait: { writers: "1m" } } });
  const run = await move.hold("run --yes", "downtime.freeze");
  const writer = await move.source.session();
  await writer.query(`begin; set local synchronous_commit = off; ${WRITE}`);
  const ended = run.release();
  await run.logged(/downtime\.writers/);
  await expect.poll(() => move.source.count("rcdml.deadline where last_value > 0")).toBe(1);
  expect(await move.json("status")).toMatchObject({ frozen: true, phase: "bulk-copy" });
  await writer.query("commit");
  expect(await ended).toMatchObject({ code: 0 });
  expect(await move.target.count("t")).toBe(2);
});

slow(test).each([
  ["a lingering writer", "", /writing to public.t \(pid \d+, billing-job/, "commit"],
  [
    "a prepared transaction",
    "prepare transaction 'forgotten'",
    /writing to public.t \(prepared transaction 'forgotten'/,
    "commit prepared 'forgotten'",
  ],
])("%s is named, and the freeze is lifted", async (_, after, message, ending) => {
  const move = await moveOf({ setup, plan: { wait: { writers: "300ms" } } });
  const run = await move.hold("run --yes", "downtime.freeze");
  const writer = await move.source.session("billing-job");
  await writer.query(`begin; ${WRITE}; ${after}`);
  expect(await run.release()).toMatchObject({ code: 3, error: expect.stringMatching(message) });
  expect(await move.source.attempt(WRITE)).toBe("ok");
  await writer.query(ending);
  await move.finish();
});

slow(test)("a write that got past a disabled guard stops the seal", async () => {
  const move = await moveOf({ setup });
  await move.rcdml("run --yes --until downtime");
  await move.source.run(`alter table t disable trigger all; ${WRITE}; alter table t enable always trigger rcdml_guard`);
  await move.rcdml("merge");
  await move.fails("go-live", 4, "Something wrote to public.t");
  await move.rcdml("run --yes --until merge");
  await move.source.run("alter table t disable trigger all");
  await move.fails("go-live", 3, "The guard on public.t");
  await move.finish();
});

slow(test)("what the guard cannot stop, nextval and large objects, is still brought over", async () => {
  const move = await moveOf({ setup });
  await move.rcdml("run --yes --until merge");
  await move.source.run("select nextval('t_id_seq'), lo_from_bytea(0, 'in the freeze')");
  await move.finish();
});
