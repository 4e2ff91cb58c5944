import { existsSync } from "node:fs";
import { describe, expect, onTestFinished, test } from "vitest";
import { bank, Teller } from "../../support/bank.js";
import type { Database } from "../../support/database.js";
import { isInstalled } from "../../support/installed.js";
import { Move, useServers } from "../../support/move.js";
import { PLAIN_ROLE, role } from "../../support/roles.js";
import { needing, pgDumpFor } from "../../support/tools.js";

const SHOP = `
  create extension citext; create extension pgcrypto;
  create type mood as enum ('calm', 'cross'); create type spot as (x int, how mood);
  create sequence ticket;
  create function clean(text) returns text language sql immutable as 'select lower($1)';
  create function key_of(text) returns text language sql immutable as 'select clean($1)';
  create function armor(int) returns int language sql immutable as 'select $1';
  create table digest (id serial primary key, mail citext unique, how mood default 'calm', place spot, n int default nextval('ticket'),
                       note text default 'see public.digest', hash bytea default digest('a', 'md5'), check (armor(id) > 0));
  comment on table digest is 'was public.digest';
  create index on digest (key_of(note));
  create table public (id int generated always as identity primary key, digest int references digest);
  create table log (at int primary key) partition by range (at); create table log_1 partition of log for values from (0) to (100);
  create table bare (n int); create unlogged table cache (n int);
  create view seen as select public.id, d.mail from public join digest d on d.id = public.digest;
  create materialized view tally as select count(*) from digest;
  create function total() returns bigint language plpgsql as 'begin return (select count(*) from public.digest); end';
  create function pathed() returns int language sql set search_path = public as 'select 1';
  create function quiet() returns text language sql as $$ select 'the public' -- public.digest
  $$;
  insert into digest (mail, place) values ('A@b', (1, 'cross')), ('c@d', null);
  insert into public (digest) values (1); insert into log values (1); insert into bare values (1); insert into cache values (1);
  refresh materialized view tally;`;

/** The target's own, of the same names. Nothing may touch them. */
const TENANT = `
  create extension citext; create sequence ticket; create type mood as enum ('other');
  create function total() returns int language sql as 'select 0';
  create function clean(text) returns text language sql immutable as 'select lower($1)';
  create table digest (id serial primary key); insert into digest default values; create table bare (n int); insert into bare values (7);`;

/** Has PostgreSQL give a copy's schema its old name, so that the two can be compared as they are. */
async function expectSame(source: Database, target: Database, from: string, to: string) {
  const contentsOf = async (side: Database, schema: string) =>
    Object.entries(await side.contents())
      .map(([name, sum]) => [name.includes(".") ? name : `public.${name}`, sum])
      .flatMap(([name, sum]) =>
        name!.startsWith(`${schema}.`) ? `${name!.slice(schema.length).replaceAll('"', "")} ${sum}` : [],
      )
      .sort();
  expect(await contentsOf(target, to)).toEqual(await contentsOf(source, from));
  const definitionsOf = (side: Database, schema: string) =>
    side.run(`
      set search_path = ${schema}, public;
      select pg_get_indexdef(indexrelid, 0, true) from pg_index join pg_class c on c.oid = indrelid where relnamespace = '${schema}'::regnamespace
      union all select conname || pg_get_constraintdef(oid) from pg_constraint where connamespace = '${schema}'::regnamespace and contype <> 'n'
      union all select concat_ws(' ', relname, attname, atttypid::regtype, pg_get_expr(adbin, adrelid), obj_description(c.oid), relreplident = 'x')
                from pg_attribute join pg_class c on c.oid = attrelid left join pg_attrdef on (adrelid, adnum) = (attrelid, attnum)
                where relnamespace = '${schema}'::regnamespace and relkind in ('r', 'p', 'v') and attnum > 0 and not attisdropped
      order by 1`);
  expect((await definitionsOf(target, to)).flat()).toEqual((await definitionsOf(source, from)).flat());
}

const DEPLOY = (schema: string, n: number) => `
  set search_path = ${schema}, public;
  create type size${n} as enum ('s'); alter table digest add size${n} size${n} default 's';
  create table more${n} (id serial primary key, digest int references digest, mail citext); insert into more${n} (digest) values (1);
  create table keyless${n} (n int); insert into keyless${n} values (1);
  create index on digest (clean(mail::text), size${n}); alter table digest rename column ${n === 1 ? "note to remark" : "remark to note"};
  create table log_1${n} partition of log for values from (${n}00) to (${n}99); insert into log values (${n}01);
  update digest set how = 'cross', place = (${n}, 'calm');`;

describe.each(
  [
    [15, 15],
    [13, 18],
  ].filter((pair) => pair.every(isInstalled)),
)("from %i to %i", (from, to) => {
  const moveOf = useServers({ versions: [from, to] as never });

  test("a schema enters a live target under a new name, with deploys, and goes back", async () => {
    const move = await moveOf({
      setup: SHOP,
      targetSetup: TENANT,
      ...(from === 15 && PLAIN_ROLE),
      plan: { schemas: { rename: { public: "order" } }, rollback: true },
    });
    const { source, target } = move;
    move.env.PG_DUMP = pgDumpFor(to);
    const tenant = async () => Object.entries(await target.contents()).filter(([name]) => !name.includes("order"));
    const before = await tenant();
    const { blockers, warnings } = await move.json("check");
    expect(blockers).toEqual([]);
    expect(warnings.find(({ problem }) => problem.startsWith("The body")).problem).toMatch(
      /: public.pathed\(\), public.total\(\).$/,
    );

    const as = from === 15 ? "set role mover;" : "";
    await move.rcdml("run --until bulk-copy");
    await source.run(`${as} alter type mood add value 'glad'`, as + DEPLOY("public", 1));
    const { said } = await move.rcdml("merge", "verify", "run --yes");
    expect(said).not.toMatch("were added");
    await expectSame(source, target, "public", '"order"');
    expect(await tenant()).toEqual(before);
    expect(await target.run(`select mail::text from "order".seen where mail = 'a@B'`)).toEqual([["A@b"]]);

    await target.run(
      as + DEPLOY('"order"', 2),
      "reset role; create schema later; create table later.t (n int); create function later.f() returns int language sql as 'select 1'",
      "drop function public.total; select setval('public.ticket', 900); alter table public.bare add other int",
    );
    await move.rcdml("rollback --yes");
    await expectSame(target, source, '"order"', "public");
    expect([
      await target.attempt("delete from public.bare"),
      await target.attempt('delete from "order".more2'),
    ]).toEqual(["ok", "25006"]);
    expect([
      await source.count("pg_namespace where nspname in ('later', 'order')"),
      await source.value("select total()"),
    ]).toEqual([0, "2"]);
    await move.rcdml("cleanup --unseal --yes");
    expect([await source.traces(), await target.traces()]).toEqual([[], []]);
  });
});

describe("on one version", () => {
  const moveOf = useServers();

  test("two databases enter one target under writes, with a deploy in between", async () => {
    const first = await moveOf({
      setup: bank(200),
      roles: role("app"),
      plan: { schemas: { rename: { public: "north" } } },
    });
    const second = new Move((await moveOf({ setup: bank(200) })).source, first.target);
    onTestFinished(() => second.close());
    second.setPlan({ schemas: { rename: { public: "south" } } });
    const tellers = [first, second].map(({ source }) => new Teller(source, 200));
    await Promise.all([first, second].map((move) => move.rcdml("run --until bulk-copy")));
    await first.rcdml("run --yes");
    await first.target.run("alter table north.account add tier int");
    await second.source.run(
      "alter table account add closed bool default false; create table branch (id int primary key); grant select on branch to app",
    );
    await second.rcdml("run --yes");
    for (const teller of tellers) await teller.stop();
    await first.source.run("alter table account add tier int");
    await expectSame(first.source, first.target, "public", "north");
    await expectSame(second.source, first.target, "public", "south");
    expect(await first.target.attempt("set role app; table south.branch")).toBe("ok");
    await first.rcdml("purge --yes");
    await second.rcdml("cleanup --yes", "purge --yes");
    expect([await first.target.traces(), await second.source.attempt("table account")]).toEqual([[], "42P01"]);
  });

  test("repair, a redo and abort keep to the new name", async () => {
    const move = await moveOf({ setup: SHOP, targetSetup: TENANT, plan: { schemas: { rename: { public: "shop" } } } });
    const before = [await move.target.contents(), move.target.schema("-n", "public")];
    await move.rcdml("rehearse", "run --until bulk-copy");
    await move.target.tamper("delete from shop.bare");
    await move.fails("verify", 4, "rcdml repair public.bare");
    await move.rcdml("repair public.bare", "bulk-copy --redo digest", "verify", "abort --yes --drop-copy");
    expect([await move.target.contents(), move.target.schema("-n", "public")]).toEqual(before);
    expect(await move.target.count("pg_namespace where nspname = 'shop'")).toBe(0);
  });

  test("a schema with an extension and a table of its own name, into public or into the operator's tables", async () => {
    const setup = (schema: string) => `
      create schema if not exists ${schema}; create table ${schema}.app (id serial primary key, n int);
      create view ${schema}.v as select app.id from ${schema}.app, ${schema}.app other;`;
    const rows = "insert into app.app (n) values (1)";
    const cloned = await moveOf({
      setup: `${setup("app")} create extension hstore schema app; alter table app.app add tags app.hstore; ${rows}`,
      plan: { schemas: { rename: { app: "public" } } },
    });
    await cloned.rcdml("run --yes");
    expect(await cloned.target.run("select v.id, pg_typeof(tags)::text from public.v, public.app")).toEqual([
      [1, "app.hstore"],
    ]);

    const own = await moveOf({
      setup: setup("app") + rows,
      targetSetup: setup("mine"),
      plan: { schema: "existing", schemas: { rename: { app: "mine" } } },
    });
    await own.rcdml("run --until bulk-copy");
    await own.source.run("create index by_n on app.app (n)", rows);
    await own.rcdml("merge");
    await own.source.run("alter table app.app add more int");
    await own.fails("merge", 3, 'alter table mine.app add "more" integer');
    await own.target.run("alter table mine.app add more int");
    await own.rcdml("bulk-copy --redo", "run --yes");
    await expectSame(own.source, own.target, "app", "mine");
  });

  test("nothing that holds for a whole database reaches the other tenants, or comes back from them", async () => {
    const move = await moveOf({
      roles: role("reader"),
      setup: `
        create extension citext; create schema app; create table app.t (id int primary key, mail citext);
        select lo_from_bytea(7001, 'ours');
        grant create on schema public to reader; alter default privileges grant select on tables to reader;
        create function app.no() returns event_trigger language plpgsql as 'begin raise ''no''; end';
        create event trigger no on ddl_command_start when tag in ('DROP VIEW') execute function app.no();
        create function app.n() returns bigint language sql as 'select count(*) from app.t';
        create materialized view app.tally as select app.n()`,
      targetSetup: "create table k (n int); select lo_from_bytea(7002, 'theirs')",
      plan: { schemas: { rename: { app: "billing" } }, rollback: true },
    });
    const { source, target } = move;
    await move.fails(
      "check",
      3,
      "They run during the move: app.n()",
      "do not move: event trigger no, default privileges",
    );
    await source.run(
      "create or replace function app.n() returns bigint language sql set search_path = billing, app as 'select count(*) from t'",
    );
    await move.rcdml("run --until bulk-copy");
    await target.run("alter table k add mail citext");
    await source.run(
      "alter table app.t drop mail; drop extension citext; create schema billing; create table billing.z ()",
    );
    await move.fails("merge", 3, "The source now has a schema billing");
    await source.run("drop schema billing cascade");
    await move.rcdml("run --yes");

    await target.run(
      "create table secret (n int); create view v as table k; drop view v; select lo_from_bytea(7003, 'later')",
    );
    expect(
      await target.run(
        "select has_table_privilege('reader', 'secret', 'select'), has_schema_privilege('reader', 'public', 'create')",
      ),
    ).toEqual([[false, false]]);
    await move.rcdml("rollback --yes");
    expect((await source.run("select oid from pg_largeobject_metadata order by 1")).flat()).toEqual([7001, 7003]);
  });

  needing("postgresql-15-postgis-3", existsSync("/usr/share/postgresql/15/extension/postgis.control"))(
    "a tenant keeps its rows in an extension's table",
    async () => {
      const system = (id: number) => `create extension postgis; insert into spatial_ref_sys (srid) values (${id});`;
      const move = await moveOf({
        setup: `${system(990001)} create table place (at geometry(point, 990001))`,
        targetSetup: system(990002),
        plan: { schemas: { rename: { public: "maps" } } },
      });
      await move.rcdml("run --yes");
      expect((await move.target.run("select srid from spatial_ref_sys where srid > 990000 order by 1")).flat()).toEqual(
        [990001, 990002],
      );
    },
  );

  test("a plan that cannot be meant is refused", async () => {
    const move = await moveOf({
      setup: "create table t (); create schema b; create table b.t ()",
      plan: { schemas: { rename: { public: "b", c: "pg_c" } } },
    });
    await move.fails(
      "check",
      3,
      "gives public the name b, which another",
      "has c, and the source has nothing",
      "has pg_c, which no schema",
    );
  });
});
