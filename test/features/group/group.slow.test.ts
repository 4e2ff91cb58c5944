import { existsSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { bank, Teller } from "../../support/bank.js";
import { groupOf } from "../../support/group.js";
import { dropDatabases, useServers } from "../../support/move.js";
import { PLAIN_ROLE } from "../../support/roles.js";

const { servers } = useServers({ settings: { max_wal_senders: 20, max_connections: 150 } });
const SMALL = "create table item (id serial primary key, name text); insert into item (name) values ('a'), ('b')";
const WRITE = "insert into item (name) values ('c')";
const CELLS = "pg_replication_slots where slot_name ~ '^rcdml_seal'";

test("five databases under writes cut over and roll back as one, without a superuser", async () => {
  const note = (word: string) => `echo ${word} $RCDML_DIRECTION >> said`;
  const group = await groupOf(servers, 5, {
    ...PLAIN_ROLE,
    setup: bank(200),
    plan: { rollback: true, switch: { command: note("switch") }, hooks: { "before-freeze": note("hook") } },
  });
  await group.fails("check", 3, "has no database", "rcdml prepare");
  await group.rcdml("prepare", "check");
  const tellersOn = (side: "source" | "target") => group.members.map((each, at) => new Teller(each[side], 200, at + 1));
  const before = tellersOn("source");
  const live = await group.json("run --yes");
  expect(live).toMatchObject({ phase: "go-live", sealed: true, switched: true, verified: true });
  expect(live.tables.map(({ name }) => name)).toContain(`${group.prefix}_4.public.entry`);
  for (const [at, teller] of before.entries()) await teller.expectServed(group.members[at]!);

  const after = tellersOn("target");
  await Promise.all(after.map((teller) => teller.served()));
  expect(await group.json("rollback --yes")).toMatchObject({ rolledBack: true, next: "rcdml cleanup" });
  for (const [at, { source, target }] of group.members.entries()) {
    await after[at]!.stop();
    expect(await source.count("entry where amount > 0")).toBe(before[at]!.acknowledged + after[at]!.acknowledged);
    expect(await source.run("table account order by code")).toEqual(await target.run("table account order by code"));
  }
  expect(readFileSync(join(group.folder, "said"), "utf8")).toBe(
    "hook forward\nswitch forward\nhook back\nswitch back\n",
  );
  await group.rcdml("cleanup --unseal --yes");
  for (const { source, target } of group.members)
    expect([await source.traces(), await target.traces()]).toEqual([[], []]);
  expect([await group.source.count(CELLS), await group.target.count(CELLS)]).toEqual([0, 0]);
});

test("step by step, each command is about them all, and none goes on with one alone", async () => {
  const group = await groupOf(servers, 2, { setup: SMALL });
  const odd = await group.add("Odd-1", SMALL);
  await group.rcdml("prepare", "rehearse", "replicate", "pause", "resume", "bulk-copy", "wait copied");
  await odd.target.tamper("delete from item where id = 1");
  const table = `${odd.source.name}.public.item`;
  await group.fails("verify", 4, `rcdml repair ${table}`);
  expect((await group.json(`repair ${table}`)).repaired).toMatchObject([{ name: table }]);
  await group.members[1]!.fails("run --yes", 3, "moves together with others");

  await group.rcdml("downtime --yes");
  expect(await group.writes("source", WRITE)).toEqual(["25006", "25006", "25006"]);
  const status = await group.json("status");
  expect(status).toMatchObject({ phase: "downtime", frozen: true, next: "rcdml merge" });
  expect(new Set(status.databases.map(({ frozenUntil }) => frozenUntil)).size).toBe(1);
  await group.rcdml("merge", "go-live", "verify");
  await group.expectEqual();
  expect(await group.writes("target", WRITE)).toEqual(["ok", "ok", "ok"]);
});

test("a go-live that comes late seals none, and abort leaves each as it was", async () => {
  const group = await groupOf(servers, 3, { setup: SMALL, plan: { downtime: { max: "3s" } } });
  await group.rcdml("prepare", "run --yes --until merge");
  const late = await group.hold("go-live", "go-live.seal");
  await expect
    .poll(() => group.writes("source", "delete from item where false"), { timeout: 9000 })
    .toEqual(["ok", "ok", "ok"]);
  expect((await late.release()).code).toBe(5);
  expect([await group.writes("source", WRITE), await group.source.count(CELLS)]).toEqual([["ok", "ok", "ok"], 0]);
  await group.rcdml("abort --yes --drop-copy");
  for (const { source, target } of group.members)
    expect([await source.traces(), await target.traces()]).toEqual([[], []]);
});

test("killed when only the leader is sealed, the others stay closed past the deadline, and go-live finishes", async () => {
  const group = await groupOf(servers, 3, { setup: SMALL, plan: { downtime: { max: "3s" } } });
  await group.rcdml("prepare", "run --yes --until merge");
  const [leader, follower] = group.members.map(({ source }) => source);
  const old = await follower!.session();
  await old.query("begin isolation level repeatable read; select 1");
  const killed = await group.hold("go-live", "go-live.seal");
  await leader!.run("select rcdml.seal(last_value) from rcdml.deadline");
  await killed.kill();
  const isOver = "select extract(epoch from now()) * 1000 > last_value from rcdml.deadline";
  await expect.poll(() => follower!.value(isOver), { timeout: 9000 }).toBe(true);
  await expect(old.query(WRITE)).rejects.toThrow("has moved to another server");
  await group.fails("abort --yes", 3);
  expect(await group.writes("source", WRITE)).toEqual(["25006", "25006", "25006"]);
  await group.rcdml("go-live");
  expect([await group.writes("target", WRITE), await group.source.count(CELLS)]).toEqual([["ok", "ok", "ok"], 0]);
});

test("one that has lost the cell before its own seal is named, and can be aborted", async () => {
  const group = await groupOf(servers, 2, { setup: SMALL });
  const [leader, follower] = group.members;
  await group.rcdml("prepare", "run --yes --until merge");
  const killed = await group.hold("go-live", "go-live.seal");
  await leader!.source.run(
    "select rcdml.seal(last_value) from rcdml.deadline",
    `select pg_drop_replication_slot(slot_name) from ${CELLS}`,
  );
  await killed.kill();
  await follower!.source.run("select setval('rcdml.deadline', 1)");
  expect((await group.rcdml("run --yes")).said).toMatch(`are not moved: ${follower!.source.name}`);
  await follower!.rcdml("abort --yes");
  expect(await group.writes("source", WRITE)).toEqual(["25006", "ok"]);
});

test("a failure in one lifts the freeze of all, and a schema change in one has them all freeze again", async () => {
  const group = await groupOf(servers, 3, { setup: SMALL });
  const { source } = group.members[2]!;
  await group.rcdml("prepare", "run --yes --until merge");
  await source.run("alter table item disable trigger rcdml_guard");
  await group.fails("go-live", 3, `In ${source.name}: `);
  expect(await group.writes("source", WRITE)).toEqual(["ok", "ok", "ok"]);

  const run = await group.hold("run --yes", "downtime.freeze");
  await source.run("alter table item add more int default 4");
  expect((await run.release()).error).toBe("");
  await group.expectEqual();
});

test("a database that is made meanwhile is moved or named, and one with no tables has no slot", async () => {
  const group = await groupOf(servers, 1, { setup: SMALL, plan: { hooks: { "before-freeze": "touch frozen" } } });
  const bare = await group.add("bare", "create function answer() returns int language sql as 'select 42'");
  await group.rcdml("prepare", "run --until bulk-copy");
  expect([await bare.source.traces(), await bare.target.value("select answer()")]).toEqual([[], 42]);
  const run = await group.hold("run --yes", "verify.compare");
  await group.add("new", SMALL);
  expect((await run.release()).error).toMatch(`has no database ${group.prefix}_new`);
  expect(existsSync(join(group.folder, "frozen"))).toBe(false);

  await bare.source.run("create or replace function answer() returns int language sql as 'select 43'");
  await group.rcdml("prepare", "run --yes --until downtime");
  await group.expectEqual();
  const late = await group.add("late", SMALL);
  expect((await group.rcdml("run --yes")).said).toMatch(`with the others, and are not moved: ${late.source.name}`);
  expect([await bare.target.value("select answer()"), await late.source.attempt(WRITE)]).toEqual([43, "ok"]);
});

test("the plan cannot drop one that has begun, but that can be aborted alone, and the first may be dropped", async () => {
  const group = await groupOf(servers, 4, { setup: SMALL });
  const [first, second, ...rest] = group.members;
  await group.rcdml("prepare", "run --until bulk-copy");
  group.setPlan({ databases: { include: [`${group.prefix}_*`], exclude: [second!.source.name] } });
  await group.fails("run --yes", 3, `leaves out ${second!.source.name}, which began`);
  await second!.rcdml("abort --yes");
  await dropDatabases(first!);
  await group.rcdml("run --yes");
  for (const member of rest) await member.expectEqual();
  expect([await second!.source.attempt(WRITE), await rest[1]!.source.attempt(WRITE)]).toEqual(["ok", "25006"]);
});

test("purge drops nothing while one database needs its tables, and a follower takes in one that has joined", async () => {
  const group = await groupOf(servers, 1, { setup: SMALL, plan: { rollback: true } });
  await group.rcdml("prepare");
  const follower = group.start("run --follow");
  await follower.logged(/Leave this running/);
  const { source, target } = await group.add("new", `${SMALL}; create view seen as table item`);
  await group.rcdml("prepare", "cutover --yes");
  await target.run(WRITE);
  await expect.poll(() => source.count("item")).toBe(3);
  await follower.kill("SIGINT");

  await group.fails("purge --yes --give-up-rollback", 3, "view public.seen");
  expect(await group.json("status")).toMatchObject({ canRollBack: true });
  await source.run("drop view seen");
  expect((await group.json("purge --yes --give-up-rollback")).purged).toHaveLength(2);
  expect((await group.json("purge --yes")).purged).toEqual([]);
});

test("check adds up the slots and the connections", async () => {
  const group = await groupOf(servers, 2, { setup: SMALL, ...PLAIN_ROLE });
  await group.rcdml("prepare");
  await group.source.run("select pg_create_physical_replication_slot('spare' || n) from generate_series(1, 18) n");
  await group.target.run("alter role mover connection limit 12");
  const { blockers } = await group.json("check");
  await group.source.run("select pg_drop_replication_slot(slot_name) from pg_replication_slots");
  await group.target.run("alter role mover connection limit -1");
  expect(blockers.map(({ problem }) => problem)).toEqual([
    "The source's max_replication_slots is 20, and with 2 databases it must be 21.",
    "The target has 12 connections to spare under the role's connection limit, and 2 databases need 13.",
  ]);
});

test("a follower keeps them all in sync through a cutover, and a lost connection has them all go on", async () => {
  const group = await groupOf(servers, 2, { setup: SMALL });
  await group.rcdml("prepare");
  const follower = group.start("run --follow");
  await group.rcdml("wait synced --timeout 60s");
  await group.writes("source", WRITE);
  await expect.poll(() => group.members[1]!.target.count("item")).toBe(3);
  const cutover = await group.hold("cutover --yes", "go-live.prove");
  await group.members[1]!.target.run(
    "select pg_terminate_backend(pid) from pg_stat_activity where datname = current_database() and application_name ~ '^rcdml main'",
  );
  expect(await cutover.release()).toMatchObject({ code: 0, said: expect.stringContaining("Trying again") });
  expect((await follower.ended).code).toBe(0);
  await group.expectEqual();
});

test("a pattern of tables need match in only one of the databases", async () => {
  const group = await groupOf(servers, 1, { setup: SMALL });
  const shop = await group.add("shop", `${SMALL}; create table orders (id int primary key); create table log ()`);
  group.setPlan({ tables: { include: ["item", "order"], exclude: ["log"] } });
  await group.rcdml("prepare");
  await group.fails("check", 3, "The pattern order matches no table", "Did you mean orders?");
  group.setPlan({ tables: { include: ["orders"] } });
  await group.fails("check", 3, "leaves no table to move", "list this database in databases.exclude");
  group.setPlan({ tables: { include: ["item", "orders"], exclude: ["log"] } });
  expect((await group.rcdml("run --yes")).said).not.toMatch("matches no table");
  expect([await shop.target.count("orders"), await group.members[0]!.target.count("item")]).toEqual([0, 2]);
});
