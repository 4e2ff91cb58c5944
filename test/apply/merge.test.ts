import { expect, test } from "vitest";
import { type Story, useServers } from "../support/move.js";
import { tellEach } from "../support/stories.js";
import { slow } from "../support/sample.js";

const moveOf = useServers();
const large = (seed: string) => `repeat(md5(${seed}::text), 80)`;

const stories: Record<string, Story> = {
  "counts a write once when it is both copied and staged": {
    setup:
      "create table keyed (id int primary key, n int); create table bag (n int); insert into keyed values (1, 0); insert into bag values (1)",
    overlap:
      "insert into keyed values (2, 0); update keyed set n = n + 1; insert into bag values (1), (2); delete from bag where n = 2",
    live: "update keyed set n = n + 1; insert into bag values (1)",
  },
  "follows keys that rotate, and keys that change only in spelling": {
    setup: `create table t (id int primary key, v text); insert into t select n, 'was ' || n from generate_series(1, 300) n;
            create table scaled (k numeric primary key, v text); insert into scaled values (1.0, 'a'), (2, 'b')`,
    live: [
      "update t set id = 0 where id = 1",
      "update t set id = 1 where id = 2",
      "update t set id = 2 where id = 3",
      "update t set id = 3 where id = 0",
      "update scaled set k = k * 1.00",
    ],
    late: "delete from scaled where k = 1; insert into scaled values (1.0, 'back'); delete from t where id = 3; insert into t values (3, 'new')",
  },
  "lets rows trade a unique value or a time span, with or without a key": {
    setup: `create table t (id int primary key, u int unique, span int4range, exclude using gist (span with &&));
            insert into t values (1, 1, '[1,2)'), (2, 2, '[2,3)');
            create table bag (u int unique, v text); insert into bag values (1, 'a'), (2, 'b')`,
    live: `update t set u = null, span = null where id = 1; update t set u = 1, span = '[1,2)' where id = 2; update t set u = 2, span = '[2,3)' where id = 1;
           update bag set u = null where v = 'a'; update bag set u = 1 where v = 'b'; update bag set u = 2 where v = 'a'`,
  },
  "keeps out-of-line values through chains and trades of keys": {
    setup: `create table t (id int primary key, n int, a text, b text); alter table t alter a set storage external, alter b set storage external;
            insert into t select n, 0, ${large("n")}, ${large("(-n)")} from generate_series(1, 400) n`,
    live: [
      `update t set a = ${large("'new'")} where id = 1; update t set id = -1 where id = 1; update t set id = 1 where id = 2; update t set id = 2 where id = -1`,
      `update t set b = null where id = 3; update t set id = 1003 where id = 3; insert into t values (3, 0, ${large("'x'")}, ${large("'y'")}); update t set n = 1 where id = 3`,
    ],
    late: "do $$ begin for i in 1..3000 loop update t set id = 2000 + i where id = case i when 1 then 5 else 1999 + i end; end loop; end $$; update t set n = n + 1",
  },
  "keeps a key that is itself stored out of line": {
    setup: `create table t (k text primary key, n int, v text); alter table t alter k set storage external, alter v set storage external;
            insert into t select repeat(md5(n::text), 70), 0, ${large("n")} from generate_series(1, 3) n;
            create table everything (like t including all); alter table everything replica identity full; insert into everything table t`,
    live: "update t set n = 1; update everything set n = 1",
    late: "delete from t where k = (select min(k) from t); update t set k = k || 'x'; update everything set k = k || 'x'",
  },
  "removes only as many copies of a keyless row as the source did": {
    setup: `create table bag (j json, f float8, v text); alter table bag alter v set storage external;
            insert into bag select '{}', f, ${large("1")} from unnest('{0,0,0,-0,-0,NULL}'::float8[]) f`,
    live: "delete from bag where ctid = (select max(ctid) from bag where f::text = '-0'); update bag set j = '{ }' where ctid = (select min(ctid) from bag)",
    late: "insert into bag table bag; delete from bag where ctid in (select ctid from bag where f::text = '0' limit 3)",
  },
  "handles keys that PostgreSQL will not use: deferrable, generated, or switched off": {
    setup: `create table deferred (id int primary key deferrable initially deferred, v text); insert into deferred select n, 'v' || n from generate_series(1, 50) n;
            create table computed (n int, id int generated always as (n * 2) stored primary key); insert into computed values (1), (2);
            create table muted (id int primary key, v text); alter table muted replica identity nothing; insert into muted values (1, 'a');
            create table coded (code text not null, v text, unique (code) include (v)); insert into coded values ('a', 'b')`,
    live: "update deferred set id = 51 - id; update computed set n = n + 10; update muted set id = 2; update coded set v = 'c'",
    late: "insert into deferred values (1, 'twin'); delete from deferred where id = 1 and v <> 'twin'; delete from computed where n = 11; update coded set code = 'z'",
  },
  "applies a truncate to what came before it, and to nothing after": {
    setup: `create table parent (id int primary key); create table child (id serial primary key, parent int references parent); create table bag (n int);
            insert into parent values (1), (2); insert into child (parent) values (1); insert into bag values (1)`,
    live: [
      "insert into bag values (2); update parent set id = 3 where id = 2; truncate parent, bag restart identity cascade; insert into parent values (3), (4)",
      "delete from parent where id = 4",
    ],
    late: "insert into bag values (5); truncate bag; insert into bag values (6); truncate bag; insert into bag values (7), (7); insert into child (parent) values (3)",
  },
  "takes only what commits, whenever it was begun or prepared": {
    setup: "create table t (id int primary key)",
    live: [
      "begin; insert into t values (1); savepoint s; insert into t select generate_series(100, 9000); rollback to s; commit",
      "begin; insert into t values (2); prepare transaction 'kept'",
      "begin; insert into t values (3); prepare transaction 'undone'",
      "select pg_logical_emit_message(true, 'other', 'tool'), pg_logical_emit_message(false, 'other', 'tool')",
    ],
    late: [
      "commit prepared 'kept'",
      "rollback prepared 'undone'",
      "set synchronous_commit = off; insert into t values (4)",
    ],
  },
  "fires no trigger, rule or cascade a second time, whatever it is set to": {
    setup: `create table t (id int primary key, n int default 0) partition by hash (id);
            create table t0 partition of t for values with (modulus 1, remainder 0);
            create table u (id int primary key references t on update cascade on delete cascade); create table log (what text);
            create function note() returns trigger language plpgsql set search_path from current as $$ begin insert into log values (tg_name); return coalesce(new, old); end $$;
            create trigger always before insert or update or delete on t for each row execute function note();
            create trigger replica after insert or delete on u for each statement execute function note();
            create rule echo as on insert to u do also insert into log values ('rule');
            alter table t enable always trigger always; alter table u enable replica trigger replica, enable always rule echo;
            insert into t values (1), (2); insert into u values (1), (2)`,
    live: "insert into t values (3); insert into u values (3); delete from t where id = 1; update t set id = 9 where id = 2",
  },
  "is not confused by columns that are named like its own": {
    setup: `create table t (k0 int primary key, final text, seq int, new text, old text, image text, copies int, t int, first int, unchanged text);
            alter table t alter new set storage external; insert into t (k0, new) select n, ${large("n")} from generate_series(1, 3) n;
            create table bag (image text, copies int, number int, place int, part int, texts text, t int); insert into bag (copies) values (5), (5)`,
    live: "update t set seq = 1; update bag set number = 1 where ctid = (select min(ctid) from bag)",
  },
  "carries values of several megabytes, which are sent from where they were received": {
    setup:
      "create table t (id int primary key, n int, v text); alter table t alter v set storage external; insert into t values (1, 0, 'a'), (2, 0, 'b')",
    live: [
      "update t set v = repeat(md5(id::text), 50000); update t set n = 1",
      "insert into t select 3, 0, repeat(E'\\t' || md5('x'), 70000)",
    ],
    late: "update t set v = v || 'z' where id = 2; update t set id = 4 where id = 3",
  },
  "merges a transaction that is larger than any buffer": {
    setup:
      "create table t (id int primary key, v text); insert into t select n, repeat('x', 900) from generate_series(1, 30000) n",
    live: "update t set v = upper(v); delete from t where id % 7 = 0",
    late: "update t set v = 'small' where id < 10",
  },
};

tellEach(test, moveOf, stories);

slow(test)("removes merged rows from staging, and does not scan a large table for a few changes", async () => {
  const move = await moveOf({
    setup: "create table t (k text primary key, n int); insert into t select n, 0 from generate_series(1, 50000) n",
  });
  await move.rcdml("run --until bulk-copy");
  const scans = async () => {
    await expect.poll(() => move.target.count("pg_stat_activity where application_name like 'rcdml%'")).toBe(0);
    return move.target.value("select seq_scan from pg_stat_user_tables where relname = 't'");
  };
  const before = await scans();
  await move.source.run("update t set n = 1 where k like '123%'");
  await move.rcdml("merge");
  expect(await scans()).toBe(before);
  expect(await move.target.count("rcdml_staging.changes")).toBe(0);

  await move.source.run("update t set n = 2");
  await move.rcdml("merge");
  expect(await move.target.value("select pg_relation_size('rcdml_staging.changes')")).toBe("0");
  await move.expectEqual();
});
