import { execFileSync } from "node:child_process";
import { existsSync } from "node:fs";
import { describe, expect, test } from "vitest";
import { bank, Teller } from "../../support/bank.js";
import { copyFiles, loneSource, promote, restarted, restoreDump, upgraded } from "../../support/copies.js";
import { Database } from "../../support/database.js";
import { isInstalled } from "../../support/installed.js";
import { needing, pgDumpFor } from "../../support/tools.js";

const SMALL =
  "create table item (id int primary key, name text); insert into item select n, 'item' from generate_series(1, 100) n;";
const WAYS = {
  "a promoted standby": async (source: Database) =>
    restarted(await promote(await copyFiles(source, { standby: true }))),
  "a disk's snapshot": (source: Database) => copyFiles(source),
  "a restarted snapshot": async (source: Database) => restarted(await copyFiles(source)),
  "a restored dump": (source: Database) => restoreDump(source),
};

describe.each(Object.entries(WAYS))("%s", (way, make) => {
  test("is adopted under writes, goes live and is rolled back", async () => {
    const quiet =
      "create table quiet as select generate_series(1, 100) as n; create unlogged table cache as select 1 as n;";
    const move = await loneSource(`${bank()} ${quiet} select lo_from_bytea(0, 'old');`, { plan: { rollback: true } });
    const teller = new Teller(move.source);
    await move.rcdml("reserve");
    await teller.served();
    const copy = move.aimAt(await make(move.source));
    await move.source.run("insert into cache values (2); select lo_from_bytea(0, 'new')");
    await teller.served();
    await move.rcdml("check");
    const { said } = await move.rcdml("adopt");
    expect(/Comparing whole.*: (.*)\./.exec(said)?.[1]).toBe(/restarted|dump/.test(way) ? "public.visit" : undefined);
    expect(await copy.count("pg_replication_slots")).toBe(0);

    await move.source.run("alter table entry add note text default 'none'", "truncate quiet");
    const outcome = await move.rcdml("run --yes --no-verify");
    expect(outcome.said).not.toMatch(/opying again|and copied again/);
    await teller.expectServed(move);
    await move.expectEqual();
    await copy.run("truncate visit; update account set balance = 0 where code < 10");
    await move.rcdml("rollback --yes");
    await move.expectEqual();
    await move.rcdml("cleanup --unseal --yes");
    expect([await move.source.traces(), await copy.traces()]).toEqual([[], []]);
    expect(copy.schema()).toBe(move.source.schema());
  });

  test("gets the deploys that came before it was made, and those that came after", async () => {
    const tables = ["early", "late", "gone", "rewritten", "emptied", "untouched"].map(
      (name) => `
        create table ${name} (id int primary key, kind varchar(9) check (kind in ('a', 'b')), n int);
        insert into ${name} select n, 'a', n from generate_series(1, 50) n;`,
    );
    const move = await loneSource(
      `${tables.join("")} create view recent as select id from late; create function f() returns int return 1`,
    );
    const { source } = move;
    await move.rcdml("reserve");
    await source.run(
      "update early set n = 0 where id = 1; update late set n = 0 where id = 1",
      "alter table early add more int default 7; create table born (n int); insert into born values (1)",
    );
    const copy = move.aimAt(await make(source));
    const file = await copy.value("select pg_relation_filenode('untouched')");
    await source.run(
      "alter table late add more int default 8; drop table gone; create table newest as select 1 as n",
      "alter table rewritten alter n type int using n + 1; create index on untouched (n)",
      "create or replace function f() returns int return 2; truncate emptied; insert into emptied values (1, 'b', 1)",
      "update early set n = 1 where id = 2; insert into born values (2); delete from untouched where id = 3",
    );
    await move.rcdml("adopt");
    await move.expectEqual();
    expect(await copy.value("select pg_relation_filenode('untouched')")).toBe(file);
    // A check with IN is printed in another way once it has been through a dump.
    move.cloned = false;
    await move.finish({ schemas: true });
    expect(await copy.run("select f(), to_regclass('gone'), to_regclass('untouched_n_idx')::text")).toEqual([
      [2, null, "untouched_n_idx"],
    ]);
  });
});

test("a copy that was a primary before its promotion loses no row of a table with no key", async () => {
  const move = await loneSource("create table log (n int)");
  await move.rcdml("reserve");
  await move.source.run("insert into log values (1)");
  const first = await copyFiles(move.source);
  await move.source.run("insert into log values (2)");
  await first.run("select pg_switch_wal(); checkpoint; select pg_switch_wal()");
  move.aimAt(await promote(await copyFiles(first, { standby: true })));
  await move.rcdml("adopt", "run --yes --no-verify");
  expect(await move.target.run("select n from log order by n")).toEqual([[1], [2]]);
});

test("what is no copy since reserve is refused and left alone, and so is the source in the target's place", async () => {
  const move = await loneSource(SMALL);
  const { source } = move;
  const old = move.aimAt(await copyFiles(source));
  await move.fails("adopt", 3, "The source is not reserved");
  await move.rcdml("reserve", "reserve");
  await move.fails("adopt", 3, "older than rcdml reserve");
  await move.fails("run --yes", 3, "rcdml adopt");
  expect(await old.traces()).toEqual([]);

  const other = await loneSource(SMALL, { plan: { name: "rcdml_other" } });
  await other.rcdml("reserve");
  move.aimAt(await copyFiles(other.source));
  await move.fails("adopt", 3, "a copy of another database");

  const copy = move.aimAt(await copyFiles(source));
  await restarted(source);
  for (const verb of ["adopt", "abort"])
    await move.fails([verb, "--yes", "--source", copy.url(), "--target", source.url()], 3, "swapped");
  await move.fails(["adopt", "--source", copy.url(), "--target", old.url()], 3, "This source may be a copy");
  await move.fails(["reserve", "--source", copy.url()], 3, "and not a copy of it?");
  expect(await source.attempt("delete from item where id = 1")).toBe("ok");

  const second = await copyFiles(source);
  await move.rcdml("adopt", "adopt");
  await move.fails(["merge", "--source", copy.url(), "--target", source.url()], 3, "swapped");
  await move.fails(["adopt", "--target", second.url()], 3, "knows nothing of");
  await move.fails("reserve", 3, "in a migration already");
  expect(await move.json("abort --yes --drop-copy")).toEqual({ aborted: true, targetReached: true, adopted: true });
  expect([await source.traces(), await copy.traces(), await copy.count("item")]).toEqual([[], [], 99]);
});

test("status and abort need only the source, and tell of its WAL", async () => {
  const move = await loneSource("create table log (n int)");
  const before = move.source.schema();
  move.setPlan({ target: "${COPY_URL}" });
  await move.rcdml("reserve");
  await move.source.run("insert into log select generate_series(1, 50000)");
  const status = await move.json("status");
  expect(status).toMatchObject({
    reserved: true,
    next: "rcdml adopt",
    blockers: [],
    warnings: [{ code: "slot-unread" }],
  });
  expect(status.slot.retainedBytes).toBeGreaterThan(1e6);
  const absent = ["--target", move.source.server.url("not_yet")];
  expect((await move.rcdml(["status", ...absent])).said).toMatch(/keeps its WAL until a copy is adopted: [\d.]+ MB/);

  const early = await copyFiles(move.source);
  await move.source.run("select pg_drop_replication_slot(slot_name) from pg_replication_slots");
  await move.fails("status --check", 3, "Run rcdml reserve, and then make a new copy");
  await move.rcdml("reserve");
  await move.fails(["adopt", "--target", early.url()], 3, "older than rcdml reserve");
  expect((await move.rcdml(["abort", "--yes", ...absent])).said).toMatch(/no longer keeps .* of WAL/);
  expect([await move.source.traces(), move.source.schema()]).toEqual([[], before]);
  expect(await move.json("abort --yes")).toMatchObject({ aborted: false });
});

test("a kill at any step of reserve and adopt loses nothing, without a superuser", async () => {
  const move = await loneSource(bank(500), { user: "app" });
  const teller = new Teller(move.source, 500);
  for (const step of ["replicate.publish", "replicate.slot", "reserve.record"])
    await (await move.hold("reserve", step)).kill();
  expect((await move.json("status")).next).toBe("rcdml reserve");
  await move.rcdml("reserve");
  await teller.served();
  move.aimAt(await restarted(await copyFiles(move.source)));
  const steps =
    "adopt.inherited replicate.state bulk-copy.plan bulk-copy.rows adopt.keys verify.compare bulk-copy.constraints";
  for (const step of steps.split(" ")) {
    await (await move.hold("adopt", step)).kill();
    expect(await move.json("status")).toMatchObject({ next: "rcdml adopt", blockers: [] });
  }
  await move.rcdml("run --yes");
  await teller.expectServed(move);
  await move.finish({ schemas: true });
});

test("a deploy in the middle of adopt is followed", async () => {
  const move = await loneSource(bank(500));
  const teller = new Teller(move.source, 500);
  await move.rcdml("reserve");
  await teller.served();
  move.aimAt(await copyFiles(move.source));
  const adopt = await move.hold("adopt", "adopt.keys");
  await move.source.run("alter table entry add note text default 'none'", "create index on account (balance)");
  await teller.served();
  expect((await adopt.release()).error).toBe("");
  await move.rcdml("run --yes");
  await teller.expectServed(move);
  await move.finish({ schemas: true });
});

test("a dump that lacks owners, grants, comments and an index is given them", async () => {
  const move = await loneSource(
    `${SMALL} create role reader; grant select on item to reader; alter table item owner to reader; create index named on item (name)`,
  );
  await move.rcdml("reserve");
  const copy = move.aimAt(
    await restoreDump(move.source, { roles: "create role reader", flags: ["--no-acl", "--no-owner", "--no-comments"] }),
  );
  await copy.run("drop index named");
  await move.rcdml("adopt");
  expect(await copy.count("pg_stats where tablename = 'item'")).toBe(2);
  await move.finish({ schemas: true });
});

test("what the source had only while the copy was made is taken off the copy", async () => {
  const move = await loneSource(`${SMALL} create role reader;
    create table log (n int primary key) partition by range (n);
    create function rate() returns int language sql as 'select 1'`);
  const { source } = move;
  await move.rcdml("reserve");
  await source.run(`
    create table brief partition of log for values from (0) to (9); insert into log values (5);
    grant select on item to reader; create unique index once on item ((name || id)); create table alone (n int);
    create or replace function rate() returns int language sql as 'select 2'`);
  const copy = move.aimAt(await copyFiles(source));
  await source.run(`
    drop table brief, alone; revoke select on item from reader; drop index once; update item set name = repeat('1', 2 - length(id::text)) where id in (1, 11);
    create or replace function rate() returns int language sql as 'select 1'`);
  expect((await move.rcdml("adopt")).said).toMatch("and keeps it: table public.alone.");
  await copy.run("drop table alone");
  await move.rcdml("run --yes");
  await move.finish({ schemas: true });
});

test("a consumer's slot that came with the files is no obstacle, and is made anew at the cutover", async () => {
  const move = await loneSource(SMALL);
  move.setPlan({ consumers: [{ slot: "audit" }] });
  await move.source.run("select pg_create_logical_replication_slot('audit', 'test_decoding')");
  await move.rcdml("reserve");
  await move.source.run("update item set name = 'early' where id = 1");
  const copy = move.aimAt(await copyFiles(move.source));
  await move.rcdml("adopt", "run --yes");
  await copy.run("update item set name = 'late' where id = 1");
  const changes = await copy.run(
    "select data from pg_logical_slot_get_changes('audit', null, null) where data ~ 'public.item'",
  );
  expect(changes).toEqual([[expect.stringContaining("late")]]);
});

const hasCron = existsSync("/usr/share/postgresql/15/extension/pg_cron.control");
needing("postgresql-15-cron", hasCron)("what would run twice is stopped, and what it wrote is undone", async () => {
  const settings = { shared_preload_libraries: "pg_cron", "cron.database_name": "app" };
  const audit = `
    create table audit (tag text);
    create function note() returns event_trigger language plpgsql as 'begin insert into public.audit values (tg_tag); end';
    create event trigger noting on ddl_command_end execute function note();`;
  const jobs = `
    create extension pg_cron; select cron.schedule('billing', '0 3 1 1 *', 'select 1');
    select cron.schedule_in_database('elsewhere', '0 3 1 1 *', 'select 2', 'postgres');`;
  const move = await loneSource(`${SMALL} create table rate (id int primary key); ${jobs} ${audit}`, { settings });
  const { source } = move;
  const { source: upstream } = await loneSource(
    "create table rate (id int primary key); create publication rates for all tables",
  );
  const neighbour = new Database(source.server, "postgres");
  await neighbour.run("create table rate (id int primary key)");
  for (const each of [source, neighbour])
    await each.run(
      `create subscription feed connection '${upstream.url()}' publication rates with (slot_name = ${each.name})`,
    );
  await source.run("select pg_create_logical_replication_slot('warehouse', 'pgoutput')");
  await move.rcdml("reserve");
  const copy = move.aimAt(await copyFiles(source));
  await expect.poll(() => copy.count("pg_stat_activity where application_name = 'pg_cron scheduler'")).toBe(1);
  await copy.run("update item set name = 'by a job' where id = 5", "select pg_stat_force_next_flush()");

  expect((await move.rcdml("adopt")).said).toMatch("Something has written to public.item on the copy");
  const running = `select array[(select count(*) from pg_subscription where subenabled), (select count(*) from cron.job where active),
                               (select count(*) from pg_event_trigger where evtname = 'noting' and evtenabled <> 'D')]::text`;
  expect([await source.value(running), await copy.value(running)]).toEqual(["{2,2,1}", "{0,0,0}"]);
  expect(await copy.count("pg_replication_slots")).toBe(0);
  await move.fails("run --yes", 3, "alter subscription feed disable");
  await source.run("alter subscription feed disable");
  await move.rcdml("run --yes");
  expect([await source.value(running), await copy.value(running)]).toEqual(["{1,1,1}", "{0,1,1}"]);
  expect(await copy.count("cron.job where active and nodeport = inet_server_port()")).toBe(1);
  for (const table of ["item", "audit"])
    expect(await copy.run(`table ${table} order by 1`)).toEqual(await source.run(`table ${table} order by 1`));
});

describe.runIf(isInstalled(13) && isInstalled(18))("from 13 to 18", () => {
  const SORTED = `
    create table word (id serial primary key, word text unique, plain text);
    create index plain on word (plain); create index stems on word using gin (to_tsvector('english', plain));
    insert into word (word, plain) select md5(n::text), 'added' from generate_series(1, 300) n;
    create table kind (kind varchar(5) check (kind in ('a', 'b'))); create view words as select word from word;`;
  const files = (database: Database) =>
    database.run(
      "select array(select pg_relation_filenode(name) from unnest('{word_word_key,plain,stems,account}'::text[]) name)",
    );

  test.each(["before", "after"])("with pg_upgrade %s adopt, under writes", async (when) => {
    const move = await loneSource(bank() + SORTED, { version: 13, plan: { rollback: true } });
    move.env.PG_DUMP = move.source.pgDump = pgDumpFor(18);
    const teller = new Teller(move.source);
    await move.rcdml("reserve");
    await teller.served();
    const old = move.aimAt(await promote(await copyFiles(move.source, { standby: true })));
    if (when === "after") await move.rcdml("adopt", "verify");
    const copy = move.aimAt(await upgraded(old, 18));
    copy.pgDump = pgDumpFor(18);
    await copy.run("delete from pg_statistic where starelid = 'entry'::regclass");
    const [[before]] = await files(copy);

    await move.rcdml(when === "after" ? "merge" : "adopt");
    const [[after]] = await files(copy);
    expect(after.map((file, at) => file !== before[at])).toEqual([false, false, true, false]);
    expect(await copy.count("pg_stats where tablename = 'entry'")).toBe(3);
    expect((await move.json("status")).verified).toBe(false);
    await move.source.run("alter table word add more int; create index on word (more)");
    expect((await move.rcdml("cutover --yes")).said).not.toMatch(/someone has altered|opying again|since the copy/);
    await teller.expectServed(move);
    await move.expectEqual();
    expect(await copy.count("word where to_tsvector('english', plain) @@ to_tsquery('english', 'added')")).toBe(300);
    await copy.run("insert into word (word) values ('new')");
    await move.rcdml("rollback --yes");
    await move.expectEqual();
    await move.rcdml("cleanup --unseal --yes");
    // These two are printed in another way, and only 18 has names for NOT NULL.
    const comparable = (database: Database) =>
      database.schema("--exclude-table=words", "--exclude-table=kind").replace(/ CONSTRAINT \w+_not_null/g, "");
    expect(comparable(copy)).toBe(comparable(move.source));
  });

  test("with a dump", async () => {
    const move = await loneSource(bank() + SORTED, { version: 13 });
    const teller = new Teller(move.source);
    await move.rcdml("reserve");
    move.aimAt(await restoreDump(move.source, { version: 18 }));
    move.env.PG_DUMP = pgDumpFor(18);
    await teller.served();
    expect((await move.rcdml("adopt")).said).not.toMatch(/Rebuilt|opying again/);
    await move.rcdml("run --yes");
    await teller.expectServed(move);
    await move.expectEqual();
  });
});

test("an index is rebuilt if the copy's server has another version of its collation, or named if it is not ours", async () => {
  const setup = `
    create collation polite (provider = icu, locale = 'en');
    create table word (id int primary key, word text collate polite unique); insert into word values (1, 'a');`;
  const move = await loneSource(setup, { user: "app", plan: { tables: { exclude: ["theirs"] } } });
  await move.source.run("create table theirs (word text collate polite unique)");
  await move.rcdml("reserve");
  const copy = move.aimAt(await copyFiles(move.source));
  const files = "select array[pg_relation_filenode('word_pkey'), pg_relation_filenode('word_word_key')]";
  const outdate = "update pg_collation set collversion = '1.0' where collname = 'polite'";
  const [key, words] = await copy.value(files);
  await copy.run(outdate);
  expect((await move.rcdml("adopt")).said).toMatch(
    /Rebuilt.*: public.word_word_key.\n.*reindex index public.theirs_word_key;/,
  );
  const [sameKey, rebuilt] = await copy.value(files);
  expect([sameKey === key, rebuilt === words]).toEqual([true, false]);

  await (await restarted(copy)).run("drop table theirs");
  await move.rcdml("merge");
  expect(await copy.value("select collversion from pg_collation where collname = 'polite'")).not.toBe("1.0");
  await move.rcdml("run --yes");
});

describe("a rehearsal", () => {
  test("waits for the copy, adopts it, and leaves the source as it was", async () => {
    const move = await loneSource(SMALL);
    const { server } = move.source;
    move.aimAt(new Database(server, "copy"));
    const rehearsal = move.start("rehearse --adopt");
    await rehearsal.logged(/Make a copy now/);
    await new Database(server, "postgres").run("create database made");
    const script = `"${server.programs}/pg_dump" ${move.source.url()} | "${server.programs}/psql" -q ${server.url("made")}`;
    execFileSync("sh", ["-c", script]);
    await new Database(server, "postgres").run("alter database made rename to copy");
    expect(await rehearsal.ended).toMatchObject({ code: 0, stdout: expect.stringContaining("Next: rcdml reserve") });
    expect([await move.source.traces(), await move.target.traces()]).toEqual([[], []]);
    const page = (await move.rcdml("rundoc --adopt")).stdout;
    expect([...page.matchAll(/^rcdml (.*)/gm)].slice(0, 4).map(([, words]) => words)).toEqual([
      "reserve",
      "check",
      "adopt",
      "verify",
    ]);
    expect(page).toMatch(/### 3\. Adopt[^#]*\(rehearsal/);
  });

  test("has a command make it, and removes itself if that fails", async () => {
    const move = await loneSource(SMALL);
    const { server } = move.source;
    move.aimAt(new Database(server, "copy"));
    await move.fails(["rehearse", "--adopt", "echo no room; exit 9"], 1, "--adopt failed (exit 9): no room");
    expect(await move.source.traces()).toEqual([]);
    const script = `PATH="${server.programs}:$PATH"; psql ${server.url()} -c "create database $RCDML_DATABASE" && pg_dump "$RCDML_SOURCE" | psql -q "$RCDML_TARGET"`;
    await move.rcdml(["rehearse", "--adopt", script]);
    expect(await move.source.traces()).toEqual([]);
  });
});
