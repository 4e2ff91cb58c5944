import { existsSync, renameSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, onTestFinished, test } from "vitest";
import { bank, Teller } from "../../support/bank.js";
import type { Version } from "../../support/installed.js";
import { type Move, type Scene, stage, startServer } from "../../support/move.js";
import { PLAIN_ROLE } from "../../support/roles.js";
import { standbyOf } from "../../support/standby.js";

/** Before 15, only a superuser can silence the target's triggers. */
const SUPERUSER = { user: PLAIN_ROLE.user, roles: `create role ${PLAIN_ROLE.user} superuser login` };

/** On servers of its own, since some are promoted or stopped. */
async function withStandby(version: Version, scene: Scene, settings: Record<string, string> = {}) {
  const servers = await Promise.all([startServer(version, { autovacuum: "off" }), startServer(version)]);
  const move = await stage(servers, { ...(version >= 15 ? PLAIN_ROLE : SUPERUSER), ...scene });
  onTestFinished(async () => {
    await move.close();
    await Promise.all(servers.map((server) => server.remove()));
  });
  const standby = await standbyOf(move.source, settings);
  move.setPlan({ standby: standby.url(PLAIN_ROLE.user) });
  return { move, standby };
}

/** How often a table was scanned on the primary. A backend reports that when it ends. */
async function scansOf({ source }: Move, table: string) {
  await expect.poll(() => source.count(`pg_stat_activity where usename = '${PLAIN_ROLE.user}'`)).toBe(0);
  return Number(
    await source.value(`select seq_scan + coalesce(idx_scan, 0) from pg_stat_user_tables where relname = '${table}'`),
  );
}

/** Only inserts, which scan nothing, so that any scan on the primary is ours. */
const EVENTS = `
  create table event (id bigserial primary key, note text); insert into event (note) select md5(n::text) from generate_series(1, 40000) n;
  create table trail (note text); insert into trail select n from generate_series(1, 5000) n; analyze`;

for (const version of [15, 13, 18] as const) {
  test(`${version}: under writes and kills the result is exact, and the primary reads no table`, async () => {
    const { move } = await withStandby(version, { setup: EVENTS + `; ${bank()}`, plan: { chunk: "256kB" } });
    // The setup's own scans are reported with its inserts.
    await expect
      .poll(() => move.source.count("pg_stat_user_tables where relname in ('event', 'trail') and n_tup_ins > 0"))
      .toBe(2);
    const before = [await scansOf(move, "event"), await scansOf(move, "trail")];
    const teller = new Teller(move.source);
    const writer = await move.source.session();
    let writing = true;
    const writes = (async () => {
      while (writing)
        await writer.query(
          "insert into event (note) values ('live'); insert into trail values ('live'); select pg_sleep(0.002)",
        );
    })();

    await (await move.hold("run --until bulk-copy", /"task":"copy public.event/)).kill();
    await move.rcdml("run --until bulk-copy");
    await (await move.hold("verify", "verify.compare")).kill();
    await move.target.tamper("delete from event where id = 5");
    expect((await move.json("repair")).repaired).toMatchObject([{ name: "public.event", added: 1 }]);
    await move.source.run(`set role ${PLAIN_ROLE.user}; create table later as select 1 as one`);
    await move.rcdml("verify");
    writing = false;
    await writes;
    await move.rcdml("run --yes");
    await teller.expectServed(move);
    expect([await scansOf(move, "event"), await scansOf(move, "trail"), await scansOf(move, "later")]).toEqual([
      ...before,
      0,
    ]);
    await move.expectEqual();
  });
}

describe("a standby", () => {
  test("is read by workers too, and one that does not know of it refuses", async () => {
    const { move } = await withStandby(15, {
      setup: EVENTS,
      plan: { chunk: "256kB", jobs: 1, throttle: { rate: "500kB/s" } },
    });
    await move.source.run("select pg_stat_reset()");
    const before = await scansOf(move, "event");
    const [runner, worker] = [move.start("run --until bulk-copy"), move.start("worker --follow")];
    await worker.logged(/"task":"copy public.event/);
    await move.fails("worker --plan /dev/null", 3, "reads its rows from a standby");
    expect((await runner.ended).code).toBe(0);
    await move.rcdml("run --yes");
    expect((await worker.ended).said).toMatch("compare public.event on the source");
    expect(await scansOf(move, "event")).toBe(before);
    await move.expectEqual();
  });

  test("whose recovery cancels queries is tried again", async () => {
    const { move } = await withStandby(
      15,
      { setup: EVENTS, plan: { chunk: "128kB", throttle: { rate: "1MB/s" } } },
      { hot_standby_feedback: "off", max_standby_streaming_delay: "0" },
    );
    expect((await move.rcdml("check")).stdout).toMatch("hot_standby_feedback off");
    for (const [words, begun] of [
      ["run --until bulk-copy", /"task":"copy public.event/],
      ["verify", /verify.compare/],
    ] as const) {
      const command = move.start(words);
      await command.logged(begun);
      const cancelled = async () => {
        await move.source.run("update event set note = note || 'x' where id % 100 = 0", "vacuum event");
        return /Taking a new snapshot|Trying again/.test(command.stderr) || !command.running;
      };
      await expect.poll(cancelled, { interval: 300 }).toBe(true);
      expect(await command.ended).toMatchObject({
        code: 0,
        said: expect.stringMatching(/Taking a new snapshot|Trying again/),
      });
    }
    await move.finish();
  });

  test("whose recovery cancels pg_dump says so, and is tried again", async () => {
    const { move, standby } = await withStandby(
      15,
      { setup: "create table t as select 1 as n" },
      { hot_standby_feedback: "off", max_standby_streaming_delay: "0" },
    );
    const [program, waiting] = ["pg_dump", "waiting"].map((name) => join(move.folder, name)) as [string, string];
    const script = `case "$*" in *--snapshot*) [ -e ${waiting}.done ] || touch ${waiting}; while [ -e ${waiting} ]; do sleep 0.05; done; esac`;
    await move.rcdml("replicate");
    writeFileSync(program, `#!/bin/sh\n${script}\nexec ${move.env.PG_DUMP} "$@"`, { mode: 0o755 });
    move.env.PG_DUMP = program;
    const command = move.start("bulk-copy");
    await expect.poll(() => existsSync(waiting)).toBe(true);
    await move.source.run("update t set n = 2");
    // For a moment, a statement of rcdml's on the primary may still see the old row.
    const holders = async () => {
      await move.source.run("vacuum t");
      return standby.count("pg_stat_activity where application_name like 'rcdml snapshot %'");
    };
    await expect.poll(holders).toBe(0);
    renameSync(waiting, `${waiting}.done`);
    const { code, said } = await command.ended;
    expect([code, said]).toEqual([0, expect.stringMatching("standby's recovery has cancelled")]);
    expect(said).not.toMatch(/lost (its|the) connection/i);
    await move.finish();
  });

  test("is not kept from replaying a lock", async () => {
    const { move, standby } = await withStandby(
      15,
      { setup: EVENTS, plan: { throttle: { rate: "200kB/s" } } },
      { max_standby_streaming_delay: "-1" },
    );
    await move.source.run("insert into event (note) select repeat(md5(n::text), 30) from generate_series(1, 30000) n");
    const command = move.start("run --until bulk-copy");
    await expect.poll(() => standby.count("pg_locks where relation = 'event'::regclass")).toBeGreaterThan(0);
    await command.logged(/bulk-copy.rows/);
    await expect
      .poll(() => standby.count("pg_stat_activity where query like 'copy %event%' and pid <> pg_backend_pid()"))
      .toBe(1);
    await move.source.run("begin; lock table event; commit");
    await command.logged(/replayed on the standby/);
    await standby.caughtUp();
  });

  test("of a quiet source is not taken to lag, when that has flushed only part of a record", async () => {
    const { move } = await withStandby(15, { plan: { wait: { transactions: "3s" } } });
    await move.rcdml("check");
    const before = await move.source.value("select pg_current_wal_insert_lsn()");
    await move.source.run("begin; select pg_logical_emit_message(false, 'filler', repeat('x', 20000)); rollback");
    await expect.poll(() => move.source.value(`select pg_current_wal_flush_lsn() > '${before}'`)).toBe(true);
    expect((await move.json("check")).blockers).toEqual([]);
  });

  test("that the slot waits for is named while it is down, and no snapshot is held meanwhile", async () => {
    const { move, standby } = await withStandby(17, { setup: "create table t (id int)" });
    move.setPlan({ standby: undefined });
    await move.source.run(`alter system set synchronized_standby_slots = '${standby.slot}'`, "select pg_reload_conf()");
    await move.rcdml("run --until bulk-copy");
    await standby.server.stop();
    const named = `names ${standby.slot}, which no standby is reading`;
    expect((await move.json("status")).warnings).toMatchObject([{ problem: expect.stringMatching(named) }]);
    const command = move.start("verify");
    await command.logged(new RegExp(named));
    expect(await move.source.count("pg_stat_activity where application_name like 'rcdml snapshot%'")).toBe(0);
    await standby.server.start();
    expect((await command.ended).code).toBe(0);
  });

  test("that cannot be exact is refused by name", async () => {
    const { move, standby } = await withStandby(15, {
      setup: "create table t (id int)",
      plan: { wait: { transactions: "1s" } },
    });
    expect((await move.json("check")).blockers).toEqual([]);
    await standby.run("select pg_wal_replay_pause()");
    await move.source.run("insert into t values (1)");
    await move.fails("check", 3, "has its replay paused");
    await standby.run("select pg_wal_replay_resume()");
    await move.rcdml("replicate");
    await standby.run("alter system set recovery_min_apply_delay = '1h'", "select pg_reload_conf()");
    await move.fails("bulk-copy", 3, "replays with a delay");
    await standby.run("alter system reset recovery_min_apply_delay", "select pg_reload_conf()", "select pg_promote()");
    await move.fails("bulk-copy", 3, "is not in recovery", "give it as the source");
    move.setPlan({ standby: move.target.url() });
    await move.fails("check", 3, "is not a physical copy");
    move.setPlan({ standby: standby.url().replace(standby.name, "absent") });
    await move.fails("check", 3, "Give the source's database, on a standby");
    await standby.server.stop();
    move.setPlan({ standby: standby.url() });
    await move.fails("check", 3, "Cannot connect to the standby");
    move.setPlan({ standby: undefined });
    await move.finish();
  });
});

describe("a standby that is promoted in mid-move", () => {
  async function failOver(move: Move, standby: Awaited<ReturnType<typeof standbyOf>>) {
    await move.source.server.crash();
    await standby.run("select pg_promote()");
    move.env.RCDML_SOURCE = standby.url(PLAIN_ROLE.user);
  }

  async function finishOn(move: Move, standby: Awaited<ReturnType<typeof standbyOf>>) {
    await standby.run("delete from event where id = 1");
    await move.rcdml("run --yes");
    expect(await move.target.contents()).toEqual(await standby.contents());
  }

  test.each([17, 18] as const)("%i: with the slot, the command that is running goes on", async (version) => {
    const { move, standby } = await withStandby(version, { setup: EVENTS });
    const advice = async () =>
      (await move.json("check")).warnings.filter(({ problem }: { problem: string }) => /failover/.test(problem));
    expect(await advice()).toMatchObject([
      { fix: expect.stringMatching(/sync_replication_slots = on.*synchronized_standby_slots/) },
    ]);
    await standby.run("alter system set sync_replication_slots = on", "select pg_reload_conf()");
    await move.source.run(`alter system set synchronized_standby_slots = '${standby.slot}'`, "select pg_reload_conf()");
    expect(await advice()).toEqual([]);

    const hosts = [move.source, standby].map(({ server }) => `127.0.0.1:${server.port}`).join(",");
    move.env.RCDML_SOURCE = `postgres://${PLAIN_ROLE.user}@${hosts}/${standby.name}?target_session_attrs=read-write`;
    await standby.run("alter system set sync_replication_slots = off", "select pg_reload_conf()");
    await expect.poll(() => standby.count("pg_stat_activity where backend_type = 'slotsync worker'")).toBe(0);
    await move.rcdml("run --until bulk-copy");
    // The standby can keep the slot only from a later point than the slot is at.
    await move.source.run("insert into trail values ('later')", "checkpoint");
    await standby.caughtUp();
    await standby.run("checkpoint", "alter system set sync_replication_slots = on", "select pg_reload_conf()");
    await expect.poll(() => standby.count("pg_replication_slots where synced and temporary")).toBe(1);
    expect(await advice()).toMatchObject([{ problem: expect.stringMatching("is still temporary") }]);

    const follower = move.start("merge --follow");
    const synced = async () => {
      await move.source.run("insert into trail values ('tick')", "select pg_log_standby_snapshot()");
      return standby.count("pg_replication_slots where synced and not temporary");
    };
    await expect.poll(synced, { timeout: 60_000, interval: 300 }).toBe(1);
    expect(await advice()).toEqual([]);
    await standby.caughtUp();
    await move.source.server.crash();
    await standby.run("select pg_promote()", "insert into trail values ('after')");
    await expect.poll(() => move.target.count("trail where note = 'after'"), { timeout: 30_000 }).toBe(1);
    await follower.kill("SIGINT");
    await finishOn(move, standby);
  });

  test("while the old primary still runs, there is no cutover from that", async () => {
    const { move, standby } = await withStandby(15, { setup: "create table t (id int)" });
    await move.rcdml("run --until bulk-copy", "verify");
    await standby.run("select pg_promote()", "insert into t values (1)");
    expect((await move.json("status")).blockers).toMatchObject([{ problem: expect.stringMatching("not in recovery") }]);
    await move.fails("run --yes --reuse-verify", 3, "give it as the source");
    await standby.server.stop();
    await move.rcdml("run --yes --reuse-verify");
  });

  test("without the slot, repair copies only what is new", async () => {
    const { move, standby } = await withStandby(15, { setup: EVENTS });
    expect((await move.rcdml("check")).stdout).toMatch("Before PostgreSQL 17, a failover loses the slot");
    await move.rcdml("run --until bulk-copy");
    await move.source.run("update event set note = 'unseen' where id <= 3");
    await standby.caughtUp();
    await failOver(move, standby);
    await move.fails("run --yes", 3, "is gone from the source", "rcdml repair");
    expect(await move.json("repair")).toMatchObject({ copied: [], repaired: [{ added: 0, removed: 0, replaced: 3 }] });
    await finishOn(move, standby);
  });

  test("with commits lost, repair asks before it takes them from the target", async () => {
    const { move, standby } = await withStandby(15, { setup: EVENTS });
    await move.rcdml("run --until bulk-copy");
    await standby.server.stop();
    await move.source.run("insert into event (note) values ('lost'), ('lost')");
    await move.rcdml("merge");
    await move.source.server.crash();
    await standby.server.start();
    await standby.run("select pg_promote()");
    move.env.RCDML_SOURCE = standby.url(PLAIN_ROLE.user);
    await move.fails("repair", 3, "older copy of itself", "--yes");
    expect(await move.target.count("event where note = 'lost'")).toBe(2);
    expect((await move.json("repair --yes")).repaired).toMatchObject([{ removed: 2 }]);
    await finishOn(move, standby);
  });
});
