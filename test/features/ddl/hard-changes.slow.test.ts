import { describe, expect, test } from "vitest";
import { isInstalled, type Version } from "../../support/installed.js";
import { type Move, useServers } from "../../support/move.js";
import { PLAIN_ROLE } from "../../support/roles.js";
import { cloneTest } from "../../support/tools.js";
import { expectSameRows, expectSoundIndexes } from "./shop.js";

const AGAIN = "Trying again";

const OVER = `
  create or replace view margin as select (select sum(n) from bid) - (select sum(n) from ask) as n;
  create or replace rule peek as on delete to margin do instead select b.n from bid b, ask a where a.n > b.n;
  alter policy open on trade using (exists (select from bid) and not exists (select from ask));
  alter table trade alter sides set default array['bid'::regclass, 'ask'::regclass]::text[];`;

const SETUP = `
  create table ticket (region int, day int, id int, primary key (region, day, id)) partition by list (region);
  create table answer (region int, day int, id int, primary key (region, day, id), foreign key (region, day, id) references ticket) partition by list (region);
  create table ticket_1 partition of ticket for values in (1); create table answer_1 partition of answer for values in (1);
  create function noted() returns trigger language plpgsql as 'begin return new; end';
  create trigger noted before update on ticket for each row execute function noted();
  create table node (id int primary key, next int references node) partition by range (id);
  create table node_0 partition of node for values from (0) to (10);

  create function shift(n int) returns int language plpgsql immutable as 'begin return n; end';
  create function slot(n int) returns int language plpgsql immutable as 'begin return public.shift(n); end';
  create table seat (id int primary key, n int, code varchar(5) constraint given check (code <> ''), exclude (slot(n) with =));
  comment on constraint given on seat is 'No blanks.';
  create index on seat (slot(id)); create index on seat (id) where slot(id) > 20;
  insert into seat select n, n, 'a' from generate_series(1, 40) n;
  create materialized view taken as select id from seat; create unique index on taken (slot(id));

  create domain tag as text constraint tag_0 check (value <> ''); create table tagged (id int primary key, tags tag[]);
  create table bid (n int primary key); create table ask (n int primary key); insert into bid values (7); insert into ask values (9);
  create table trade (sides text[]); create policy open on trade;
  ${OVER}`;

const deploy = (n: number) => [
  ...["ticket", "answer"].map(
    (table) => `
      create table ${table}_${n} partition of ${table} for values in (${n}) partition by range (day);
      create table ${table}_${n}_old partition of ${table}_${n} for values from (0) to (9) partition by hash (id);
      create table ${table}_${n}_old_0 partition of ${table}_${n}_old for values with (modulus 1, remainder 0);
      create table ${table}_${n}_new partition of ${table}_${n} default;
      insert into ${table} values (${n}, 1, 1), (${n}, 10, 2)`,
  ),
  `alter table ticket_1 ${n % 2 ? "enable" : "disable"} trigger noted`,
  `create table node_${n}a partition of node for values from (${n}0) to (${n}5); create table node_${n}b partition of node for values from (${n}5) to (${n}9);
   insert into node values (${n}1, ${n}6), (${n}6, ${n}1)`,
  `create or replace function shift(n int) returns int language plpgsql immutable as 'begin return ${10 * n} - n; end';
   reindex table seat; reindex table taken`,
  `alter table seat alter code type ${n % 2 ? "varchar" : "text"}; create statistics seat_${n} on n, code from seat; create index plus_${n} on seat ((n + ${n}))`,
  `alter domain tag rename constraint tag_${n - 2} to tag_${n - 1}`,
  `alter table bid rename to passing; alter table ask rename to bid; alter table passing rename to ask; ${OVER}`,
];

async function expectSameSchemas(move: Move) {
  await move.expectEqual();
  await move.rcdml("cleanup --unseal --yes");
  expect(move.target.schema()).toBe(move.source.schema());
}

describe.each<[Version, Version]>([
  [13, 13],
  [15, 15],
  [18, 18],
])("from %i to %i", (...versions) => {
  if (!versions.every(isInstalled)) return void test.skip("needs both versions installed", () => undefined);
  const moveOf = useServers({ versions });
  // On 13, only a superuser may write in replica mode.
  const plain = versions[0] > 13 ? PLAIN_ROLE : {};
  const as = versions[0] > 13 ? "set role mover" : "";

  cloneTest("partition trees, replaced functions and traded names are followed in place, there and back", async () => {
    const move = await moveOf({ ...plain, setup: SETUP, plan: { rollback: true } });
    await move.rcdml("run --until bulk-copy");
    await move.source.run(as, ...deploy(2));
    expect((await move.rcdml("merge")).said).not.toMatch(AGAIN);
    expect(await move.target.count("pg_stats_ext where statistics_name = 'seat_2' and n_distinct is not null")).toBe(1);
    expect(await move.target.count("pg_stats where tablename = 'plus_2'")).toBe(1);
    expect(await move.target.value("select n::int from margin")).toBe(2);
    await move.rcdml("run --yes");
    await expectSoundIndexes(move.target);

    await move.target.run(as, ...deploy(3));
    expect((await move.rcdml("rollback --yes")).said).not.toMatch(AGAIN);
    await expectSoundIndexes(move.source);
    await expectSameSchemas(move);
  });

  cloneTest("old values of a generated column stop the cutover, and both ways out work", async () => {
    const rate = (percent: number) =>
      `create or replace function rate() returns int language plpgsql immutable as 'begin return ${percent}; end'`;
    const move = await moveOf({
      ...plain,
      setup: `${rate(5)}; create function fee(int) returns int language sql immutable as 'select $1 * public.rate()';
              create table bill (id int generated always as identity primary key, "n e t" int, paid bool, fee int generated always as (fee(id + "n e t")) stored);
              create table tip (n int, fee int generated always as (fee(n)) stored);
              insert into bill ("n e t") values (1); insert into tip values (2)`,
    });
    await move.rcdml("run --until bulk-copy");
    await move.source.run(as, rate(7));
    await move.rcdml("verify");
    await move.source.run("update bill set paid = true");
    const first = await move.fails("run --yes --reuse-verify", 3, "public.bill differs");
    await move.source.run(first.error.match(/anew: (.*)/)![1]!);
    const second = await move.fails("run --yes --reuse-verify", 3, "public.tip differs");
    await move.source.run(second.error.match(/column: (.*)/)![1]!);
    await move.rcdml("run --yes --reuse-verify");
    expect(await move.target.run("select fee from bill union all select fee from tip")).toEqual([[14], [10]]);
    await expectSameSchemas(move);
  });

  if (versions[0] >= 18)
    cloneTest("NOT NULL constraints that are renamed, or trade names, are renamed in place", async () => {
      const move = await moveOf({
        ...plain,
        setup: `create domain amount as int not null; create table t (id int primary key, a int not null, b amount constraint has_b not null) partition by list (id);
                create table t1 partition of t default; insert into t values (1, 2, 3)`,
      });
      await move.rcdml("run --until bulk-copy");
      await move.source.run(`
        alter table t rename constraint t_id_not_null to has_id; alter domain amount rename constraint amount_not_null to given;
        alter table t rename constraint has_b to z; alter table t rename constraint t_a_not_null to has_b; alter table t rename constraint z to t_a_not_null`);
      expect((await move.rcdml("merge")).said).not.toMatch("Copied");
      await move.finish({ schemas: true });
    });
});

describe("on one version", () => {
  const moveOf = useServers();

  cloneTest("--redo brings over partition trees, and rebuilds the indexes of a function that is called", async () => {
    const move = await moveOf({ setup: SETUP, plan: { ddl: "stop" } });
    await move.rcdml("run --until bulk-copy");
    await move.source.run(...deploy(2));
    await move.fails("merge", 3, "rcdml bulk-copy --redo");
    await move.rcdml("bulk-copy --redo", "run --yes");
    await expectSoundIndexes(move.target);
    await expectSameSchemas(move);
  });

  cloneTest("such a deploy in mid-copy is followed too", async () => {
    const move = await moveOf({ setup: SETUP, plan: { jobs: 1 } });
    const copy = await move.hold("run --yes", "bulk-copy.rows");
    await move.source.run(...deploy(2));
    expect(await copy.release()).toMatchObject({ code: 0, error: "" });
    expect(await move.target.count("pg_stats where tablename = 'plus_2'")).toBe(1);
    await expectSoundIndexes(move.target);
    await expectSameSchemas(move);
  });

  cloneTest(
    "a foreign server is altered or renamed, and its mapping's password is neither stored nor said",
    async () => {
      const move = await moveOf({
        setup: `create foreign data wrapper paper; create server shelf version '1' foreign data wrapper paper options (room 'a', floor '2');
              create user mapping for public server shelf options (password 'hunter2'); create foreign table book (n int) server shelf; create table t (n int)`,
        plan: { rollback: true },
      });
      const expectSecretKept = async (side: Move["source"], words: string) => {
        expect((await move.rcdml(words)).said).not.toMatch(/hunter2|Trying again/);
        expect(await side.count("rcdml.tasks t where t::text ~ 'hunter2'")).toBe(0);
        expect(await side.count("pg_user_mappings where umoptions = '{password=hunter2}'")).toBe(1);
      };
      await move.rcdml("run --until bulk-copy");
      const id = await move.target.value("select oid from pg_foreign_server");
      await move.source.run(
        `alter server shelf version null options (set room 'it''s, b', drop floor, add "Wing" 'c')`,
      );
      await expectSecretKept(move.target, "run --yes");
      expect(await move.target.value("select oid from pg_foreign_server")).toBe(id);
      await move.target.run("alter server shelf rename to rack");
      await expectSecretKept(move.source, "rollback --yes");
      await expectSameSchemas(move);
    },
  );

  cloneTest("what cannot be altered in place is made anew, unless that would drop the operator's index", async () => {
    const move = await moveOf({
      setup: `create domain tag as text; create table post (id int primary key, topic tag, tags tag[]); insert into post values (1, 'a', '{a}');
              create table other (id int primary key)`,
      plan: { rollback: true },
    });
    // The target cannot give the domain a check while the array is there, as it is once the source has done so.
    const tighten = (n: number) =>
      `alter table post drop tags; alter domain tag add check (value <> '${n}'); alter table post add tags tag[] default '{b}'; alter table other add c${n} int`;
    await move.rcdml("run --until bulk-copy");
    await move.target.run("create index mine on post (id)");
    await move.source.run("alter table post rename to note");
    await move.rcdml("merge");
    await move.source.run("alter table note rename to post", tighten(1));
    await move.fails("merge", 3, "would drop the index mine of public.note");
    await move.target.run("drop index mine");
    const { said } = await move.rcdml("merge");
    expect(said).toMatch(/Trying again, by creating anew: domain public.tag[^]*Copied public.post \([^,]*\)\./);
    await expectSameRows(move);
    await move.rcdml("run --yes");
    await move.target.run(tighten(2));
    expect((await move.rcdml("rollback --yes")).said).toMatch(AGAIN);
    await expectSameSchemas(move);
  });

  cloneTest("what only the operator can mend is refused, and the advice works", async () => {
    const move = await moveOf({ ...PLAIN_ROLE, setup: "create table t (id int primary key, n int)" });
    await move.rcdml("run --until bulk-copy");
    await move.target.run("create view mine as select n from t");
    await move.source.run("create extension pageinspect; alter table t drop n");
    await move.fails("merge", 3, "view public.mine depends on", "Drop what depends on it");
    await move.target.run("drop view mine");
    const { said } = await move.fails("merge", 3, "pageinspect", "Create that extension on the target");
    expect(said).not.toMatch(AGAIN);
    await move.target.run("create extension pageinspect");
    await move.finish({ schemas: true });
  });

  cloneTest("a change in place that leaves the target different is undone, and the table is made anew", async () => {
    const move = await moveOf({ setup: "create table t (id int primary key); insert into t values (1)" });
    await move.rcdml("run --until bulk-copy");
    await move.target.run(`
      create function meddle() returns event_trigger language plpgsql as $$ begin
        if current_query() ~ 'add column' then drop function if exists public.meddle cascade; alter table public.t enable row level security; end if; end $$;
      create event trigger meddle on ddl_command_end when tag in ('ALTER TABLE') execute function meddle(); alter event trigger meddle enable always`);
    await move.source.run("alter table t add n int");
    expect((await move.rcdml("merge")).said).toMatch(/other than the source has it. Trying again[^]*Copied public.t/);
    expect(await move.target.value("select relrowsecurity from pg_class where relname = 't'")).toBe(false);
  });

  cloneTest("a foreign key keeps its name, which the target would give to a part of another", async () => {
    const move = await moveOf({
      setup: `create table room (id int primary key) partition by list (id); create table guest (room int references room);
              alter table guest add foreign key (room) references room deferrable; create table room_1 partition of room default`,
    });
    await move.finish({ schemas: true });
  });

  cloneTest("a partitioned table is analyzed, though a partition's index relies on the search path", async () => {
    const move = await moveOf({
      setup: `create function half(int) returns int language sql immutable as 'select $1 / 2';
              create function quarter(int) returns int language plpgsql immutable as 'begin return half(half($1)); end';
              create table score (n int, m int) partition by list (n); create table score_0 partition of score default;
              create index on score_0 (quarter(n)); insert into score select n, n from generate_series(1, 9) n`,
    });
    await move.rcdml("run --until bulk-copy");
    await move.source.run("create statistics pairs on n, m from score");
    await move.rcdml("merge");
    expect(await move.target.count("pg_stats_ext where statistics_name = 'pairs'")).toBe(1);
  });

  cloneTest("a reload leaves a new partition's copy of a check valid, where its parent's is not", async () => {
    const move = await moveOf({
      setup: `create table stock (site text, n int) partition by list (site); create table north partition of stock for values in ('n');
              insert into stock values ('n', 1000); alter table stock add check (n < 100) not valid`,
      plan: { extract: "extract" },
    });
    await move.rcdml("run --until bulk-copy");
    await move.source.run(
      "create table south partition of stock for values in ('s') partition by hash (n); create table south_0 partition of south for values with (modulus 1, remainder 0); insert into stock values ('s', 1)",
    );
    await move.rcdml("merge", "bulk-copy --reload");
    expect(await move.target.count("pg_constraint where conname = 'stock_n_check' and convalidated")).toBe(2);
    await move.finish({ schemas: true });
  });
});

describe("an index that only the deploy's own clean-up makes possible", () => {
  const moveOf = useServers();

  cloneTest("is followed, whether the old rows were too large or made its function raise", async () => {
    const move = await moveOf({
      setup: `create table tag (id int primary key, name text); insert into tag select 1, string_agg(md5(n::text), '') from generate_series(1, 300) n;
              create table qty (id int primary key, n int); insert into qty values (1, -1);
              create function positive(n int) returns int language plpgsql immutable as $$ begin if n < 0 then raise 'negative'; end if; return n; end $$`,
    });
    await move.rcdml("run --until bulk-copy");
    await move.source.run("update tag set name = 'short'; update qty set n = 1", "vacuum full tag, qty");
    await move.source.run("create unique index on tag (name); create unique index on qty (positive(n))");
    await move.finish({ schemas: true });
  });
});
