import { expect, test } from "vitest";
import { useServers } from "../support/move.js";
import { PLAIN_ROLE, role } from "../support/roles.js";
import { cloneTest } from "../support/tools.js";

const moveOf = useServers();
const SHOP = `
  create table customer (id int primary key, name text check (name <> ''));
  create table purchase (id int primary key, customer int references customer, n int);
  create index by_n on purchase (n);
  create function f() returns int language sql as 'select 1';
  insert into customer values (1, 'a'); insert into purchase values (1, 1, 1);`;

const UNSEEN: Record<string, string> = {
  "grant create on schema public to reader": "schema public",
  "alter function f parallel safe": "function public.f",
  "alter function f cost 7": "function public.f",
  "revoke execute on function pg_sleep(float8) from public": "function pg_catalog.pg_sleep",
  "comment on constraint customer_pkey on customer is 'c'": "public.customer",
  "comment on schema public is 'ours'": "schema public",
  "alter index by_n set (fillfactor = 50)": "public.purchase",
  "alter table customer alter name set compression pglz": "public.customer",
  "alter sequence loose owned by purchase.n": "public.loose",
  "alter type mood rename value 'ok' to 'fine'": "type public.mood",
  "alter text search configuration words drop mapping for word": "text search configuration public.words",
  "create operator family lonely using btree": "operator family public.lonely",
  "create conversion c for 'LATIN1' to 'UTF8' from iso8859_1_to_utf8": "conversion public.c",
  "create foreign data wrapper w": "foreign data wrapper w",
  "alter default privileges grant select on tables to reader": "default privilege",
};

cloneTest("a change to any catalog of the source is noticed by name, and brought over", async () => {
  const move = await moveOf({
    roles: role("reader"),
    setup: `${SHOP} create sequence loose; create type mood as enum ('ok'); create text search configuration words (copy = english)`,
    plan: { ddl: "stop" },
  });
  await move.rcdml("run --until bulk-copy");
  for (const [change, name] of Object.entries(UNSEEN)) {
    await move.source.run(change);
    expect((await move.json("status")).blockers[0]?.problem, change).toMatch(name);
    await move.rcdml("bulk-copy --redo");
  }
  await move.finish({ schemas: true });
});

cloneTest("and each of those is followed with no operator", async () => {
  const move = await moveOf({
    roles: role("reader"),
    setup: `${SHOP} create sequence loose; create type mood as enum ('ok'); create text search configuration words (copy = english)`,
  });
  await move.rcdml("run --until bulk-copy");
  await move.source.run(...Object.keys(UNSEEN));
  expect((await move.rcdml("merge")).said).not.toMatch("Copied");
  await move.finish({ schemas: true });
});

cloneTest("maintenance is no change, on either side", async () => {
  const move = await moveOf({
    setup: `${SHOP} comment on index by_n is 'c'; create materialized view m as table purchase`,
  });
  await move.rcdml("run --until bulk-copy");
  const maintenance = [
    "reindex table concurrently customer",
    "reindex table concurrently purchase",
    "vacuum (full, analyze)",
    "refresh materialized view m",
    "create temporary table scratch (id int primary key, v text default 'x')",
    "truncate purchase",
  ];
  await move.source.run(...maintenance);
  await move.target.run(...maintenance.slice(0, -1));
  expect((await move.rcdml("run --yes")).said).not.toMatch("since the copy");
});

cloneTest("what was dropped or changed on the target stops the freeze, and a redo makes it again", async () => {
  const move = await moveOf({ setup: SHOP });
  await move.rcdml("run --until bulk-copy", "verify");
  await move.target.run(`
    alter table purchase drop constraint purchase_customer_fkey; alter table customer drop constraint customer_name_check;
    create or replace function f() returns int language sql as 'select 2'`);
  await move.fails(
    "downtime --yes",
    3,
    "purchase_customer_fkey of public.purchase",
    "customer_name_check",
    "function public.f",
    "--redo",
  );
  expect((await move.rcdml("bulk-copy --redo")).said).toMatch("Copying again: public.customer.");
  await move.finish({ schemas: true });
});

cloneTest("a change that was made on the target in the middle of the copy is found too", async () => {
  const move = await moveOf({ setup: "create table t (id int primary key, v text not null)" });
  const copy = await move.hold("run --until bulk-copy", "bulk-copy.rows");
  await move.target.run("alter table t alter v drop not null");
  await copy.release();
  await move.fails("run --yes", 3, "public.t was changed");
  await move.rcdml("bulk-copy --redo");
  await move.finish({ schemas: true });
});

cloneTest("what the operator adds or tunes on the target is only a warning", async () => {
  const move = await moveOf({ setup: SHOP });
  await move.rcdml("run --until bulk-copy");
  await move.target.run(
    "create index extra on customer (name); drop index by_n; alter table customer set (fillfactor = 50)",
  );
  expect((await move.rcdml("run --yes")).said).toMatch(
    /stay so: (?=.*index extra)(?=.*index by_n)(?=.*public.customer)/,
  );
});

test("a rollback puts no row under a foreign key that was dropped on the target", async () => {
  const move = await moveOf({ ...PLAIN_ROLE, setup: SHOP, plan: { rollback: true, ddl: "stop" } });
  await move.rcdml("run --yes");
  await move.target.run("alter table purchase drop constraint purchase_customer_fkey");
  await move.fails("rollback --yes", 3, "have not followed: the constraint purchase_customer_fkey");
  const rollback = await move.hold("rollback --yes --no-verify", "downtime.freeze");
  await move.target.run("insert into purchase values (2, 99, 1)");
  expect(await rollback.release()).toMatchObject({
    code: 3,
    error: expect.stringMatching("The source has the foreign key purchase_customer_fkey"),
  });
  await move.fails("rollback --yes --no-verify", 3, "1 row would break it");
  await move.target.run("delete from purchase where id = 2");
  await move.rcdml("rollback --yes --no-verify");
  await move.expectEqual();
});

test("nor does the move put one under a foreign key that only the target has", async () => {
  const tables = "create table a (id int primary key); create table b (a int);";
  const move = await moveOf({
    setup: `${tables} insert into b values (1)`,
    targetSetup: `${tables} alter table b add foreign key (a) references a`,
    plan: { schema: "existing" },
  });
  await move.fails("run --yes", 3, "The target has the foreign key b_a_fkey of public.b");
  await move.source.run("insert into a values (1)");
  await move.finish();
});

cloneTest("a table that was made a member of an extension is not left behind", async () => {
  const move = await moveOf({
    setup:
      "create extension hstore; create table t (); create table q_mail (id serial primary key); alter extension hstore add table q_mail; insert into q_mail default values",
  });
  await move.fails("run --yes", 3, "public.q_mail belongs to the extension hstore", "drop table public.q_mail");
  await move.source.run("alter extension hstore drop table q_mail");
  await move.rcdml("bulk-copy --redo");
  await move.finish();
  expect(await move.target.count("q_mail")).toBe(1);
});

test("a first row in an extension's own table moves, though it comes inside the freeze", async () => {
  const own = `create extension hstore; create table settings (v text); alter extension hstore add table settings; create table t ();
               update pg_extension set extconfig = array['settings'::regclass], extcondition = '{""}' where extname = 'hstore'`;
  const move = await moveOf({ setup: own, targetSetup: own, plan: { schema: "existing" } });
  await move.rcdml("run --yes --until merge");
  await move.source.run("insert into settings values ('mine'), ('mine'), (null)");
  await move.finish();
  expect(await move.target.count("settings")).toBe(3);
});
