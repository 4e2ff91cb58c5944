import { expect, test } from "vitest";
import { STEPS } from "../../../src/events.js";
import { bank, Teller } from "../../support/bank.js";
import { useServers } from "../../support/move.js";
import { PLAIN_ROLE } from "../../support/roles.js";
import { slow } from "../../support/sample.js";
import { cloneTest } from "../../support/tools.js";
import { expectSameRows, filesOf, ROWS, SHOP } from "./shop.js";

const moveOf = useServers();
const REWRITE = "drop view shop.cheap; alter table shop.item alter price type numeric using price * 100";
const DDL_STEPS = Object.keys(STEPS).filter((step) => step.startsWith("ddl."));

slow(cloneTest)("a rewrite copies that table alone, and a reader sees it whole or waits", async () => {
  const move = await moveOf({ setup: SHOP });
  await move.rcdml("run --until bulk-copy");
  const file = await move.target.value("select pg_relation_filenode('shop.visit')");
  await move.source.run(`${REWRITE}; create table shop.coupon as select n from generate_series(1, 50) n`);
  const merge = await move.hold("merge", "ddl.constrain");
  expect(await move.target.attempt("table shop.coupon")).toBe("42P01");
  const reading = move.target.run("select count(*)::int, min(price)::int from shop.item");
  await move.source.run("update shop.coupon set n = -n");
  expect((await merge.release()).said).toMatch("Copied shop.coupon (it is new), shop.item (it was rewritten)");
  expect(await reading).toEqual([[ROWS, 100]]);
  expect(await move.target.value("select pg_relation_filenode('shop.visit')")).toBe(file);
  await move.rcdml("downtime --yes");
  expect(await move.source.attempt("delete from shop.coupon")).toBe("25006");
  await move.finish({ schemas: true });
});

slow(cloneTest)("killed at each step of a change, under writes, merge goes on", async () => {
  const move = await moveOf({ setup: bank(), plan: { extract: "extract" } });
  const teller = new Teller(move.source);
  await move.rcdml("run --until bulk-copy");
  await move.source.run("create type mood as enum ('ok')");
  for (const [n, step] of DDL_STEPS.entries()) {
    await move.source.run(
      `alter table account add c${n} int default ${n}`,
      `alter type mood add value 'm${n}'`,
      `create table t${n} as select 'm${n}'::mood`,
    );
    await teller.served();
    await (await move.hold("merge", step)).kill();
    if (n % 2 === 1) await move.rcdml("merge");
  }
  await move.rcdml("bulk-copy --reload", "run --yes");
  await teller.expectServed(move);
  await move.finish({ schemas: true });
});

slow(cloneTest)("a deploy in mid-copy keeps what has been copied, with a worker's help", async () => {
  const move = await moveOf({ setup: SHOP, plan: { chunk: "32kB", jobs: 1 } });
  const copy = await move.hold("run --until bulk-copy", /shop.item \(chunk 3 of/);
  const files = await filesOf(move);
  await move.source.run(
    "set search_path = shop; update item set note = 'new' where id % 100 = 0; alter table item add a int default 4; alter table item drop size",
    "update item set a = 5 where id % 150 = 0; alter table visit rename to call; create table late as select 1 as n; create index on item (a)",
  );
  const worker = move.start("worker");
  const { code, said } = await copy.release();
  expect([code, said]).toEqual([
    0,
    expect.stringMatching(/Followed a schema change[^]*Keeping \d+ of the \d+ chunks of shop.item/),
  ]);
  await worker.kill("SIGINT");
  expect(await filesOf(move)).toEqual(expect.arrayContaining(files));
  await move.finish({ schemas: true });
});

slow(cloneTest)("a change that hides another is found by its checksum, and that table is copied again", async () => {
  const move = await moveOf({
    setup:
      "create table t (id int primary key); insert into t values (1); alter table t add price int default 5; alter table t alter price drop default",
  });
  await move.rcdml("run --until bulk-copy", "verify");
  await move.source.run("alter table t alter price type int using price * 100; alter table t rename price to cost");
  expect((await move.rcdml("merge")).said).not.toMatch("Copied");
  expect((await move.rcdml("run --yes --no-verify")).said).toMatch("Copied public.t");
  await move.expectEqual();
});

slow(test).each(["replicate --follow", "merge --follow"])(
  "%s mends a dropped key, and the application's updates go on",
  async (words) => {
    const move = await moveOf({ ...PLAIN_ROLE, setup: SHOP });
    await move.rcdml("run --until bulk-copy");
    const follower = move.start(words);
    await move.source.run(
      "update shop.item set note = 'a' where id = 1; alter table shop.item drop constraint item_pkey cascade",
    );
    await expect.poll(() => move.source.attempt("update shop.item set id = 1 where id = 2")).toBe("ok");
    await follower.kill("SIGINT");
    await move.finish({ schemas: true });
  },
);

slow(cloneTest)("DDL inside the freeze lifts it, and run freezes again", async () => {
  const move = await moveOf({ setup: SHOP });
  const run = await move.hold("run --yes", "go-live.carry");
  await move.source.run("create table sneaked as select 1 as n");
  const { code, said } = await run.release();
  expect([code, said]).toEqual([
    0,
    expect.stringMatching(/freeze is lifted[^]*Copied public.sneaked[^]*Freezing the source/),
  ]);
  expect(said.match(/Starting verify/g)).toHaveLength(1);
  await move.finish({ schemas: true });
});

slow(cloneTest)("run gives up after three freezes that each met DDL, with the source taking writes", async () => {
  const move = await moveOf({ setup: SHOP });
  await move.rcdml("run --until bulk-copy");
  const run = move.start("run --yes", "downtime.freeze");
  for (const n of [1, 2, 3]) {
    await run.held();
    await move.source.run(`create view v${n} as select 1`);
    run.holdAgain();
  }
  expect(await run.ended).toMatchObject({
    code: 3,
    error: expect.stringMatching(/keeps changing[^]*The freeze is lifted/),
  });
  expect(await move.source.attempt("delete from shop.visit")).toBe("ok");
});

slow(cloneTest)(
  "what was deployed since Go Live reaches the old source, which stays sealed until the rollback",
  async () => {
    const move = await moveOf({ setup: SHOP, plan: { rollback: true } });
    await move.rcdml("run --yes");
    await move.target.run(
      "set search_path = shop; update item set note = 'live' where id < 9; alter table item add a int not null default 4; alter table item rename note to remark",
      "create table coupon (id serial primary key, item int references item); insert into coupon (item) values (1); alter table log drop constraint log_pkey",
    );
    const follower = move.start("merge --follow");
    await follower.logged(/Followed a schema change/);
    await expectSameRows(move);
    expect(await move.source.attempt("delete from shop.coupon")).toBe("25006");
    await move.target.run(
      `delete from shop.log where id = 60; ${REWRITE}; alter type shop.size add value 'm'; drop table shop.visit`,
    );
    await move.rcdml("rollback --yes");
    await follower.kill("SIGINT");
    await move.expectEqual();
    await move.rcdml("cleanup --unseal --yes");
    expect(move.source.schema()).toBe(move.target.schema());
  },
);

test("an operator's schema is not guessed at: the SQL that is printed brings it level", async () => {
  const tables = "create table t (id int primary key, a varchar(5), b int); create table gone (n int);";
  const move = await moveOf({
    setup: `${tables} insert into t values (1, 'a', 2)`,
    targetSetup: tables,
    plan: { schema: "existing" },
  });
  await move.rcdml("run --until bulk-copy");
  await move.source.run(`
    alter table t add "it's" int default 5, drop b, alter a type varchar(9); alter table t rename a to c; alter table t rename to u;
    drop table gone; create table fresh (id int primary key)`);
  const { error } = await move.fails("merge", 3, "public.u was renamed from public.t");
  await move.target.run(...error.match(/^ {2}.*;$/gm)!);
  await move.rcdml("bulk-copy --redo");
  await move.finish();
});

slow(cloneTest)("a grant to a role that the target lacks changes nothing there, and says what to do", async () => {
  const move = await moveOf({ setup: SHOP });
  await move.rcdml("run --until bulk-copy");
  await move.source.run("create role newcomer; alter table shop.item add a int; grant select on shop.item to newcomer");
  await move.fails("merge", 3, 'role "newcomer" does not exist', "rcdml prepare");
  expect(await move.target.attempt("select a from shop.item")).toBe("42703");
  await move.rcdml("prepare", "merge");
  await move.finish({ schemas: true });
});

slow(cloneTest)(
  "a key's column that was once renamed, and a partition without its parent's default, are cloned as they are",
  async () => {
    const move = await moveOf({
      setup: `create table t (old int primary key, v varchar(5) default 'x') partition by list (old); create table t1 (like t);
            alter table t attach partition t1 default; alter table t rename old to id`,
    });
    await move.finish({ schemas: true });
  },
);

slow(cloneTest)("a table that is renamed into an excluded pattern leaves the publication, with a warning", async () => {
  const move = await moveOf({
    setup: "create table a (id int primary key); insert into a values (1)",
    plan: { tables: { exclude: ["old*"] } },
  });
  await move.rcdml("run --until bulk-copy");
  await move.source.run("alter table a rename to old_a; create table a (like old_a including all)");
  expect((await move.rcdml("merge")).said).toMatch("leaves out public.old_a");
  expect(await move.source.attempt("alter table old_a drop constraint a_pkey; update old_a set id = 2")).toBe("ok");
  expect([await move.target.count("a"), await move.target.attempt("table old_a")]).toEqual([0, "42P01"]);
});

slow(cloneTest)("a label or a field that changes and changes back between two looks loses nothing", async () => {
  const move = await moveOf({
    setup: `create type mood as enum ('a', 'b'); create type place as (street text, town text); create type pair as (a int, b int);
            create table swapped (m mood); create table passing (p place); create table again (p pair); insert into again values ((1, 2)::pair)`,
  });
  await move.rcdml("run --until bulk-copy", "verify");
  const swap =
    "alter type mood rename value 'a' to 'z'; alter type mood rename value 'b' to 'a'; alter type mood rename value 'z' to 'b'";
  await move.source.run(swap, "insert into swapped values ('a')", swap);
  await move.source.run(
    "alter type place add attribute z int",
    "insert into passing values (('a', 'b', 1)::place)",
    "alter type place drop attribute z",
  );
  await move.rcdml("merge");
  await move.source.run("alter type pair drop attribute b, add attribute b int");
  await move.rcdml("merge");
  expect(await move.target.value("select p::text from again")).toBe("(1,)");
  await move.rcdml("run --yes --reuse-verify");
  await move.expectEqual();
});

slow(cloneTest)("a generated column whose function was replaced does not go live with other values", async () => {
  const create = (factor: number) =>
    `create or replace function f(int) returns int immutable language sql as 'select $1 * ${factor}'`;
  const move = await moveOf({
    setup: `${create(2)}; create table g (id int primary key, y int generated always as (f(id)) stored)`,
  });
  await move.rcdml("run --until bulk-copy", "verify");
  await move.source.run("insert into g values (2)", create(3));
  await move.fails("run --yes --reuse-verify", 3, "public.g");
  await move.source.run("update g set id = id");
  await move.finish();
});

slow(cloneTest)("the copy of a new table gives way to an index that the deploy builds concurrently", async () => {
  const move = await moveOf({ setup: "create table other (v int)" });
  await move.rcdml("run --until bulk-copy");
  await move.source.run("create table fresh as select generate_series(1, 100) as n");
  const merge = await move.hold("merge", "ddl.rows");
  expect(await move.source.attempt("create index concurrently by_v on other (v)")).toBe("ok");
  expect(await merge.release()).toMatchObject({ code: 0, said: expect.stringContaining("Made index public.by_v") });
  await move.finish({ schemas: true });
});

slow(cloneTest)("staging goes on while a rewritten table is copied", async () => {
  const move = await moveOf({ setup: SHOP });
  await move.rcdml("run --until bulk-copy");
  await move.source.run(REWRITE);
  const reader = await move.target.session();
  await reader.query("begin; lock table shop.item in access share mode");
  const merge = move.start("merge");
  await merge.logged(/ddl.define/);
  await move.source.run("delete from shop.visit where item < 8");
  await expect.poll(() => move.target.count("rcdml_staging.changes"), { timeout: 30_000 }).toBe(7);
  await reader.query("commit");
  expect(await merge.ended).toMatchObject({ code: 0, said: expect.stringContaining("Copied shop.item") });
  await move.finish();
});

slow(cloneTest)(
  "the identity that another command gave a table in mid-change does not stay on the target",
  async () => {
    const move = await moveOf({ ...PLAIN_ROLE, setup: "create table t (id int primary key)" });
    await move.rcdml("run --until bulk-copy");
    const follower = move.start("replicate --follow");
    await expect
      .poll(() => move.source.count("pg_replication_slots where active and database = current_database()"))
      .toBe(1);
    await move.source.run("alter table t add v int");
    const merge = await move.hold("merge", "ddl.look");
    await move.source.run("alter table t drop constraint t_pkey");
    await follower.logged(/no replica identity/);
    expect((await merge.release()).code).toBe(0);
    expect(await move.target.value("select relreplident from pg_class where relname = 't'")).toBe("d");
  },
);
