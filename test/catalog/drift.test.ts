import { execFileSync } from "node:child_process";
import { expect, test } from "vitest";
import { bank, Teller } from "../support/bank.js";
import { type Scene, useServers } from "../support/move.js";
import { ALL, slow } from "../support/sample.js";
import { cloneTest } from "../support/tools.js";

const anyMove = useServers();
const moveOf = (scene: Scene) => anyMove({ ...scene, plan: { ddl: "stop", ...scene.plan } });
const SHOP = `
  create type size as enum ('s', 'm');
  create table bystander (id int primary key); insert into bystander values (1);
  create table item (id serial primary key, price int, size size); insert into item (price, size) select n, 's' from generate_series(1, 2000) n;
  alter table item add backfilled int default 1;
  create table line (item int references item, note text); insert into line values (1, 'a');
  create view cheap as select id from item where id < 5; grant select on item to public; comment on table line is 'lines';
  create function label() returns text language sql as $$ select 'old' $$;
  create table log (id int primary key, v text) partition by range (id); create index log_v on log (v);
  create table log1 partition of log for values from (0) to (10); create table log2 partition of log for values from (10) to (20);
  create table mention (log int references log); insert into log values (1, 'a'), (11, 'b'); insert into mention values (1);`;

const CHANGES: [string, string[], RegExp][] = [
  [
    "a column dropped and added again",
    ["alter table line drop note", "alter table line add note text"],
    /public.line has changed/,
  ],
  [
    "a dropped primary key",
    ["alter table item drop constraint item_pkey cascade"],
    /public.item has lost its replica identity/,
  ],
  [
    "a new table with no key",
    ["create table coupon (code text, item int references item); insert into coupon values ('a', 1)"],
    /public.coupon is new.*--redo public.coupon/s,
  ],
  [
    "a new partition",
    ["create table log3 partition of log default; insert into log values (50, 'c'); insert into mention values (50)"],
    /public.log3 is new/,
  ],
  [
    "a new column",
    ["alter table item add colour text default 'red'", "update item set colour = 'blue' where id = 1"],
    /public.item has a new.*colour/,
  ],
  ["a new column of a partitioned table", ["alter table log add w int default 3"], /public.log1 has a new/],
  [
    "a rewrite that keeps the type",
    ["alter table item alter price type int using price * 100"],
    /public.item was rewritten/,
  ],
  [
    "a rewrite of a backfilled column",
    ["alter table item alter backfilled type int using 2"],
    /public.item was rewritten/,
  ],
  ["a renamed label", ["alter type size rename value 's' to 'small'"], /public.item has changed/],
  [
    "a table dropped and made again",
    ["drop table line; create table line (item int references item, note text); insert into line values (2, 'b')"],
    /public.line is new/,
  ],
  ["a renamed table", ['alter table line rename to "it\'s a $line"'], /renamed from public.line/],
  ["a detached partition", ["alter table log detach partition log2"], /public.log2 has changed/],
  [
    "a table that left the publication for a while",
    ["alter publication :pub drop table item", "update item set price = 0", "alter publication :pub add table item"],
    /public.item has changed/,
  ],
  [
    "columns that traded names for a while",
    ["alter table item rename price to p", "update item set p = 7", "alter table item rename p to price"],
    /public.item was written while its columns/,
  ],
];

/** What a shell makes of a pasted line. */
const wordsOf = (line: string) =>
  execFileSync("sh", ["-c", `printf '%s\\0' ${line}`], { encoding: "utf8" })
    .split("\0")
    .slice(0, -1);

/** These have a command or a message of their own. The others can share one migration, each in its own schema. */
const APART = /new table|renamed table|traded names/;

slow(cloneTest)("many changes at once are each named, and one --redo brings them all over", async () => {
  const changes = CHANGES.filter(([name]) => !APART.test(name));
  const move = await moveOf({
    setup: changes.map((_, n) => `create schema s${n}; set search_path = s${n}; ${SHOP}`).join(""),
  });
  await move.rcdml("run --until bulk-copy");
  for (const [n, [, statements]] of changes.entries())
    await move.source.run(
      `set search_path = s${n}`,
      ...statements.map((sql) => sql.replace(":pub", `rcdml_${move.source.name}`)),
    );
  const messages = changes.map(
    ([, , { source }], n) => new RegExp(source.replace("public", `s${n}`).replace(".*", "[^;]*")),
  );
  await move.fails("downtime --yes", 3, ...messages);
  await move.rcdml("bulk-copy --redo");
  await move.source.run(...changes.map((_, n) => `update s${n}.item set price = -1 where id = 2`));
  await move.finish({ schemas: true });
});

for (const [name, statements, message] of CHANGES.filter(([name]) => ALL || APART.test(name))) {
  slow(cloneTest)(`${name} stops the move before the freeze, and the suggested command carries it on`, async () => {
    const move = await moveOf({ setup: SHOP });
    await move.rcdml("run --until bulk-copy");
    await move.source.run(
      ...statements.map((sql) => sql.replace(":pub", `rcdml_${move.source.name}`)),
      "insert into bystander values (2)",
    );
    const { error } = await move.fails("downtime --yes", 3, message);
    expect(await move.source.attempt("insert into bystander values (3)")).toBe("ok");
    const file = await move.target.value("select pg_relation_filenode('bystander')");
    await move.rcdml(wordsOf(/rcdml (bulk-copy --redo.*)/.exec(error)![1]!));
    await move.source.run("update item set price = -1 where id = 2");
    await move.finish({ schemas: true });
    expect(await move.target.value("select pg_relation_filenode('bystander')")).toBe(file);
  });
}

cloneTest("changed definitions are brought over without copying a row again", async () => {
  const move = await moveOf({ setup: SHOP, roles: "create role clerk" });
  await move.rcdml("run --until bulk-copy");
  await move.source.run(`
    create index on item (price); drop index log_v; create unique index on log (id, v); drop view cheap; create view dear as select 1;
    create or replace function label() returns text language sql as $$ select 'new' $$; create sequence tickets;
    revoke select on item from public; grant update (price), select on item to clerk; comment on table line is null; alter table line owner to clerk;
    drop table mention`);
  await move.fails("merge", 3, "function public.label", "public.dear", "public.mention", /rcdml bulk-copy --redo$/m);
  expect((await move.json("status")).next).toBe("rcdml bulk-copy --redo");
  expect((await move.rcdml("bulk-copy --redo")).said).toMatch("no rows, only definitions");
  await move.finish({ schemas: true });
});

slow(cloneTest)("a change between replicate and the copy is simply followed", async () => {
  const move = await moveOf({ setup: SHOP });
  await move.rcdml("replicate");
  await move.source.run(
    "update item set price = 1; alter table item drop price; update item set size = 'm'; create table late (n int); insert into late values (1)",
  );
  await move.rcdml("bulk-copy");
  await move.source.run("update late set n = 2");
  await move.finish({ schemas: true });
});

slow(cloneTest)("a change inside the freeze stops the seal and lifts the freeze", async () => {
  const move = await moveOf({ setup: SHOP });
  await move.rcdml("run --yes --until merge");
  await move.source.run("create table sneaked as select 1 as n");
  await move.fails("go-live", 3, "public.sneaked", "The freeze is lifted");
  await move.rcdml("bulk-copy --redo sneaked");
  await move.finish();
});

slow(cloneTest)("a table that others refer to is copied again under writes", async () => {
  const move = await moveOf({ setup: bank(), plan: { chunk: "128kB" } });
  const teller = new Teller(move.source);
  await move.rcdml("run --until bulk-copy", "merge", "bulk-copy --redo account", "run --yes");
  await teller.expectServed(move);
  await move.finish({ schemas: true });
});

slow(test)("with an existing schema, --redo waits for the target's table to be changed too", async () => {
  const tables = "create table t (id int primary key); create table r (t int references t);";
  const move = await moveOf({
    setup: `${tables} insert into t values (1); insert into r values (1)`,
    targetSetup: tables,
    plan: { schema: "existing" },
  });
  await move.rcdml("run --until bulk-copy");
  await move.source.run("alter table t add v int default 5");
  await move.fails("merge", 3, "public.t");
  await move.fails("bulk-copy --redo t", 3, 'alter table public.t add "v" integer');
  await move.fails("bulk-copy --redo nowhere", 2, "No table named nowhere");
  await move.target.run("alter table t add v int default 5");
  await move.rcdml("bulk-copy --redo t");
  await move.finish();
});

slow(cloneTest)("new constraints are built on rows as new as themselves", async () => {
  const move = await moveOf({
    setup: `create table p (id int primary key); create table t (id int primary key, u int, p int); insert into t values (1, 1, 9), (2, 1, null), (3, 3, 9)`,
  });
  await move.rcdml("run --until bulk-copy");
  await move.source.run(
    "delete from t where p = 9; insert into t values (4, -4, null)",
    "create unique index on t (u); alter table t add foreign key (p) references p, add check (u > 0) not valid",
  );
  await move.rcdml("bulk-copy --redo");
  await move.finish({ schemas: true });
});

const ONCE_DEFAULTED =
  "create table t (id int primary key); insert into t values (1); alter table t add price int default 5; alter table t alter price drop default";

slow(test)("a rewrite that the catalog cannot tell from maintenance is told by its checksum", async () => {
  const move = await moveOf({
    setup: ONCE_DEFAULTED,
    targetSetup: "create table t (id int primary key, price int)",
    plan: { schema: "existing" },
  });
  await move.rcdml("run --until bulk-copy");
  await move.source.run("alter table t alter price type int using price * 100; alter table t alter price set not null");
  await move.target.run("alter table t alter price set not null");
  await move.fails("downtime --yes", 3, "public.t was rewritten with other values", "rcdml repair public.t");
  await move.rcdml("repair public.t");
  await move.finish();
});

slow(test)(
  "maintenance that the catalog cannot tell from a rewrite is cleared by its checksum, even inside the freeze",
  async () => {
    const move = await moveOf({ setup: ONCE_DEFAULTED });
    await move.rcdml("run --yes --until merge");
    await move.source.run("vacuum full t", "vacuum full t");
    await move.fails("go-live", 3, "must be compared before the seal");
    await move.finish();
  },
);

test("replacing a table's only unique index does not make its updates fail", async () => {
  const move = await moveOf({
    setup: "create table t (u int not null, v int); create unique index one on t (u); insert into t values (1, 1)",
  });
  await move.rcdml("replicate");
  await move.source.run("create unique index two on t (u)", "drop index one");
  expect(await move.source.attempt("update t set v = 2")).toBe("ok");
});

slow(test)("maintenance and temporary tables need no operator", async () => {
  const move = await moveOf({ setup: SHOP });
  await move.rcdml("run --until bulk-copy");
  await move.source.run(
    "vacuum full",
    "vacuum full item",
    "reindex table concurrently item",
    "create temporary table scratch (n serial primary key)",
    "analyze",
  );
  await move.rcdml("merge");
  await move.source.run("cluster item using item_pkey", "truncate line", "update item set price = 0");
  await move.finish({ schemas: true });
});

slow(test).each(["cluster t using by_v", "truncate t; insert into t values (1, 'after')"])(
  "%s between two chunks starts that table over",
  async (sql) => {
    const move = await moveOf({
      setup:
        "create table t (id int primary key, v text); create index by_v on t (v); insert into t select n, md5(n::text) from generate_series(1, 3000) n",
      plan: { chunk: "32kB", jobs: 1 },
    });
    const copy = await move.hold("run --until bulk-copy", /chunk 2 of/);
    await move.source.run(sql);
    expect(await copy.release()).toMatchObject({ code: 0, said: expect.stringContaining("public.t starts over") });
    await move.finish();
  },
);
