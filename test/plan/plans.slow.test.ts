import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { useServers } from "../support/move.js";
import { sample } from "../support/sample.js";
import { cloneTest } from "../support/tools.js";

const moveOf = useServers();
const existing = { schema: "existing" };

cloneTest("a filter leaves tables behind, with what depends on them, and does not freeze them", async () => {
  const move = await moveOf({
    plan: { tables: { exclude: ["public.audit_*", "event_old"] } },
    setup: `create table t (id int primary key); create table audit_log (id serial, t int references t); create view recent as table audit_log;
            create view kept as table t; create function last() returns audit_log language sql as 'select null::audit_log';
            create table event (n int) partition by list (n); create table event_old partition of event for values in (1);
            create table event_new partition of event default; insert into event values (1), (2)`,
  });
  expect((await move.rcdml("run --until bulk-copy")).said).toMatch(/stay behind with it: .*recent/);
  await move.source.run(
    "alter table audit_log add note text; insert into t values (1); insert into event values (1), (3)",
  );
  await move.rcdml("run --yes");
  const relations = await move.target.run(
    "select relname from pg_class where relnamespace = 'public'::regnamespace and relkind <> 'i' order by 1",
  );
  expect(relations.flat()).toEqual(["event", "event_new", "kept", "t"]);
  expect(await move.target.run("select n from event order by 1")).toEqual([[2], [3]]);
  expect(await move.source.attempt("insert into audit_log default values; update audit_log set note = 'x'")).toBe("ok");
});

test("the filter is kept in the state, and a plan that contradicts it is refused", async () => {
  const tables = "create table a (id int primary key); create table b (id int primary key);";
  const move = await moveOf({
    setup: `${tables} insert into b values (1)`,
    targetSetup: tables,
    plan: { ...existing, tables: { include: ["a"] } },
  });
  await move.rcdml("replicate");
  move.setPlan({ tables: { include: ["b"] } });
  await move.fails("bulk-copy", 3, "tables differs");
  writeFileSync(join(move.folder, "rcdml.yaml"), "");
  await move.rcdml("run --yes");
  expect(await move.target.count("b")).toBe(0);
});

test("an existing schema may have wider types, another order, more columns, its own triggers and partitions", async () => {
  const move = await moveOf({
    plan: { ...existing, chunk: "16kB" },
    setup: `create type mood as enum ('low');
            create table t (id serial primary key, n numeric(5,1), f float4, c char(3), at timestamp, j json, m mood, ok bool, i int, ids int[]);
            insert into t (n, f, c, at, j, m, ok, i, ids) select 1.5, 0.1, 'a', '2020-01-01 01:02:03.5', '{"b": 1,  "a": 2}', 'low', true, n, '{1}' from generate_series(1, 500) n;
            create table bag (n int, v varchar(5)); insert into bag values (1, 'a'), (1, 'a')`,
    targetSetup: `create table t (extra text default 'mine', ids int8[], i numeric(12,2), ok text, m text, j jsonb, at timestamptz, c text, f float8, n numeric(9,3),
                    id bigint generated always as identity (sequence name other_name) primary key) partition by hash (id);
                  create table t0 partition of t for values with (modulus 2, remainder 0); create table t1 partition of t for values with (modulus 2, remainder 1);
                  create function veto() returns trigger language plpgsql as 'begin return null; end';
                  create trigger veto before insert on t for each row execute function veto(); alter table t enable always trigger veto;
                  create table bag (v text, n numeric(6,2))`,
  });
  await move.rcdml("run --until bulk-copy");
  await move.source.run(
    "update t set n = 2 where id = 1; delete from t where id > 2; delete from bag where ctid = (select min(ctid) from bag)",
  );
  await move.rcdml("run --yes", "verify");
  expect(await move.target.run("select t::text from t order by id")).toEqual([
    ['(mine,{1},1.00,t,low,"{""a"": 2, ""b"": 1}","2020-01-01 01:02:03.5+00","a  ",0.1,2.000,1)'],
    ['(mine,{1},2.00,t,low,"{""a"": 2, ""b"": 1}","2020-01-01 01:02:03.5+00","a  ",0.1,1.500,2)'],
  ]);
  expect(await move.target.run("select bag::text, nextval('other_name') from bag")).toEqual([["(a,1.00)", "501"]]);
  expect(await move.target.run("select distinct tgenabled from pg_trigger where tgname !~ '^rcdml'")).toEqual([["A"]]);
});

const MISFITS = [
  ["text", "varchar(3)", "'abc'", "'abcd'"],
  ["text", "varchar(3)", "'abc'", "'abc '"],
  ["text", "three", "'abc'", "'abcd'"],
  ["varbit", "bit(2)", "B'11'", "B'111'"],
  ["int8", "int4", "1", "3e9"],
  ["numeric", "numeric(6,2)", "1.5", "1.005"],
  ["float8", "float4", "0.5", "pi()"],
  ["timestamp", "date", "'2020-01-01'", "'2020-01-01 00:00:01'"],
  ["timestamptz", "timestamptz(0)", "'2020-01-01'", "'2020-01-01 00:00:00.5'"],
];

test.each(sample(MISFITS, 2))(
  "%s into %s takes %s, and stops at %s in the merge and in the copy",
  async (from, to, fits, misfit) => {
    const move = await moveOf({
      plan: existing,
      setup: `create table narrow (id int primary key, v ${from}); insert into narrow values (1, ${fits})`,
      targetSetup: `create domain three as varchar(3); create table narrow (id int primary key, v ${to})`,
    });
    await move.rcdml("run --until bulk-copy");
    await move.source.run(`insert into narrow values (2, ${misfit})`);
    await move.fails("merge", 1, "Cannot merge public.narrow");
    expect(await move.target.count("narrow")).toBe(1);
    await move.fails("bulk-copy --redo narrow", 1, "Cannot copy public.narrow");
    expect(await move.target.count("narrow")).toBe(0);
  },
);

test("a schema file that fails is named by its line, and can be corrected", async () => {
  const move = await moveOf({
    setup: "create table t (id int primary key); insert into t values (1)",
    plan: { schema: { file: "target.sql" } },
  });
  await move.fails("check", 2, "target.sql: there is no such file");
  writeFileSync(join(move.folder, "target.sql"), "create table other ();\ncreate tabel t (id int primary key);");
  await move.fails("run --yes", 1, "target.sql, line 2", "syntax error");
  writeFileSync(
    join(move.folder, "target.sql"),
    "\uFEFF\\restrict abc\r\ncreate table t (id int primary key);\r\n\\unrestrict abc\r\n",
  );
  await move.finish();
});
