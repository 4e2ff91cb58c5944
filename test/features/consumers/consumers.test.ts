import { readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, onTestFinished, test } from "vitest";
import type { Database } from "../../support/database.js";
import { isInstalled } from "../../support/installed.js";
import { Move, stage, startServer, useServers } from "../../support/move.js";
import { ALL, slow } from "../../support/sample.js";
import { pgDumpFor } from "../../support/tools.js";
import {
  ALL_TABLES,
  EVENT,
  idsIn,
  idsOf,
  insert,
  LIST,
  raiseAbove,
  slotsOf,
  upTo,
  useSubscriber,
} from "./downstream.js";

const AUDIT = "select pg_create_logical_replication_slot('audit', 'test_decoding')";

async function readAudit(database: Database) {
  return idsIn((await database.run("select data from pg_logical_slot_get_changes('audit', null, null)")).join("\n"));
}

function publicationsOf(database: Database) {
  return database.run(`
    select pubname, to_jsonb(p) - '{oid,pubowner,pubgencols}'::text[], pubowner::regrole::text, obj_description(p.oid, 'pg_publication'),
           array(select t::text from pg_publication_tables t where t.pubname = p.pubname order by 1)
    from pg_publication p where pubname !~ '^rcdml' order by 1`);
}

describe("on one version", () => {
  const moveOf = useServers();
  const subscribe = useSubscriber();

  test("a subscriber of all tables follows to a target whose WAL is behind, and keeps its password to itself", async () => {
    const move = await moveOf({ setup: `${ALL_TABLES}; comment on publication feed is 'for reports'` });
    const { source, target } = move;
    await raiseAbove(source, target);
    const rest = String.raw`user=postgres password='hunter 2\'s' connect_timeout=7`;
    const conninfo = `hostaddr=127.0.0.1 port=${source.server.port} dbname=${source.name} ${rest}`;
    const reports = await subscribe(move, { conninfo });
    await insert(source, 1, 10);
    const unlisted = (await move.json("check")).warnings.find(
      ({ code }: { code: string }) => code === "consumer-unlisted",
    );
    expect(unlisted.fix).toContain("- { slot: feed }");

    move.setPlan({ consumers: [{ slot: "feed", subscriber: reports.url() }] });
    const log = () => readFileSync(join(reports.server.folder, "log"), "utf8");
    const logged = log().length;
    const { said } = await move.rcdml("run --yes");
    await insert(target, 11, 20);
    await expect.poll(() => idsOf(reports)).toEqual(upTo(20));
    expect(await reports.value("select subconninfo from pg_subscription")).toBe(
      `host=127.0.0.1 port=${target.server.port} dbname=${target.name} ${rest}`,
    );
    const state = await target.value("select selection::text from rcdml.migration");
    expect([said, state, log().slice(logged)].join()).not.toContain("hunter");
    expect((await move.json("status")).consumers).toMatchObject([{ slot: "feed", by: "subscriber", state: "done" }]);

    await move.rcdml("cleanup --yes");
    expect(await publicationsOf(target)).toEqual(await publicationsOf(source));
    await insert(target, 21, 30);
    await expect.poll(() => idsOf(reports)).toEqual(upTo(30));
  });

  slow(test)("a second migration leaves the publications of the first one's consumers whole", async () => {
    const move = await moveOf({
      setup: `${LIST}; create table mail (id int primary key); create publication post for table mail`,
      plan: { name: "events", tables: { include: "event" }, consumers: [{ slot: "audit" }] },
    });
    const { source, target } = move;
    const mails = new Move(source, target);
    onTestFinished(() => mails.close());
    mails.setPlan({ name: "mails", tables: { include: "mail" }, consumers: [{ slot: "post" }] });
    await source.run(AUDIT, "select pg_create_logical_replication_slot('post', 'pgoutput')");
    await mails.rcdml("run --yes --until downtime");
    await move.rcdml("run --yes");
    await target.run("create table more (id int primary key); alter publication feed add table more");
    const published = () =>
      target.run("select pubname::text, tablename::text from pg_publication_tables where pubname = 'feed' order by 2");
    const before = await published();
    expect(before).toHaveLength(2);
    expect((await mails.rcdml("abort --yes")).said).toMatch("drop only what was copied");
    expect(await published()).toEqual(before);

    await target.run("drop table mail; create publication everything for all tables");
    await mails.fails("run --yes", 3, "everything is FOR ALL TABLES, and the target has readers (audit)");
    await target.run("drop publication everything");
    await mails.rcdml("run --yes");
    expect(await published()).toEqual(before);
  });

  slow(test)("a rollback does not take a table out of the source's publication by making it anew", async () => {
    const move = await moveOf({
      setup: "create table event (id int primary key, x int); create publication feed for table event (id, x)",
      plan: { rollback: true },
    });
    await move.source.run(AUDIT);
    await move.rcdml("run --yes");
    await move.target.run("alter table event drop x");
    await move.fails("rollback --yes", 3, "public.event in the publication feed");
    await move.source.run("alter publication feed set table event (id)");
    await move.rcdml("rollback --yes");
    expect(await move.source.count("pg_publication_tables where pubname = 'feed'")).toBe(1);
  });

  slow(test)(
    "publications keep their lists, filters, options and owners, also after a deploy and in the freeze",
    async () => {
      const move = await moveOf({
        roles: "create role publisher",
        setup: `
        ${LIST}; create table "Odd one" (id int primary key, "a b" text, secret text); create table behind (id int);
        create table part (id int primary key) partition by range (id); create table part_1 partition of part default;
        create schema shop; create table shop.item (id int primary key); create table heir () inherits (event);
        create publication "Some" for table "Odd one" (id, "a b") where (id > 5 and "a b" <> 'it''s'), part, behind
          with (publish = 'insert, truncate', publish_via_partition_root);
        create publication shop for tables in schema shop; create publication empty; create publication silent with (publish = '');
        alter publication feed owner to publisher`,
        plan: { consumers: [{ slot: "audit" }], tables: { exclude: "behind" } },
      });
      const { source, target } = move;
      await source.run(AUDIT);
      await move.rcdml("run --until bulk-copy");
      await source.run("create table added (id int primary key); alter publication feed add table added");
      expect((await move.rcdml("check")).said).toMatch("publication Some has tables that do not move: public.behind");
      await move.rcdml("run --yes --until merge");
      await source.run(
        `alter publication feed add table shop.item; alter publication "Some" drop table behind; drop publication empty`,
      );
      await move.rcdml("go-live", "cleanup --yes");
      expect(await publicationsOf(target)).toEqual(await publicationsOf(source));
    },
  );

  slow(test)("a subscriber that is disabled, syncing or down holds up only its own handover", async () => {
    const move = await moveOf({
      setup: `${LIST}; create table late (id int primary key); insert into late values (1)`,
    });
    const { source, target } = move;
    const reports = await subscribe(move, {
      tables: "create table event (id int); create table late (id int check (id > 1))",
    });
    await source.run("alter publication feed add table late");
    await reports.run("alter subscription feed refresh publication", "alter subscription feed disable");
    await insert(source, 1, 10);
    move.setPlan({ consumers: [{ slot: "feed", subscriber: reports.url() }], wait: { consumers: "1ms" } });
    await move.fails(
      "run --yes",
      3,
      /point the application at the target now\.\nWaiting for the consumers/,
      "feed is disabled",
    );
    await insert(target, 11, 20);
    expect(await move.json("status")).toMatchObject({ next: "rcdml go-live", consumers: [{ state: "waiting" }] });
    await move.fails("cleanup --yes", 3, "feed has not been handed over");

    await reports.run("alter subscription feed enable");
    await expect.poll(async () => (await move.attempt("go-live")).error).toContain("first copy of public.late");
    await reports.server.stop();
    await move.fails("go-live", 3, "Cannot connect to the subscriber");
    move.setPlan({ wait: { consumers: "1m" } });
    const stopped = move.start("go-live");
    await stopped.logged(/handover\.wait/);
    expect((await stopped.kill("SIGINT")).code).toBe(130);

    const waiting = move.start("run");
    await waiting.logged(/handover\.wait/);
    await reports.server.start();
    await reports.run("alter table late drop constraint late_id_check");
    expect((await waiting.ended).code).toBe(0);
    await expect.poll(() => idsOf(reports)).toEqual(upTo(20));
    expect(await idsOf(reports, "late")).toEqual([1]);
  });

  slow(test)(
    "a freeze that ends without Go Live leaves no slot, and a crash does not set the next one back",
    async () => {
      const move = await moveOf({ setup: EVENT, plan: { consumers: [{ slot: "audit" }] } });
      const { source, target } = move;
      await source.run(AUDIT);
      await insert(source, 1, 10);
      await move.rcdml("run --yes --until merge");
      expect(await slotsOf(target)).toEqual(["audit"]);
      await source.run("select setval('rcdml.deadline', 0)");
      await insert(source, 11, 20);
      // The state remembers the consumers.
      move.setPlan({ consumers: undefined });
      await move.rcdml("merge");
      expect(await slotsOf(target)).toEqual([]);

      const cutover = await move.hold("run --yes", "downtime.freeze");
      await insert(source, 21, 30);
      expect((await cutover.release()).said).toContain("The slot audit is ready on the target");
      await insert(target, 31, 40);
      await target.server.crash();
      await target.server.start();
      await move.rcdml("go-live", "cleanup --yes");
      expect([...(await readAudit(source)), ...(await readAudit(target))]).toEqual(upTo(40));
    },
  );

  slow(test)("nothing is merged into the old source while a consumer may still read from it", async () => {
    const move = await moveOf({ setup: EVENT, plan: { rollback: true, consumers: [{ slot: "audit" }] } });
    const { source, target } = move;
    await source.run(AUDIT);
    await insert(source, 1, 10);
    await move.rcdml("run --yes");
    await insert(target, 11, 20);
    await move.fails("verify", 3, "would get those changes twice");
    const follower = move.start("merge --follow");
    await follower.logged(/Waiting\. The old source/);
    expect(await readAudit(source)).toEqual(upTo(10));
    await expect.poll(() => idsOf(source)).toEqual(upTo(20));
    expect(await slotsOf(source)).toEqual([]);
    await move.rcdml("rollback --yes");
    await insert(source, 21, 30);
    expect([...(await readAudit(target)), ...(await readAudit(source))]).toEqual(upTo(30).slice(10));
  });

  slow(test)("a rollback leaves a consumer that has not been handed over on the source, with every row", async () => {
    const move = await moveOf({ setup: ALL_TABLES });
    const { source, target } = move;
    const reports = await subscribe(move);
    await reports.run("alter subscription feed disable");
    await insert(source, 1, 10);
    move.setPlan({
      rollback: true,
      consumers: [{ slot: "feed", subscriber: reports.url() }],
      wait: { consumers: "1ms" },
    });
    await move.fails("run --yes", 3);
    await insert(target, 11, 20);
    await (await move.hold("rollback --yes", "downtime.guard")).kill();
    await move.fails("cleanup --yes", 3, "kept the consumer feed on the source");
    await move.rcdml("rollback --yes", "cleanup --yes");
    await insert(source, 21, 30);
    await reports.run("alter subscription feed enable");
    await expect.poll(() => idsOf(reports)).toEqual(upTo(30));
    expect(await slotsOf(target)).toEqual([]);
  });

  slow(test)(
    "a transaction that is open while a publication is narrowed or widened still reaches the subscriber",
    async () => {
      // In one schema, the server would find the answer for the second table in its cache.
      const other = "create schema apart; create table apart.other (id int primary key)";
      const move = await moveOf({ setup: `${ALL_TABLES}; ${other}` });
      const { source, target } = move;
      const reports = await subscribe(move, { tables: `${EVENT}; ${other}` });
      move.setPlan({ rollback: true, consumers: [{ slot: "feed", subscriber: reports.url() }] });
      const cutover = await move.hold("run --yes", "downtime.way-back");
      const open = await source.session();
      await open.query("begin; insert into event values (1)");
      const ended = cutover.release();
      const waitsOrHasNarrowed = `
      select exists (select from pg_locks where locktype = 'transactionid' and not granted)
          or not (select puballtables from pg_publication where pubname = 'feed')`;
      await expect.poll(() => source.value(waitsOrHasNarrowed)).toBe(true);
      await source.run("insert into apart.other values (1)");
      await open.query("commit");
      expect((await ended).code).toBe(0);
      expect([await idsOf(reports), await idsOf(reports, "apart.other")]).toEqual([[1], [1]]);

      const [obstacle, late] = [await target.session(), await target.session()];
      await obstacle.query("begin; lock rcdml.files in access share mode");
      const cleanup = move.attempt("cleanup --yes");
      await expect
        .poll(() => target.count("pg_locks where relation = 'rcdml.files'::regclass and not granted"))
        .toBe(1);
      await late.query("begin; insert into event values (2)");
      await obstacle.query("commit");
      expect((await cleanup).code).toBe(0);
      await late.query("commit");
      await target.run("insert into apart.other values (2)");
      await expect
        .poll(async () => [await idsOf(reports), await idsOf(reports, "apart.other")])
        .toEqual([upTo(2), upTo(2)]);
    },
  );

  slow(test)("a rehearsal touches no consumer, and abort leaves both sides' publications as they were", async () => {
    const move = await moveOf({ setup: `${ALL_TABLES}; create publication other for table event` });
    const { source, target } = move;
    const reports = await subscribe(move);
    await source.run(AUDIT);
    const consumers = [
      { slot: "feed", subscriber: reports.url() },
      { slot: "audit", command: "false" },
    ];
    move.setPlan({ rollback: true, consumers });
    const look = async () => [await publicationsOf(source), await reports.run("select s::text from pg_subscription s")];
    const before = await look();
    await move.rcdml("rehearse --yes");
    expect(await target.count("pg_replication_slots")).toBe(0);

    // As a physical copy of the source has it.
    await target.run("create publication feed for all tables");
    await move.rcdml("run --yes --until merge");
    for (const side of [source, target])
      expect(await side.count("pg_publication_tables where schemaname ~ 'rcdml'")).toBe(0);
    await move.rcdml("abort --yes");
    expect(await look()).toEqual(before);
    expect(await target.run("select pubname, puballtables from pg_publication")).toEqual([["feed", true]]);
    expect([await slotsOf(source), await slotsOf(target)]).toEqual([["audit", "feed"], []]);
    await insert(source, 1, 10);
    await expect.poll(() => idsOf(reports)).toEqual(upTo(10));
  });

  slow(test)(
    "a command runs once its slot is read, and again after a failure; a slot that is lost stops the seal",
    async () => {
      const command = 'test -f ready && echo "$RCDML_SLOT $RCDML_PORT" >> ran';
      const move = await moveOf({
        setup: EVENT,
        plan: { consumers: [{ slot: "audit", command }], wait: { consumers: "1ms" } },
      });
      const { source, target } = move;
      await source.run(AUDIT);
      await move.rcdml("run --yes --until merge");
      await target.run("select pg_drop_replication_slot('audit')");
      await move.fails("go-live", 3, "The slot audit is missing on the target", "The freeze is lifted");
      await move.fails("run --yes", 3, /audit: It has confirmed its slot on the source up to .* not connected/);
      await readAudit(source);
      await move.fails("go-live", 3, "consumers.command failed (exit 1)");
      move.setPlan({ consumers: undefined });
      await move.fails("go-live", 3, "Name the plan with --plan");
      move.setPlan({ consumers: [{ slot: "audit", command: `touch ready; ${command}` }] });
      await move.rcdml("go-live", "go-live");
      expect(readFileSync(join(move.folder, "ran"), "utf8")).toBe(`audit ${target.server.port}\n`);
    },
  );

  slow(test)("a subscriber that is pointed at the target by hand is not taken for handed over", async () => {
    const move = await moveOf({ setup: LIST });
    const reports = await subscribe(move);
    move.setPlan({ consumers: [{ slot: "feed", subscriber: reports.url() }] });
    await (await move.hold("run --yes", "handover.wait")).kill();
    await reports.run(`alter subscription feed connection '${move.target.url()}'`);
    await expect
      .poll(() => move.target.count("pg_replication_slots where active and database = current_database()"))
      .toBe(1);
    await move.fails("go-live", 3, "may have skipped rows");
    await move.source.run("select pg_drop_replication_slot('feed')");
    expect((await move.rcdml("go-live")).said).toContain("its consumer is left to you");
  });

  slow(test)("going live without the source names the consumers, and leaves no slot that has the copy", async () => {
    const move = await moveOf({ setup: EVENT, plan: { consumers: [{ slot: "audit", command: "true" }] } });
    await move.source.run(AUDIT);
    await move.rcdml("run --yes --until merge");
    await move.source.server.stop();
    try {
      const { said } = await move.rcdml("go-live --without-source --yes");
      expect(said).toContain("were not handed over, and what they had not read from the source is lost to them: audit");
      await move.rcdml("cleanup --yes");
      expect(await slotsOf(move.target)).toEqual([]);
    } finally {
      await move.source.server.start();
    }
  });
});

describe.runIf(ALL && isInstalled(13) && isInstalled(18))("from 13 to 18, with a subscriber of 13", () => {
  const moveOf = useServers({ versions: [13, 18] });
  const subscribe = useSubscriber(13);

  test("a subscriber of all tables goes there and back, with a table that is made in between", async () => {
    const move = await moveOf({ setup: ALL_TABLES });
    const { source, target } = move;
    move.env.PG_DUMP = pgDumpFor(18);
    const reports = await subscribe(move, { conninfo: move.source.url().replace("127.0.0.1", "localhost") });
    const route = async () => String(await reports.value("select subconninfo from pg_subscription"));
    move.setPlan({ rollback: true, consumers: [{ slot: "feed", subscriber: reports.url() }] });
    await insert(source, 1, 10);
    await move.rcdml("run --yes");
    await reports.run("create table added (id int)");
    await target.run("create table added (id int primary key); insert into added values (1)");
    await reports.run("alter subscription feed refresh publication");
    await insert(target, 11, 20);
    await move.rcdml("rollback --yes");
    await source.run("insert into added values (2)", "create table later ()");
    expect((await move.rcdml("status")).said).toMatch(/stands in for one FOR ALL TABLES, and lacks .*later/);
    await move.rcdml("cleanup --yes");
    await insert(source, 21, 30);
    await expect.poll(() => idsOf(reports)).toEqual(upTo(30));
    expect(await idsOf(reports, "added")).toEqual([1, 2]);
    expect(await route()).toContain("host=localhost");
    for (const side of [source, target]) expect(await side.count("pg_publication where puballtables")).toBe(1);
  });
});

slow(test)("check refuses consumers where the target cannot decode", async () => {
  const servers = await Promise.all([startServer(15, {}, 0), startServer(15, { wal_level: "replica" }, 1)]);
  onTestFinished(async () => void (await Promise.all(servers.map((server) => server.remove()))));
  const move = await stage(servers, { setup: EVENT, plan: { consumers: [{ slot: "audit" }] } });
  onTestFinished(() => move.close());
  await move.source.run(AUDIT);
  await move.fails("check", 3, "For the consumers: The target's wal_level is replica");
});

describe.runIf(ALL && isInstalled(18))("on 18", () => {
  const moveOf = useServers({ versions: [18, 18], settings: { max_replication_slots: 3 } });
  const subscribe = useSubscriber(18);

  test("check says what a role with no superuser's rights lacks, and then a two-phase failover slot moves", async () => {
    const move = await moveOf({
      user: "app",
      roles: `
        create role app login replication; grant set on parameter session_replication_role to app;
        create role feeder login replication password 'secret' in role pg_read_all_data`,
      setup: `${EVENT}; create publication feed for table event with (publish_generated_columns = stored)`,
    });
    const { source, target } = move;
    const reports = await subscribe(move, {
      conninfo: source.url("feeder:secret"),
      more: "with (two_phase, failover, password_required = false)",
    });
    // A subscription that is not a superuser's must be asked for its password.
    for (const side of [source, target]) {
      const file = join(side.server.data, "pg_hba.conf");
      writeFileSync(file, `host all feeder 127.0.0.1/32 scram-sha-256\n${readFileSync(file, "utf8")}`);
      await side.run("select pg_reload_conf()");
    }
    await reports.run("create role reporter login; alter table event owner to reporter");
    await source.run("create publication everything for all tables");
    await target.run("select pg_create_physical_replication_slot(name) from unnest('{feed,b,c}'::name[]) name");
    move.setPlan({ consumers: [{ slot: "feed", subscriber: reports.url("reporter") }, { slot: "typo" }] });
    const { stdout } = await move.fails(
      "check",
      3,
      "already has a slot named feed",
      "max_replication_slots = 5",
      "may not create the publication everything on the target",
      "no logical slot named typo",
    );
    await target.run("select pg_drop_replication_slot(slot_name) from pg_replication_slots");
    await source.run("drop publication everything");
    const grants = stdout.match(/(alter subscription|grant) .*;/g) ?? [];
    expect(grants).toHaveLength(4);
    await reports.run(...grants);
    move.setPlan({ consumers: [{ slot: "feed", subscriber: reports.url("reporter") }] });

    await insert(source, 1, 10);
    await move.rcdml("run --yes");
    await target.run("begin; insert into event values (11); prepare transaction 'one'", "commit prepared 'one'");
    await expect.poll(() => idsOf(reports)).toEqual(upTo(11));
    expect(await target.run("select two_phase, failover from pg_replication_slots")).toEqual([[true, true]]);
    expect(await target.value("select pubgencols from pg_publication")).toBe("s");
  });
});
