import { expect, test } from "vitest";
import { backUp } from "../../support/backup.js";
import { bank, Teller } from "../../support/bank.js";
import { type Move, useServers } from "../../support/move.js";
import { PLAIN_ROLE } from "../../support/roles.js";
import { slow } from "../../support/sample.js";

const moveOf = useServers();
const QUIETLY = "set session_replication_role = replica";
const BIG = `
  create table big (id int primary key, code int not null unique, note text);
  insert into big select n, n, md5(n::text) from generate_series(1, 40000) n;
  create table log (at int, what text);
  insert into log select n % 100, 'x' from generate_series(1, 1000) n;
  analyze`;

async function copied(setup = BIG, plan = {}) {
  const move = await moveOf({ ...PLAIN_ROLE, setup, plan: { chunk: "256kB", ...plan } });
  await move.rcdml("run --until bulk-copy");
  return move;
}

const dropSlot = (move: Move) =>
  move.source.run(
    "select pg_drop_replication_slot(slot_name) from pg_replication_slots where database = current_database()",
  );

/** Changes whenever a row or an index is written anew. */
const versions = (move: Move, rows: string) =>
  move.target.run(`select sum(xmin::text::int8), pg_relation_filenode('big_code_key') from big where ${rows}`);

async function expectTrueRowCounts(move: Move) {
  for (const { name, rows } of (await move.json("status")).tables)
    expect([name, rows]).toEqual([name, await move.target.count(name)]);
}

test("only the rows that differ are written, and each is named", async () => {
  const move = await copied();
  await move.target.tamper(`
    delete from big where id in (1, 20000); insert into big values (-5, -5, 'stray'); update big set note = null where id = 39999;
    update big set code = 0 where id = 7; update big set code = 7 where id = 30000; update big set code = 30000 where id = 7;
    delete from log where ctid = (select min(ctid) from log); insert into log values (null, null), (5, 'x')`);
  await move.fails("verify", 4, "rcdml repair public.big public.log");
  const before = await versions(move, "id between 100 and 19000");

  const result = await move.json("repair");
  expect(result).toMatchObject({ newSlot: null, copied: [], verified: true, next: "rcdml downtime" });
  expect(result.repaired).toEqual([
    {
      name: "public.big",
      added: 2,
      removed: 1,
      replaced: 3,
      differences: [
        { key: "(id)=(1)", problem: "missing" },
        { key: "(id)=(7)", problem: "different" },
        { key: "(id)=(-5)", problem: "extra" },
        { key: "(id)=(20000)", problem: "missing" },
        { key: "(id)=(30000)", problem: "different" },
        { key: "(id)=(39999)", problem: "different" },
      ],
    },
    { name: "public.log", added: 1, removed: 2, replaced: 0, differences: [] },
  ]);
  expect(await versions(move, "id between 100 and 19000")).toEqual(before);
  await expectTrueRowCounts(move);
  expect((await move.rcdml("repair")).stdout).toMatch("No row differed.\n\nThe target equals the source");
  await move.finish();
});

slow(test)("a repair of all tables trusts no earlier verdict, also after a repair of one was killed", async () => {
  const move = await copied();
  await move.target.tamper("delete from big where id = 1");
  await move.fails("verify", 4, "public.big differs");
  await (await move.hold("repair big", "repair.rows")).kill();
  await move.target.tamper("delete from log where at = 1");
  expect((await move.json("repair")).repaired).toMatchObject([
    { name: "public.big", added: 1 },
    { name: "public.log", added: 10 },
  ]);
  await move.expectEqual();
});

slow(test)("repair is the next step only for as long as a difference is known", async () => {
  const move = await copied("create table t (id int primary key); insert into t values (1)");
  const next = async () => (await move.json("status")).next;
  await move.target.tamper("insert into t values (2)");
  await move.fails("verify", 4);
  expect(await next()).toBe("rcdml repair");
  expect((await move.json("repair t")).next).toBe("rcdml verify");

  await move.target.tamper("insert into t values (3)");
  await move.source.run("insert into t values (3)");
  await move.fails("merge", 4);
  await move.target.tamper("delete from t where id = 3");
  expect(await next()).toBe("rcdml repair");
  expect([(await move.json("merge")).next, await next()]).toEqual(["rcdml verify", "rcdml verify"]);
});

slow(test)("an unlogged table is said to be left alone", async () => {
  const move = await copied("create unlogged table cache as select 1 as n; create table t (n int)");
  const { stdout } = await move.rcdml("repair cache");
  expect(stdout).toMatch("Not compared or repaired, being unlogged: public.cache");
  expect(stdout).not.toMatch("No row differed");
  expect((await move.json("repair t")).skipped).toEqual([]);
});

slow(test)("it is the way on after a merge has failed, under live writes", async () => {
  const move = await copied(bank());
  await move.target.run(
    QUIETLY,
    "delete from account where id % 2 = 0; delete from visit; insert into entry values (5001, 1, 0)",
  );
  const teller = new Teller(move.source);
  await teller.served();
  await move.source.run("update account set balance = balance + 0 where code = 500");
  await move.fails("merge", 4, "rcdml repair public.");
  expect((await move.json("status")).next).toBe("rcdml repair");
  expect((await move.json("repair")).next).toBe("rcdml downtime");
  await move.rcdml("run --yes");
  await teller.expectServed(move);
  await move.expectEqual();
  await expectTrueRowCounts(move);
});

slow(test)("after a lost slot, the rows and indexes that are right are kept", async () => {
  const move = await copied();
  const before = await versions(move, "id between 100 and 19000");
  await dropSlot(move);
  await move.source.run(`
    delete from big where id > 39990; update big set code = -code where id < 4; insert into big values (0, 1, 'new');
    truncate log; insert into log values (1, 'y')`);
  await move.fails("run --yes", 3, "is gone from the source", "rcdml repair");
  expect((await move.json("status")).next).toBe("rcdml repair");

  expect(await move.json("repair")).toMatchObject({
    newSlot: expect.stringMatching("is gone"),
    copied: [],
    repaired: [
      { name: "public.big", added: 1, removed: 10, replaced: 3 },
      { name: "public.log", added: 1, removed: 1000 },
    ],
  });
  expect(await versions(move, "id between 100 and 19000")).toEqual(before);
  await expectTrueRowCounts(move);
  await move.source.run("truncate log; update big set note = 'later' where id = 0");
  await move.finish();
});

slow(test)("killed at each step in turn under writes, nothing can cut over, and it goes on", async () => {
  const move = await copied(bank());
  await dropSlot(move);
  const teller = new Teller(move.source);
  await teller.served();
  for (const step of ["repair.forget", "repair.slot", "repair.position", "verify.compare", "repair.rows"]) {
    await (await move.hold("repair", step)).kill();
    await teller.served();
    await move.fails("run --yes --no-verify", 3, "rcdml repair");
    await move.attempt("merge");
  }
  await move.rcdml("repair", "run --yes --no-verify");
  await teller.expectServed(move);
  await move.expectEqual();
  await expectTrueRowCounts(move);
});

slow(test)("a repair that takes many snapshots follows the writes between them", async () => {
  const move = await copied(bank(20_000));
  move.setPlan({ snapshot: { max: "500ms" }, throttle: { rate: "1MB/s" } });
  await dropSlot(move);
  const teller = new Teller(move.source, 20_000);
  await teller.served();
  const command = move.start("repair");
  expect(await command.ended).toMatchObject({ code: 0, error: "" });
  expect(command.lines("step").filter(({ step }) => step === "verify.snapshots").length).toBeGreaterThan(5);
  await move.rcdml("run --yes --no-verify");
  await teller.expectServed(move);
  await move.expectEqual();
  await expectTrueRowCounts(move);
});

slow(test)("a target that was restored catches up", async () => {
  const move = await copied();
  const restore = await backUp(move.target);
  await move.source.run("update big set note = 'lost' where id <= 50");
  await move.rcdml("merge", "merge");
  await restore();
  await move.fails("merge", 3, "rcdml repair");
  expect((await move.json("repair")).repaired).toMatchObject([{ replaced: 50 }]);
  await move.finish();
});

slow(test)("a source that was restored from before the migration keeps the copy", async () => {
  const move = await moveOf({ ...PLAIN_ROLE, setup: BIG });
  const restore = await backUp(move.source);
  await move.source.run("delete from big where id = 1");
  await move.rcdml("run --until bulk-copy");
  const before = await versions(move, "id > 1");
  await restore();
  await move.fails("run --yes", 3, "rcdml repair");
  expect(await move.json("status")).toMatchObject({
    next: "rcdml repair",
    warnings: [{ problem: expect.stringMatching("no trace of this migration") }],
  });
  await move.fails("repair", 3, "gone for good", "--yes");
  expect((await move.json("repair --yes")).repaired).toMatchObject([{ added: 1 }]);
  expect(await versions(move, "id > 1")).toEqual(before);
  await move.finish();
});

slow(test)("a slot that is lost in mid-copy costs only the table that was half copied", async () => {
  const setup = `${BIG}; create table half (id int primary key, big int references big); insert into half select n, n from generate_series(1, 30000) n`;
  const move = await moveOf({ ...PLAIN_ROLE, setup, plan: { chunk: "256kB", jobs: 1 } });
  await (await move.hold("run --until bulk-copy", /copy public.half \(chunk 2/)).kill();
  const before = await move.target.value("select sum(xmin::text::int8) from big");
  await dropSlot(move);
  await move.source.run("insert into big values (0, 0); update half set big = 0 where id < 10");
  expect(await move.json("repair")).toMatchObject({ finishedCopy: true, repaired: [{ name: "public.big", added: 1 }] });
  expect(await move.target.value("select sum(xmin::text::int8) from big where id > 0")).toBe(before);
  expect(await move.json("repair")).toMatchObject({ finishedCopy: false, repaired: [] });
  await move.finish();
});

slow(test)("a slot that is lost before the copy is only made again", async () => {
  const move = await moveOf({ setup: BIG });
  await move.rcdml("replicate");
  await move.fails("repair", 3, "too early");
  await dropSlot(move);
  expect(await move.json("repair")).toMatchObject({ newSlot: expect.any(String), next: "rcdml bulk-copy" });
  await move.finish();
});

slow(test)("a deploy while there was no slot is followed", async () => {
  const move = await copied();
  await dropSlot(move);
  await move.source.run(`set role ${PLAIN_ROLE.user};
    alter table big add flag int default 1; update big set flag = 2 where id < 5; create table fresh as select 1 as one; drop table log`);
  expect((await move.json("repair")).copied).toEqual(["public.fresh"]);
  await move.finish();
});

slow(test)(
  "a table that has lost most of its rows is copied again, and a named one is the only one looked at",
  async () => {
    const move = await copied(
      `${BIG}; create table many as select generate_series(1, 110000) as id; alter table many add primary key (id)`,
      { chunk: "2MB" },
    );
    await move.target.tamper("truncate many; delete from big where id = 1");
    await move.fails("repair nothing", 2, "No table named nothing");
    expect(await move.json("repair many")).toMatchObject({ copied: ["public.many"], repaired: [], verified: false });
    await move.fails("verify", 4, "(id)=(1) is missing");
    await move.rcdml("repair big");
    expect((await move.json("verify")).earlier).toEqual(["public.big", "public.log", "public.many"]);
    await move.finish();
  },
);

slow(test)("keys of any type are repaired, and so are rows that only the target's types can hold", async () => {
  const move = await moveOf({
    setup: `
      create table odd (a text, b bytea, c timestamptz, d bool, e char(3), v text, primary key (a, b, c, d, e));
      insert into odd select 'it''s, "' || n || E'\\\\', int4send(n), '2020-01-01'::timestamptz + n * interval '1 s', n % 2 = 0, 'x', n from generate_series(1, 9000) n;
      create table narrow (id int primary key); insert into narrow values (1)`,
    targetSetup: `
      create table odd (a text, b bytea, c timestamptz, d bool, e char(3), v text, primary key (a, b, c, d, e));
      create table narrow (id bigint unique)`,
    plan: { schema: "existing", chunk: "128kB", throttle: { rate: "100MB/s" } },
  });
  await move.rcdml("run --until bulk-copy");
  await move.target.tamper(
    "update odd set v = '' where v::int % 1000 = 0; update odd set e = 'y' where v = '5'; insert into narrow values (1e12), (null)",
  );
  expect(await move.json("repair")).toMatchObject({ copied: ["public.narrow"], repaired: [{}, {}] });
  await move.finish();
});

slow(test)("the tables that rules fill follow their repaired mirrors, or are built again themselves", async () => {
  const move = await moveOf({
    setup:
      "create table person (id int primary key, name text); insert into person select n, n from generate_series(1, 100) n",
    targetSetup: "create table shouted (id int primary key, name text)",
    plan: {
      schema: "existing",
      transforms: [{ from: "person", to: "shouted", select: "select id, upper(name) as name from rows" }],
    },
  });
  await move.rcdml("run --until bulk-copy");
  await dropSlot(move);
  await move.source.run("update person set name = 'ann' where id = 1");
  await move.rcdml("repair");
  expect(await move.target.value("select name from shouted where id = 1")).toBe("ANN");
  await move.target.tamper("delete from shouted where id = 2");
  expect((await move.json("repair")).copied).toEqual(["public.shouted"]);
  await move.target.tamper("delete from shouted where id = 3");
  await move.source.run("update person set name = 'bob' where id = 3");
  await move.rcdml("repair", "run --yes");
  expect(await move.target.count("shouted")).toBe(100);
});

slow(test)("an extract that a repair has left behind is not reloaded", async () => {
  const move = await copied(BIG, { extract: "files" });
  await move.target.tamper("delete from big where id = 1");
  await move.rcdml("repair", "bulk-copy --reload");
  await dropSlot(move);
  await move.source.run("delete from big where id = 2");
  await move.rcdml("repair");
  await move.fails("bulk-copy --reload", 3, "no longer has public.big, public.log");
  await move.rcdml("bulk-copy --redo big --redo log", "bulk-copy --reload");
  await move.finish();
});

slow(test)("after Go Live it restores a rollback whose slot is lost, and otherwise refuses", async () => {
  const move = await copied(BIG, { rollback: true });
  await move.rcdml("run --yes");
  await move.target.run(
    "select pg_drop_replication_slot(slot_name) from pg_replication_slots where database = current_database()",
  );
  await move.target.run("update big set note = 'live' where id = 1; insert into log values (1, 'live')");
  expect((await move.json("status")).next).toBe("rcdml repair");
  expect((await move.rcdml("repair")).stdout).toMatch("Changed on the old source");
  await move.target.run("delete from big where id = 2");
  await move.rcdml("rollback --yes");
  await move.expectEqual();

  const plain = await copied();
  await plain.rcdml("run --yes");
  await plain.target.run("delete from big where id = 2");
  await plain.fails("repair", 3, "sealed");
  expect(await plain.target.count("big")).toBe(39_999);
});

slow(test)("a partitioned table's name stands for its partitions", async () => {
  const move = await moveOf({
    setup: `create table p (id int primary key) partition by hash (id);
      create table p0 partition of p for values with (modulus 2, remainder 0);
      create table p1 partition of p for values with (modulus 2, remainder 1); insert into p select generate_series(1, 10)`,
  });
  await move.rcdml("run --until bulk-copy");
  for (const words of ["repair p", "bulk-copy --redo public.p"]) {
    await move.target.tamper("delete from p");
    await move.rcdml(words);
    expect(await move.target.count("p")).toBe(10);
  }
});
