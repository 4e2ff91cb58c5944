import { existsSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, test } from "vitest";
import { Database } from "../support/database.js";
import { isInstalled, programsOf } from "../support/installed.js";
import { useServers } from "../support/move.js";
import { PLAIN_ROLE } from "../support/roles.js";
import { needing } from "../support/tools.js";
import { findings } from "./findings.js";

const foreignServer = (port: number, database: string) => `
  create extension postgres_fdw;
  create server far foreign data wrapper postgres_fdw options (host '127.0.0.1', port '${port}', dbname '${database}');
  create user mapping for public server far options (user 'postgres');`;

describe("on one version", () => {
  const hasCron = existsSync("/usr/share/postgresql/15/extension/pg_cron.control");
  const moveOf = useServers({ versions: [15, 15], settings: hasCron ? { shared_preload_libraries: "pg_cron" } : {} });

  needing("postgresql-15-cron", hasCron)("what no dump has is named, and the fixes work", async () => {
    const edits = `
      alter text search configuration pg_catalog.french drop mapping for email;
      alter text search dictionary pg_catalog.german_stem (stopwords);
      update pg_cast set castcontext = 'i' where (castsource, casttarget) = ('int4'::regtype, 'bool'::regtype);
      create function pg_catalog.ifnull(int, int) returns int language sql as 'select coalesce($1, $2)';`;
    const move = await moveOf({
      setup: `
        ${edits} revoke execute on function pg_sleep from public;
        create extension unaccent; commit; alter function unaccent(text) immutable;
        create sequence ticket; alter extension unaccent add sequence ticket; select setval('ticket', 41);
        create table small (id smallint primary key); insert into small values (20000);
        create table sentinel (id int primary key); insert into sentinel values (1), (2147483647);
        create sequence renewed as int minvalue -2147483648; alter sequence renewed restart;
        create table big (id int8 primary key); insert into big values (2e9); create table child (big int references big);
        create sequence wide; create table visit (id int default nextval('wide'), other serial); select setval('wide', 1610612736)`,
    });
    const [ours, theirs] = [move.source, move.target].map(({ server }) => new Database(server, "postgres")) as [
      Database,
      Database,
    ];
    for (const home of [ours, theirs]) await home.run("create extension pg_cron");
    await ours.run(
      `select cron.schedule_in_database('expire', '0 3 29 2 *', 'delete from small', '${move.source.name}'), cron.schedule('other', '0 3 29 2 *', 'select 1')`,
    );
    await theirs.run(
      "alter system set timezone = 'Asia/Tokyo'",
      "alter system set search_path = app, public",
      "select pg_reload_conf()",
    );
    try {
      const found = await findings(move);
      expect(found.blockers).toEqual(["catalog-edits", "cron-elsewhere", "extension-edits"]);
      expect(found.problem("catalog-edits")).toMatch(
        /: cast from integer to boolean, function ifnull\(integer,integer\), text search configuration french, text search dictionary german_stem\.$/,
      );
      expect(found.problem("cron-elsewhere")).toMatch(/database postgres.*: expire\.$/);
      expect(found.problem("extension-edits", "warning")).toMatch(
        /: function public.unaccent\(pg_catalog.text\) of unaccent\.$/,
      );
      expect(found.problem("integer-keys")).toMatch(
        /in public.child.big \(93%\), public.small.id \(61%\), the sequence public.wide \(75%\)\. /,
      );
      expect(found.problem("server-settings")).toMatch(/TimeZone, .* is Asia\/Tokyo/);

      await move.target.run(edits, ...found.sql("server-settings"));
      await move.source.run(found.sql("extension-edits")[0]!);
      const printing = found.sql("cron-elsewhere")[0]!;
      await theirs.run(...((await ours.run(printing)).flat() as string[]));
      const after = await findings(move);
      expect([after.blockers, after.problem("server-settings")]).toEqual([[], ""]);
      await move.rcdml("run --yes");
      expect(await move.target.value("select nextval('ticket')")).toBe("42");
    } finally {
      await theirs.run("alter system reset all", "select pg_reload_conf()");
      for (const home of [ours, theirs]) await home.run("drop extension pg_cron");
    }
  });

  test("an index on an extension's function that needs a search path moves, for a role that does not own it", async () => {
    const extension = "reset role; create extension earthdistance cascade;";
    const move = await moveOf({
      ...PLAIN_ROLE,
      setup: `${extension} set role mover;
        create table place (id int primary key, lat float8, lon float8); create index near on place using gist (ll_to_earth(lat, lon));
        create function round(float8, int) returns numeric language sql as 'select round($1::numeric, $2)';
        insert into place values (1, 50, 8), (2, 51, 9)`,
      targetSetup: extension,
    });
    await move.rcdml("check", "run --until bulk-copy");
    await move.source.run(
      "insert into place values (3, 52, 10); update place set lat = 1 where id = 1; delete from place where id = 2",
    );
    await move.finish({ schemas: false });
    expect(
      await move.target.count("pg_proc where proname = 'll_to_earth' and proconfig is null and not prosecdef"),
    ).toBe(1);
  });

  test("duplicates under a damaged index stop the copy, which goes on once they are gone from the source", async () => {
    const damaged = (index: string, sql: string) =>
      [false, true]
        .map((unique) => `update pg_index set indisunique = ${unique} where indexrelid = '${index}'::regclass`)
        .join(`; ${sql}; `);
    const move = await moveOf({
      plan: { jobs: 1 },
      setup:
        "create table person (id int not null constraint person_pkey unique, mail text unique); insert into person values (1, 'a')",
    });
    await move.source.run(
      damaged("person_pkey", "insert into person values (1, 'b')"),
      damaged("person_mail_key", "insert into person values (2, 'a')"),
    );
    const advised = () => move.attempt("run --until bulk-copy");
    let first = await advised();
    if (!first.said.includes("person_pkey")) first = await advised();
    expect(first.error).toMatch(/its index is damaged[^]*Then run: rcdml bulk-copy --redo public.person$/);
    await move.source.run("delete from person where mail = 'b'");
    await move.fails("bulk-copy --redo public.person --yes", 1, "(mail)=(a) is duplicated", "its index is damaged");
    await move.fails("run --yes", 1, "(mail)=(a) is duplicated", "its index is damaged");
    await move.source.run("delete from person where id = 2; reindex table person");
    await move.finish();
  });

  test("a foreign partition moves, and a view whose foreign server is gone is named, and can be done without", async () => {
    const move = await moveOf();
    const admin = new Database(move.source.server, "postgres");
    await admin.run("create database cold");
    await new Database(move.source.server, "cold").run("create table old_log as select 1 as day, 'UTC' as tz");
    await move.source.run(`${foreignServer(move.source.server.port, "cold")}
      create table log (day int, tz text) partition by range (day);
      create foreign table old_log partition of log for values from (0) to (10) server far;
      create table new_log partition of log default; insert into log values (11);
      create table plain (day int); insert into plain values (5); create foreign table heir () inherits (plain) server far options (table_name 'old_log');
      create materialized view days as select count(*) from log`);
    // A look that read the foreign partition would wait here.
    const holder = await new Database(move.source.server, "cold").session();
    await holder.query("begin; lock table old_log");
    expect((await findings(move)).problem("view-not-refreshed")).toMatch(/: public.days\.$/);
    await holder.end();
    await admin.run("alter database cold allow_connections false");
    const { said } = await move.fails(
      "run --yes",
      1,
      /Cannot refresh public.days: .*could not connect/,
      "accept: [view-not-refreshed]",
    );
    expect(said).not.toMatch("Trying again");
    move.setPlan({ accept: ["view-not-refreshed"] });
    expect((await move.rcdml("run --yes")).said).toMatch("The plan accepts that");
    await admin.run("alter database cold allow_connections true");
    expect(await move.target.count("log")).toBe(2);
  });

  test("the target's own definitions are kept if they are alike or skipped, and tablespaces can be dropped", async () => {
    const shared =
      "create type mood as enum ('ok'); create function one() returns int language sql as 'select 1'; create view ones as select one();";
    const move = await moveOf({
      ...PLAIN_ROLE,
      setup: `${shared} comment on function one is 'one';
        create function two() returns int language sql as 'select 2'; create table t (m mood, n int default two(), id int generated always as identity); insert into t values ('ok');
        create policy two on t as restrictive using (two() > 0); create index by_n on t (n); alter table t cluster on by_n;
        create table p (n int) partition by range (n); create table p1 partition of p default; create index by_p on p (n)`,
      targetSetup: `set role mover; ${shared} create function two() returns int language sql as 'select 1 + 1'`,
    });
    await move.source.run(
      "set allow_in_place_tablespaces = on",
      "create tablespace slow owner mover location ''",
      "alter table t set tablespace slow",
    );
    await move.fails("check", 3, /or set\s+tablespaces:\s+drop/);
    move.setPlan({ tablespaces: "drop" });
    await move.fails("run --until bulk-copy", 1, "already exists", "definitions: { skip: [public.two] }");
    move.setPlan({ definitions: { skip: ["public.two", "by_*", "t.*", "*_seq"] } });
    await move.rcdml("run --until bulk-copy", "abort --drop-copy --yes");
    const own =
      "select string_agg(prosrc, ',' order by proname), to_regclass('ones')::text, to_regclass('t')::text from pg_proc where proname in ('one', 'two')";
    expect(await move.target.run(own)).toEqual([["select 1,select 1 + 1", "ones", null]]);

    await move.rcdml("run --until bulk-copy");
    await move.source.run(
      "create or replace function two() returns int language sql as 'select 3'; create index on t (n) tablespace slow",
    );
    move.setPlan({ definitions: { skip: ["public.two", "by_n", "t.*", "*_seq"] } });
    await move.finish({ schemas: false });
    expect(await move.target.run(own)).toEqual([["select 1,select 1 + 1", "ones", "t"]]);
    expect([await move.target.count("pg_policy"), await move.target.count("pg_class where relname ~ '^by_'")]).toEqual([
      1, 1,
    ]);
    expect(await move.target.value("insert into t default values returning id")).toBe(2);
    expect(await move.target.value("select obj_description('one'::regproc)")).toBe("one");
  });
});

describe.runIf(isInstalled(18))("to a server with other files and another locale", () => {
  const moveOf = useServers({ versions: [15, 18] });

  test("partitions that the target would fill otherwise block, and move by the transform that is advised", async () => {
    const move = await moveOf({
      targetOptions: "locale_provider icu icu_locale 'en-US'",
      setup: `
        create type channel as enum ('mail', 'sms', 'push', 'fax', 'post', 'chat', 'call', 'feed');
        create table notice (via channel primary key) partition by hash (via);
        create table notice_0 partition of notice for values with (modulus 2, remainder 0);
        create table notice_1 partition of notice for values with (modulus 2, remainder 1);
        insert into notice select unnest(enum_range(null::channel));
        create table author (name text primary key) partition by range (name);
        create table author_low partition of author for values from (minvalue) to ('m');
        create table author_high partition of author for values from ('m') to (maxvalue);
        insert into author values ('abel'), ('Zora'); create index on author (lower(name));
        create table month (name text) partition by range (name); create table month_1 partition of month for values from ('2024') to ('2025');
        create table event (day int) partition by range (day); create table event_old partition of event for values from (0) to (10);
        create view local_now as select now() at time zone 'posix/America/Chicago' as there, now() at time zone 'Europe/Oslo' as here;
        create function renamed(zone text) returns text language sql as $$ select case zone when 'posix/Europe/Oslo' then 'Europe/Oslo' end $$;
        create table member (tz text); insert into member values ('posix/Asia/Tokyo'), ('UTC'), ('nowhere')`,
    });
    const reader = await move.source.session();
    await reader.query("begin; table event");
    const detaching = move.source.attempt("alter table event detach partition event_old concurrently");
    await expect.poll(() => move.source.count("pg_inherits where inhdetachpending")).toBe(1);
    await move.source.run("select pg_cancel_backend(pid) from pg_stat_activity where query ~ '^alter table event'");
    await detaching;
    await reader.query("rollback");

    const found = await findings(move);
    expect(found.blockers).toEqual(["partition-bounds", "partition-bounds", "pending-detach", "zone-names"]);
    expect(found.problem("partition-bounds", "blocker")).toMatch(
      /^public.notice .* an enum.*\npublic.author .* "Zora" lies/,
    );
    expect(found.problem("partition-bounds", "warning")).toMatch(/^public.month /);
    expect(found.problem("character-classes")).toMatch(
      /target's C with en-US\. That affects index public.author_lower_idx\.$/,
    );
    expect(found.problem("zone-names", "blocker")).toMatch(/: posix\/America\/Chicago in view public.local_now\.$/);
    expect(found.problem("zone-names", "warning")).toMatch(
      /: posix\/Europe\/Oslo in function public.renamed\(text\), posix\/Asia\/Tokyo in rows of public.member.tz\.$/,
    );

    await move.source.run(...found.sql("pending-detach"), "drop view local_now");
    move.setPlan({ transforms: ["public.notice", "public.author"].map((name) => ({ from: name, to: name })) });
    expect(JSON.stringify(found.all)).toContain(
      String.raw`transforms: [{ from: \"public.notice\", to: \"public.notice\" }]`,
    );
    await move.rcdml("run --until bulk-copy");
    await move.source.run("insert into author values ('Yves'); delete from notice where via = 'fax'");
    await move.rcdml("run --yes");
    expect([await move.target.count("notice"), await move.target.count("author_high")]).toEqual([7, 2]);
  });
});

describe.runIf(isInstalled(18))("with pgvector", () => {
  const moveOf = useServers({ versions: [18, 18] });

  needing("pgvector", existsSync(join(programsOf(18) ?? "", "../share/extension/vector.control")))(
    "an IVFFlat index gets the memory that it takes, unless the target is too small",
    async () => {
      const move = await moveOf({
        setup: `create extension vector; create table passage (id int primary key, embedding vector(3));
          set maintenance_work_mem = '400MB'; create index near on passage using ivfflat (embedding) with (lists = 8400);
          insert into passage select n, array[n, n % 7, n % 3] from generate_series(1, 20) n`,
        targetSetup: "alter database :db set effective_cache_size = '128MB'",
      });
      await move.fails("run --yes", 1, /set\s+maintenance_work_mem\s+=\s+'2\d\dMB'/);
      await move.target.run(`alter database ${move.target.name} reset effective_cache_size`);
      await move.finish({ schemas: false });
      expect(await move.target.count("pg_indexes where indexname = 'near'")).toBe(1);
    },
  );
});
