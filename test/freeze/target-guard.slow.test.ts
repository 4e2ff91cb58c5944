import { expect, test } from "vitest";
import { useServers } from "../support/move.js";
import { PLAIN_ROLE } from "../support/roles.js";
import { cloneTest } from "../support/tools.js";

const moveOf = useServers();
const TABLES = `
  create table note (id int primary key, body text);
  create table log (day int primary key, line text) partition by range (day);
  create table log_old partition of log for values from (0) to (10);`;
const NOTES = `${TABLES} insert into note values (1, 'a'), (2, 'b'); insert into log values (1, 'x');`;
const WRITES = [
  "insert into note values (9, 'z')",
  "update note set body = 'z'",
  "delete from log",
  "update log_old set line = 'z'",
  "truncate note",
  "copy note from '/dev/null'",
];

cloneTest("the target refuses every write from the copy to Go Live, also to a table that a deploy adds", async () => {
  const move = await moveOf({ ...PLAIN_ROLE, setup: NOTES });
  const copy = await move.hold("run --until bulk-copy", "bulk-copy.rows");
  for (const sql of WRITES) expect(await move.target.attempt(sql), sql).toBe("25006");
  await copy.release();
  await move.source.run("set role mover; create table late (n int primary key)");
  await move.rcdml("merge", "verify");
  await expect(move.target.run("insert into late values (1)")).rejects.toThrow(
    "cannot write to public.late: rcdml is moving a database here",
  );
  await move.target.tamper("update note set body = body");
  expect((await move.rcdml("run --reuse-verify --yes --until merge")).said).toMatch(/The last verify passed .* s ago/);
  for (const sql of WRITES) expect(await move.target.attempt(sql), sql).toBe("25006");
  await move.rcdml("go-live");
  expect(await move.target.attempt("update log set line = line")).toBe("ok");
  await move.finish({ schemas: true });
});

cloneTest("a table whose guard was switched off for a write is compared again, and mended", async () => {
  const move = await moveOf({ setup: NOTES });
  await move.rcdml("run --until bulk-copy", "verify");
  await move.target.run(
    "alter table note disable trigger all; delete from note where id = 1; alter table note enable trigger all",
  );
  expect((await move.rcdml("run --reuse-verify --yes")).said).toMatch("altered public.note, or had its guard off");
  await move.expectEqual();
});

test("a guard that is dropped inside the freeze stops the seal", async () => {
  const targetSetup = `set role mover; ${TABLES} revoke trigger on log from mover`;
  const move = await moveOf({ ...PLAIN_ROLE, setup: NOTES, targetSetup, plan: { schema: "existing" } });
  await move.rcdml("run --yes --until merge");
  await move.target.run("drop trigger rcdml_target_guard on log; delete from log");
  await move.fails("go-live", 3, "altered public.log, or had its guard off", "The freeze is lifted");
  await move.fails("run --reuse-verify --yes", 3, "rcdml repair public.log_old");
  await move.rcdml("repair public.log_old");
  await move.finish();
});

test("the target is open if rcdml dies at the seal, and a write counts against it if the seal never came", async () => {
  const move = await moveOf({ setup: NOTES, plan: { downtime: { max: "8s" } } });
  await (await move.hold("run --yes", "go-live.seal")).kill();
  expect(await move.target.attempt("delete from note where id = 2")).toBe("ok");
  await expect.poll(() => move.source.attempt("update note set body = body where false")).toBe("ok");
  move.setPlan({ downtime: { max: "1m" } });
  await (await move.hold("run --reuse-verify --yes", "go-live.record")).kill();
  await move.expectEqual();
  expect(await move.target.attempt("delete from note where id = 2")).toBe("ok");
});

test("a partition that moves into a live table is guarded, and that table's other rows take writes", async () => {
  const move = await moveOf({
    setup: NOTES,
    targetSetup: `${TABLES} create table log_new partition of log default`,
    plan: { schema: "existing", tables: { include: ["log_old"] } },
  });
  await move.rcdml("run --until bulk-copy");
  const outcomes = [];
  for (const sql of [
    "insert into log values (20, 'y')",
    "update log set line = 'z'",
    "truncate log",
    ...WRITES.slice(0, 1),
  ])
    outcomes.push(await move.target.attempt(sql));
  expect(outcomes).toEqual(["ok", "25006", "25006", "ok"]);
  await move.rcdml("abort --yes");
  expect([await move.target.traces(), await move.target.attempt("delete from log")]).toEqual([[], "ok"]);
});

test("after Go Live, verify does not say which side is right, and repair asks before it overwrites one", async () => {
  const move = await moveOf({ setup: NOTES, plan: { rollback: true } });
  await move.rcdml("run --until bulk-copy", "verify");
  await move.target.tamper("delete from note where id = 1");
  await move.rcdml("run --reuse-verify --yes");
  const { error } = await move.fails("verify", 4, "cannot tell which side is right");
  expect(error).not.toMatch("has every row");
  await move.fails("repair", 3, "gone for good", "--yes");
  expect(await move.source.count("note")).toBe(2);
  await move.rcdml("repair --yes");
  await move.expectEqual();
});

test("DDL that changes rows and leaves the definitions as they were has those tables compared again", async () => {
  const tables =
    "create table a (id int primary key, v int); create table b (like a including all); create table c (like a including all);";
  const partitioned = `${tables} drop table c; create table c (id int primary key, v int) partition by list (id);
                       create table c1 partition of c for values in (1); create table c2 partition of c default`;
  const move = await moveOf({
    setup: `${tables} insert into a values (1, 1), (2, 2); insert into b table a; insert into c table a`,
    targetSetup: partitioned,
    plan: { schema: "existing" },
  });
  await move.rcdml("run --until bulk-copy", "verify");
  await move.target.run("alter table a alter v type int using v * 100; alter table b drop v, add v int; drop table c1");
  await move.fails("run --reuse-verify --yes", 3, "rcdml repair public.a public.b public.c");
  await move.rcdml("repair", "run --reuse-verify --yes --until merge");
  await move.target.run("alter table a alter v type int using 0");
  await move.fails("go-live", 3, "altered public.a", "The freeze is lifted");
});
