import { execFileSync } from "node:child_process";
import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, test } from "vitest";
import { findChanges, KINDS } from "../../src/compatibility/compatibility.js";
import { Scene } from "../../src/compatibility/scene.js";
import { resolveAddress } from "../../src/postgres/connect/address.js";
import { Server } from "../../src/postgres/connect/server.js";
import { findPgDump } from "../../src/postgres/programs/pg-dump.js";
import { serverAccount } from "../../src/postgres/programs/throwaway.js";
import { render } from "../../src/words.js";
import { isInstalled, programsOf } from "../support/installed.js";
import { type Move, useServers } from "../support/move.js";
import { role } from "../support/roles.js";
import { pgDumpFor } from "../support/tools.js";
import { findings } from "./findings.js";

const plpgsql = (name: string, body: string, returns = "text") =>
  `create function ${name} returns ${returns} language plpgsql as $$ ${body} $$;`;

/** Each has a twin that looks alike and is sound. */
const CODE = `
  create table rate (code text primary key, factor numeric); insert into rate values ('eur', 2);
  create function looked_up(c text) returns numeric language sql stable as 'select factor from rate where code = c';
  create function converted(c text) returns numeric language sql stable as 'select 5 * public.looked_up(c)';
  create view priced as select converted(code) as price from rate;
  create materialized view takings as select sum(price) from priced;
  create function sound(c text) returns numeric language sql stable
    as 'with rate as (select * from public.rate) select factor from rate -- not from priced';
  create materialized view sound_takings as select sound(code) from rate;
  create function plain(text) returns text language sql immutable as 'select lower($1)';
  ${plpgsql("folded(t text)", "begin return plain(t); end", "text immutable")}
  create index by_folded on rate (folded(code));
  create extension hstore; create extension citext; create type mood as enum ('ok');
  create table tags (h hstore); insert into tags values ('k=>v');
  create function tag(h hstore) returns text language sql immutable as $$ select h -> 'k' $$; create index by_tag on tags (tag(h));
  ${plpgsql("declared()", "declare m mood; begin return m; end")}
  ${plpgsql("listed()", "begin return (select 1 from public.rate r, tags); end")}
  ${plpgsql("built()", "declare n int; begin execute 'select 1 from tags' into n; return n; end")}
  ${plpgsql("lookalike(tags date)", "begin return extract(year from tags) is distinct from (with recursive rate (n) as (select 1) select n from rate); end")}
  create function is_ann(mail citext) returns bool language sql as $$ select mail = 'ann' $$;
  create materialized view odd as select declared(), listed(), built(), lookalike(current_date), is_ann('Ann');
  create materialized view tagged_rows as select count(*) from tags;

  ${plpgsql("is_low(n int)", "begin return n < 5and n >= 0; end", "bool")}
  create function arranged(n int) returns numeric language sql as 'select !! n::int8';
  set check_function_bodies = off;
  create function never_worked() returns int language sql as 'select no_such_function()';
  ${plpgsql("checkpoints()", "begin perform pg_is_in_backup(); return (select buffers_backend from pg_stat_bgwriter) || current_setting('lc_collate'); end")}
  ${plpgsql("cleaned()", "begin /* not pg_is_in_backup() */ return (select buffers_clean from pg_stat_bgwriter); end")}
  ${plpgsql("tagged()", "begin perform set_config('app.user_id', '1', true); return set_config('app.user-id', '1', true); end")}
  ${plpgsql("seconds()", "begin return query select extract(epoch from now()); perform !! 5, @ -1, 1 != 2, 'a @ b'; end", "setof float8")}
  ${plpgsql("aliased()", "begin /* not txid_current() */ return (select tags from (select 1 as tags) t); end")}
  create materialized view by_alias as select aliased();
  ${plpgsql("shuffled()", "begin perform setseed(0.5); return random(); end")}
  ${plpgsql("report()", "declare lines cursor for select 1; begin open lines; return lines; end", "refcursor")}
  ${plpgsql("first_line()", "declare own cursor for select 1; n int; begin open own; fetch own into n; return n; end")}
  ${plpgsql("audited()", "begin raise log '%', current_user; return null; end", "trigger")}
  create constraint trigger audit after insert on rate initially deferred for each row execute function audited();

  create table ticket (id int primary key, body text, words tsvector);
  create trigger words before insert or update on ticket for each row execute function tsvector_update_trigger(words, 'pg_catalog.english', body);
  insert into ticket values (1, 'Two printers were added');
  create table side as select 'en' as locale, to_tsvector('english', 'A printer was added') as words;
  create table note as select 'Two printers were fixed' as body, to_tsvector('english', 'Two printers were fixed') as words;`;

describe.runIf(isInstalled(13) && isInstalled(18))("from 13 to 18", () => {
  const servers = useServers({ versions: [13, 18] });
  const moveOf: typeof servers = async (scene) => {
    const move = await servers({
      user: "owner",
      ...scene,
      roles: role("owner", "login replication") + (scene?.roles ?? ""),
    });
    await move.target.run("grant set on parameter session_replication_role to owner");
    return move;
  };
  const asOwner = (move: Move, sql: string) => move.target.run("set role owner", sql);

  test("check names the code that will fail, and no other; its fixes work; and a later deploy stops the cutover", async () => {
    const move = await moveOf({ setup: CODE });
    await move.source.run("grant execute on function pg_start_backup to owner");
    const found = await findings(move);
    expect(found.blockers).toEqual(["function-bodies", "maintenance-path", "setting-names"]);
    expect(found.problem("function-bodies")).toMatch(
      /: public.arranged\(integer\) \(operator does not exist: !! bigint\), public.is_low\(integer\) \(trailing junk[^,]*$/,
    );
    expect(found.problem("maintenance-path", "blocker")).toMatch(
      /for materialized view public.odd, materialized view public.takings\. .* in public.built\(\), public.declared\(\), public.listed\(\), public.looked_up\(text\)\.$/,
    );
    expect(found.problem("maintenance-path", "warning")).toMatch(
      /for index public.by_folded, index public.by_tag\. .* in public.folded\(text\), public.tag\(public.hstore\)\.\n.* in public.is_ann\(public.citext\)\.$/,
    );
    expect(found.problem("removed-names")).toMatch(
      /: public.checkpoints\(\) \((?=.*pg_is_in_backup\(\))(?=.*pg_stat_bgwriter.buffers_backend).*lc_collate\), public.seconds\(\) \(!!\)\.$/,
    );
    expect(found.problem("setting-names")).toMatch(/: public.tagged\(\) \(app.user-id\)\.$/);
    expect(found.problem("changed-functions")).toMatch(
      /same seed. It is called by function public.shuffled\(\)\.\n.* EXTRACT .*: public.seconds\(\)\.$/,
    );
    expect(found.problem("bound-cursors")).toMatch(/: lines of public.report\(\)\.$/);
    expect(found.problem("deferred-triggers")).toMatch(/: audit on public.rate\.$/);
    expect(found.problem("stored-stems")).toMatch(
      /^public.side.words may hold .*\npublic.ticket.words holds .*"added" was ad and is now add\.$/,
    );

    await move.source.run(...found.sql("maintenance-path"), "drop function is_low, arranged");
    move.setPlan({ accept: ["setting-names"] });
    expect((await move.rcdml("run --until bulk-copy")).said).toMatch(/app.user-id\)\. The plan accepts that/);
    // The state remembers what was accepted.
    writeFileSync(join(move.folder, "rcdml.yaml"), "");
    await move.source.run("set role owner", plpgsql("late()", "begin return 1or 2; end"));
    await move.fails("run --yes", 3, "1 blocker", "public.late() (trailing junk", "accept: [function-bodies]");
    await move.source.run("drop function late");
    await move.rcdml("run --yes");
    await asOwner(
      move,
      `refresh materialized view takings; refresh materialized view odd; reindex table rate; analyze tags; ${found.sql("stored-stems")}`,
    );
    expect(await move.target.value("select is_ann from odd")).toBe(true);
    expect(await move.target.count("ticket where words @@ to_tsquery('english', 'added')")).toBe(1);
  });

  test("what only one result can be right for is mended, there and back", async () => {
    const move = await moveOf({
      roles: role("web"),
      plan: { rollback: true, definitions: { skip: ["public.all_of", "public.json_value.gone", "json_value"] } },
      setup: `
        create type json_scalar as enum ('a');
        create table json_value (id serial primary key, json json_scalar, path jsonpath, paths jsonpath[]);
        alter table json_value add constraint gone check (id > 0) not valid;
        create table system_user (id int references json_value, path jsonpath);
        create view json_query as select id from json_value;
        insert into json_value (path, paths) values ('(1).type()', array['(-1.5).abs()', '$."1.a"']::jsonpath[]);
        insert into system_user values (1, '(2)[0]');
        create unlogged table cache (kind text) partition by list (kind);
        create unlogged table cache_rest partition of cache default;
        create materialized view tally as select count(*) from json_query; revoke insert, update on tally from owner;
        create aggregate all_of(anyarray) (sfunc = array_cat, stype = anyarray); comment on aggregate all_of(anyarray) is 'old';
        create view every as select all_of(array[id]) from json_value;`,
      targetSetup:
        "set role owner; create aggregate all_of(anycompatiblearray) (sfunc = array_cat, stype = anycompatiblearray)",
    });
    await move.source.run("alter role owner superuser");
    try {
      move.env.PG_DUMP = pgDumpFor(18);
      expect((await findings(move)).problem("filter")).toMatch(/^json_value in definitions.skip matches nothing.*$/);
      await move.rcdml("run --until bulk-copy");
      await move.source.run(`set role owner;
        insert into json_value (path) values ('(3).type()'); update system_user set path = '(4).abs()';
        alter table json_value add note text; create index on system_user (id)`);
      await move.rcdml("run --yes");
      expect(await move.target.run("select path::text, paths::text[] from json_value order by id")).toEqual([
        ["(1).type()", ["(-1.5).abs()", '$."1.a"']],
        ["(3).type()", null],
      ]);
      expect(await move.target.count("pg_constraint where conname = 'gone'")).toBe(0);
      expect(
        await asOwner(move, "refresh materialized view tally; select count::int, all_of from tally, every"),
      ).toEqual([[2, [1, 2]]]);

      await asOwner(
        move,
        `create type span as range (subtype = float8); create view year as select extract(year from now());
         create table later (id serial primary key, rights aclitem); grant all on later to web; revoke truncate on later from web; grant maintain on json_value to web;
         insert into json_value (path) values ('(5).type()'); delete from public.system_user`,
      );
      await move.rcdml("rollback --yes");
      expect(await move.source.count("year, (select 'empty'::span) ranges")).toBe(1);
      const rights = "has_table_privilege('web', 'later', 'insert'), has_table_privilege('web', 'later', 'truncate')";
      expect(
        await move.source.run(
          `select ${rights}, array(select path::text from json_value order by id), (select count(*)::int from system_user)`,
        ),
      ).toEqual([[true, false, ["1.type()", "3.type()", "5.type()"], 0]]);
    } finally {
      await move.source.run("alter role owner nosuperuser");
    }
  });

  test("a view is refreshed although an index of its table needs a search path", async () => {
    const move = await moveOf({
      setup: `create extension hstore; create table t (h hstore); insert into t values ('k=>v');
        create function tag(h hstore) returns text language sql immutable as $$ select h -> 'k' $$; create index on t (tag(h));
        create materialized view m as select count(*) from t`,
    });
    await move.rcdml("run --yes");
    expect(await move.target.value("table m")).toBe("1");
  });

  test("a generated value that each side computes in its own way is told and passes, and no other difference does", async () => {
    const move = await moveOf({
      setup: `
        create function stems(text) returns tsvector language sql immutable as $$ select to_tsvector('english', $1) $$;
        create function searched(text) returns tsvector language sql immutable as 'select stems($1)';
        create table article (id int primary key, body text, words tsvector generated always as (to_tsvector('english', body)) stored,
                              twice int generated always as (2 * id) stored);
        insert into article select n, case when n % 1000 = 0 then 'added' else 'plain' end from generate_series(1, 25000) n;
        alter table article enable row level security, force row level security;
        create table bag (body text, words tsvector generated always as (searched(body)) stored);
        insert into bag values ('added'), ('added'), ('plain')`,
    });
    for (const side of [move.source, move.target]) await side.run("alter role owner bypassrls");
    await move.source.run("alter table article owner to pg_monitor; grant create on schema public to pg_monitor");
    for (const side of [move.source, move.target]) await side.run("grant pg_monitor to owner");
    await move.rcdml("run --until bulk-copy");
    const recomputed = [
      { table: "public.article", column: "words", rows: 25 },
      { table: "public.bag", column: "words", rows: 2 },
    ];
    const verified = await move.rcdml("verify --json");
    expect(JSON.parse(verified.stdout).recomputed).toEqual(expect.arrayContaining(recomputed));
    expect(verified.said).toMatch(
      "computes the generated column words of public.article differently from the source, in 25 rows",
    );

    await move.target.tamper("update article set body = 'other' where id = 24001");
    const { tables } = await move.json("verify");
    expect(tables.filter(({ equal }: { equal: boolean }) => !equal)).toMatchObject([
      { name: "public.article", differences: [{ key: "(id)=(24001)" }] },
    ]);
    await move.rcdml("repair article --yes");
    expect(await move.json("verify")).toMatchObject({
      earlier: expect.arrayContaining(["public.bag"]),
      recomputed: expect.arrayContaining(recomputed),
    });
    await move.rcdml("run --yes --reuse-verify");
    expect(await move.target.count("article where words @@ to_tsquery('english', 'added') or body = 'other'")).toBe(25);
  });

  test("a generated value that is stale, or comes from other definitions, is a difference with a fix that works", async () => {
    const definitions = (factor: number) => `
      create function gross(int, int default ${factor}) returns int language sql immutable as 'select $1 * $2';
      create table price (id int primary key, body text, gross int generated always as (gross(id)) stored,
                          words tsvector generated always as (to_tsvector('english', trim(body))) stored);`;
    const move = await moveOf({
      setup: `${definitions(2)} insert into price values (1, 'added'); create or replace function gross(int, int default 3) returns int language sql immutable as 'select $1 * $2'`,
      targetSetup: `set role owner; ${definitions(4)}`,
      plan: { schema: "existing" },
    });
    const { error } = await move.fails("run --yes", 4, "The source keeps the old values");
    await move.source.run(/update .*;/.exec(error)![0]);
    await move.fails(
      "run --yes",
      4,
      "column gross of public.price differs, since what computes it is defined differently",
    );
    await move.target.run(
      "create or replace function gross(int, int default 3) returns int language sql immutable as 'select $1 * $2'",
    );
    await move.rcdml("bulk-copy --redo public.price", "run --yes");
    expect(await move.target.run("select gross, words::text from price")).toEqual([[3, "'add':1"]]);
  });

  test("a value that comes from a setting which the target lacks is no recomputation", async () => {
    const move = await moveOf({
      setup: `reset role; alter database :db set app.pepper = 'x'; set app.pepper = 'x'; set role owner;
        create function peppered(int) returns text language sql immutable as $$ select $1 || current_setting('app.pepper', true) $$;
        create table secret (id int primary key, hash text generated always as (peppered(id)) stored); insert into secret values (1)`,
    });
    await move.fails("run --yes", 4, "column hash of public.secret differs");
  });

  test("a text search configuration that the target has in another form is no recomputation", async () => {
    const definitions = (copied: string) => `
      create text search configuration own (copy = ${copied});
      create table page (body text, words tsvector generated always as (to_tsvector('own', body)) stored);`;
    const move = await moveOf({
      setup: `${definitions("english")} insert into page values ('the cats')`,
      targetSetup: `set role owner; ${definitions("simple")}`,
      plan: { schema: "existing" },
    });
    await move.fails(
      "run --yes",
      4,
      "column words of public.page differs, since what computes it is defined differently",
    );
  });

  test.each(["LATIN1", "SQL_ASCII"])("bodies and stems are tried in %s too", async (encoding) => {
    const move = await moveOf({
      options: `encoding ${encoding}`,
      targetOptions: `encoding ${encoding}`,
      setup: `create function arranged(n int) returns numeric language sql as 'select !! n::int8';
        do $$ begin execute format('create function size() returns text language sql as %L', 'select 1 -- ' || convert_from(decode('f6df', 'hex'), '${encoding}')); end $$;
        create table note as select 'added kitabi adim'::text as body, to_tsvector('english', 'added') as words`,
    });
    const found = await findings(move);
    expect([found.blockers, found.problem("untried")]).toEqual([["function-bodies"], ""]);
    expect(found.problem("stored-stems")).toMatch("holds stems");
  });

  test("a target that the operator defines is looked at as it will be", async () => {
    const definitions = `create table system_user (id int primary key); revoke all on system_user from owner; grant select, insert, update, delete, truncate, trigger on system_user to owner;
      set check_function_bodies = off; ${plpgsql("is_low(n int)", "begin return n < 5and n >= 0; end", "bool")}`;
    const move = await moveOf({
      roles: role("deployer", "login createrole"),
      setup: `${definitions} grant select on system_user to deployer`,
      plan: { schema: { file: "schema.sql" } },
    });
    writeFileSync(join(move.folder, "schema.sql"), definitions.replaceAll("system_user", '"system_user"'));
    const found = await findings(move);
    expect(found.blockers).toEqual(["function-bodies"]);
    expect(found.problem("role-admins")).toMatch(/: deployer\.$/);
    expect(found.sql("maintain")).toEqual(['grant maintain on public."system_user" to owner;']);
    expect(found.sql("public-schema")).toEqual(["grant create on schema public to deployer;"]);

    move.setPlan({ accept: "function-bodies" });
    await move.rcdml("run --until bulk-copy");
    await move.source.run("create index by_id on system_user (id desc)");
    await move.rcdml("run --yes");
    expect(await move.target.count("pg_indexes where indexname = 'by_id'")).toBe(1);
  });

  test("MD5 passwords and stored transaction ids block, until the printed fixes are made", async () => {
    const move = await moveOf({
      user: "postgres",
      roles: role("web_md5", "login noinherit") + role("clerk"),
      setup: `
        alter role web_md5 password 'pw';
        create domain position_in_log as xid8;
        create table outbox (tx int8 default txid_current()); create table reader (seen position_in_log); grant all on outbox to clerk; grant clerk to web_md5`,
    });
    const { server } = move.target;
    await move.source.run(
      `do $$ begin while txid_current() < ${await move.target.value("select txid_current()")} + 1000 loop commit; end loop; end $$`,
      "insert into outbox default values",
    );
    await move.target.run(
      `alter role web_md5 password '${await move.source.value("select rolpassword from pg_authid where rolname = 'web_md5'")}'`,
    );
    writeFileSync(
      join(server.data, "pg_hba.conf"),
      "host all web_md5 127.0.0.1/32 scram-sha-256\nhost all all 127.0.0.1/32 trust\n",
    );
    const found = await findings(move);
    expect(found.blockers).toEqual(["md5-passwords", "stored-transaction-ids"]);
    expect(found.problem("stored-transaction-ids")).toMatch(
      /by public.reader.seen, default value for column tx of table public.outbox\.$/,
    );

    await move.target.run("alter role web_md5 password 'pw'");
    await server.stop();
    const epoch = /--epoch=\d+/.exec(JSON.stringify(found.all))![0];
    execFileSync(join(server.programs, "pg_resetwal"), [epoch, server.data], {
      ...serverAccount(),
      cwd: server.folder,
    });
    await server.start();
    await move.rcdml("run --yes");
    expect(await move.target.value("select txid_current() > tx from outbox")).toBe(true);
    await move.source.run("alter role web_md5 password null");
  });

  test("what version 19 changes is found on a source that has it", async () => {
    const move = await moveOf({
      setup: `${plpgsql("listed()", "begin return json_array(select 1); end").replace("create", "set check_function_bodies = off; create")}
        alter function listed set standard_conforming_strings = off`,
    });
    const [source, target] = (["source", "target"] as const).map(
      (side) => new Server(side, resolveAddress(move[side].url(), side, {}), 30_000),
    );
    try {
      const sides = {
        source: await source!.connect("test"),
        target: await target!.connect("test"),
        servers: { source: source!, target: target! },
      };
      const selection = { schema: "clone", tables: { include: [], exclude: [] }, plugin: "pgoutput" } as const;
      const scene = new Scene(sides, {
        selection,
        behind: [],
        reshaped: [],
        isManaged: false,
        isRehearsal: false,
        isWhole: true,
      } as never);
      Object.defineProperty(scene, "versions", { value: [18, 19] });
      const found = await findChanges(
        scene,
        KINDS.filter(({ needs }) => !needs),
      );
      expect(
        found.filter(({ problem }) => render(problem).includes("public.listed()")).map(({ code }) => code),
      ).toEqual(["changed-functions", "string-escapes"]);
    } finally {
      [source, target].forEach((server) => server!.close());
    }
  });

  test("the newest pg_dump that is no newer than the target is taken", async () => {
    const { PATH } = process.env;
    process.env.PATH = ([13, 16, 18, 17] as const).map(programsOf).join(":");
    try {
      const majorFor = async (wanted: number, upTo?: number) => (await findPgDump(wanted, upTo))?.major;
      expect([await majorFor(14, 17), await majorFor(14, 13), await majorFor(14), await majorFor(18, 13)]).toEqual([
        17, 16, 16, 18,
      ]);
    } finally {
      process.env.PATH = PATH;
    }
  });
});
