import { expect, test } from "vitest";
import { type Story, tell, useServers } from "./support/move.js";
import { cloneTest } from "./support/tools.js";

const moveOf = useServers();
const columns = (count: number, define: (name: string) => string) =>
  Array.from({ length: count }, (_, index) => define(`c${index}`)).join(", ");

const stories: Record<string, Story> = {
  "partitions, with a foreign key to their parent and rows that move between them": {
    setup: `create table p (id int primary key, v text) partition by range (id);
            create table p1 partition of p for values from (0) to (100);
            create table p2 (gone int, v text, id int not null); alter table p2 drop gone; alter table p attach partition p2 default;
            create table childless (id int) partition by list (id);
            create index on p (v); create table r (p int references p on update cascade);
            insert into p select n, 'v' from generate_series(1, 200) n; insert into r values (150)`,
    live: "update p set id = id + 1000 where id < 10 or id = 150",
  },
  "inheritance, where parent and child hold the same key": {
    setup: `create table a (id int primary key, v text); create table b (w text); create table c (primary key (id)) inherits (a, b);
            insert into a values (1, 'a'); insert into b values ('b'); insert into c values (1, 'c', 'c')`,
    live: "update only a set v = 'parent'; delete from only b",
    late: "truncate only a; update a set v = 'child'",
  },
  "generated, identity, dropped and backfilled columns, and a table with none": {
    setup: `create table t (a int, twice int generated always as (id * 2) stored, id int generated always as identity primary key, z text);
            insert into t (z) values ('a'), ('b'); alter table t drop a, add late text default 'backfilled';
            create table bag (n int); insert into bag values (1), (2); alter table bag add late int default 7;
            create table nothing (); insert into nothing select from generate_series(1, 3)`,
    live: "update t set id = default where id = 1; delete from bag where n = 1; insert into nothing default values",
    late: "delete from nothing where ctid in (select ctid from nothing limit 2); update bag set n = 3",
  },
  "tables of 1,600 columns": {
    setup: `create table wide (id int primary key, big text, ${columns(1598, (name) => `${name} int2`)}); alter table wide alter big set storage external;
            create table bag (${columns(1600, (name) => `${name} int2`)});
            insert into wide (id, big, c1597) values (1, repeat('x', 9000), 1); insert into bag (c1599) values (1), (1)`,
    live: "update wide set c0 = 5; update bag set c0 = 5 where ctid = (select min(ctid) from bag)",
  },
  "names that need quoting in SQL, in a pattern or in a shell": {
    setup: `create schema "a.b ""c"""; create table "a.b ""c"""."$1 \\ '; --\n*" ("x""y" serial primary key, "$$" text, "é\t%I" text);
            create table "select" ("from" int); create table "Select" ("order" int primary key);
            insert into "select" values (1); insert into "a.b ""c"""."$1 \\ '; --\n*" default values`,
    live: `update "a.b ""c"""."$1 \\ '; --\n*" set "$$" = 'a'; update "select" set "from" = 2; insert into "Select" values (1)`,
  },
  "unlogged tables, large objects, sequences and materialized views": {
    roles: "create role keeper",
    setup: `create table t (id int primary key); create unlogged table cache (id serial primary key, t int references t);
            create sequence down increment -1; create sequence idle; create sequence restarted;
            create materialized view z_first as select count(*) from t, cache; create view between_them as table z_first;
            create materialized view a_second as table between_them; create materialized view never as select 1 with no data;
            select lo_from_bytea(n, 'object') from generate_series(5001, 5450) n; select lo_put(5001, 2500000, 'sparse')`,
    live: `insert into t values (1); insert into cache (t) values (1); select nextval('down'), setval('restarted', 77, false), lo_unlink(5002);
           select lo_put(5001, 1048576, 'changed'); grant select on large object 5003 to keeper; comment on large object 5004 is 'it''s'`,
    late: `insert into cache (t) values (1), (1); refresh materialized view z_first; refresh materialized view a_second;
           select lo_from_bytea(4000000000, ''), lo_unlink(5450); alter large object 5005 owner to keeper`,
  },
};

test.each(Object.entries(stories))("%s", async (_, story) => tell(await moveOf(story), story));

const cloned: Record<string, Story> = {
  "constraints that old rows break": {
    setup: `create domain price as int; create table parent (id int primary key);
            create table t (id int primary key, n int, p price, ps price[], parent int, v text); insert into t values (1, -1, 1, '{1}', 9), (2, 1, -1, '{-1}', null);
            alter table t add check (n > 0) not valid, add foreign key (parent) references parent not valid;
            alter domain price add constraint positive check (value > 0) not valid; comment on constraint positive on domain price is 'kept'`,
    live: "update t set v = 'the old price stays' where id = 2",
  },
  "every kind of definition, with its owner, grants and comments": {
    roles: "create role author; create role reader",
    setup: `create schema s authorization author; create extension pg_trgm schema s; grant usage on schema s to reader; revoke usage on schema public from public;
            create collation s.plain (locale = 'C'); create type s.e as enum ('a'); alter type s.e owner to author;
            create table s.t (id int primary key with (fillfactor = 70), v text collate s.plain, e s.e) with (autovacuum_enabled = false);
            alter table s.t owner to author, enable row level security, cluster on t_pkey, alter v set statistics 5;
            create policy mine on s.t to reader using (id > 0); grant select (v), insert on s.t to reader with grant option;
            create index fuzzy on s.t using gin (v s.gin_trgm_ops) where id > 0; create statistics s.both on id, v from s.t;
            create view s.grouped as select id, v from s.t group by id; alter view s.grouped owner to reader;
            create function s.f(a int default 1) returns text language sql as $$ select '\n-- Name: x; Type: TABLE\n\\restrict x' $$;
            create procedure s.p() language sql begin atomic select id from s.t; end; revoke all on function s.f from public;
            create aggregate s.total(int) (sfunc = int4pl, stype = int); create operator s.=== (function = int4eq, leftarg = int, rightarg = int);
            create text search configuration s.words (copy = simple);
            create function s.on_ddl() returns event_trigger language plpgsql as 'begin end'; create event trigger watch on sql_drop execute function s.on_ddl();
            create foreign data wrapper nowhere; create server far foreign data wrapper nowhere; create foreign table s.remote (n int) server far;
            alter default privileges for role author in schema s grant select on tables to reader;
            comment on table s.t is 'it''s a \\ table'; comment on index s.fuzzy is 'x'; comment on database :db is 'stays'; insert into s.t values (1, 'v', 'a')`,
    live: "update s.t set v = 'w'",
  },
};

for (const [name, story] of Object.entries(cloned)) cloneTest(name, async () => tell(await moveOf(story), story));

test("a thousand tables", async () => {
  const move = await moveOf({
    setup:
      "do $$ begin for n in 1..1000 loop execute format('create table t%s (id int primary key); insert into t%1$s values (1)', n); end loop; end $$",
  });
  await move.rcdml("run --until bulk-copy");
  await move.source.run(
    "do $$ begin for n in 1..1000 loop execute format('update t%s set id = 2', n); end loop; end $$",
  );
  expect((await move.rcdml("run --yes")).stdout).toMatch(/\(960 smaller tables\) +960 +960 +960 +960/);
  await move.expectEqual();
});
