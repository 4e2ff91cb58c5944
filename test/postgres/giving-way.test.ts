import { setFlagsFromString } from "node:v8";
import { runInNewContext } from "node:vm";
import { expect, onTestFinished, test } from "vitest";
import { resolveAddress } from "../../src/postgres/connect/address.js";
import { Server } from "../../src/postgres/connect/server.js";
import { LockWatch } from "../../src/postgres/locks/lock-watch.js";
import type { RunningCommand } from "../support/command.js";
import type { Database } from "../support/database.js";
import { useServers } from "../support/move.js";
import { slow } from "../support/sample.js";
import { cloneTest } from "../support/tools.js";

// PostgreSQL must not break a deadlock for us. A wait that rcdml does not end runs into the application's lock_timeout.
const moveOf = useServers({ settings: { deadlock_timeout: "5min" } });

const setup = `
  create table a (id int primary key, v text); insert into a select n, md5(n::text) from generate_series(1, 2000) n;
  create table b (id int primary key); insert into b values (1)`;

/** A role that cannot see what the application's backends wait for. */
const plainRole = (user: string) => ({
  user,
  roles: `create role ${user} login replication; grant set on parameter session_replication_role to ${user}`,
});

async function begin(database: Database, sql: string) {
  const application = await database.session("billing");
  await application.query(`begin; set local lock_timeout = '20s'; ${sql}`);
  return application;
}

/** Lets a held command run into the lock that `first` takes, and then asks for a lock that the command holds. */
async function crossLocks(database: Database, command: RunningCommand, first: string, second: string) {
  const application = await begin(database, first);
  const ended = command.release();
  // A first, quick try at a small table gives up by itself.
  const waiting =
    "pg_stat_activity where wait_event_type = 'Lock' and query_start < clock_timestamp() - interval '300 ms'";
  await expect.poll(() => database.count(waiting)).toBeGreaterThan(0);
  await application.query(`${second}; commit`);
  return ended;
}

const gaveWay = (work: string) => ({
  code: 0,
  said: expect.stringMatching(
    new RegExp(`The application \\(pid \\d+, billing\\) needed a lock that was taken to ${work}`),
  ),
});

/** Locks the index alone, so a query on its table stands still with the table's lock in hand. */
const LOCK_INDEX = "alter index a_pkey set tablespace pg_default";

slow(cloneTest)("pg_dump gives way to a transaction that truncates two tables in the other order", async () => {
  const move = await moveOf({ setup, ...plainRole("dumper") });
  const copy = await move.hold("run --until bulk-copy", "bulk-copy.plan");
  expect(await crossLocks(move.source, copy, "truncate b", "truncate a; insert into a values (7)")).toMatchObject(
    gaveWay("read the schema"),
  );
  await move.finish();
  expect(await move.target.run("select id from a")).toEqual([[7]]);
});

slow(test)("verify gives way on either server, and still finds a difference", async () => {
  const move = await moveOf({ setup, ...plainRole("verifier") });
  await move.rcdml("run --until bulk-copy");
  const onSource = await move.hold("verify", "verify.compare");
  expect(await crossLocks(move.source, onSource, LOCK_INDEX, "lock table a")).toMatchObject(
    gaveWay("compare public.a"),
  );

  await move.target.tamper("update a set v = 'wrong' where id = 5");
  const onTarget = await move.hold("verify", "verify.compare");
  const outcome = await crossLocks(move.target, onTarget, LOCK_INDEX, "lock table a");
  expect(outcome).toMatchObject({ ...gaveWay("compare public.a"), code: 4 });
  expect(outcome.said).toMatch(/\b5\b.* differs/);
});

slow(test)("the copy of large objects gives way, and the snapshot keeps no lock", async () => {
  const move = await moveOf({ setup: `${setup}; select lo_from_bytea(0, 'bytes')` });
  const first = await move.hold("run --until bulk-copy", "bulk-copy.rows");
  const ours = "pg_locks join pg_stat_activity using (pid) where application_name like 'rcdml snapshot %'";
  expect(await move.source.run(`select distinct locktype from ${ours}`)).toEqual([["virtualxid"]]);
  await first.kill();

  const copy = await move.hold("run --until bulk-copy", "bulk-copy.large-objects");
  expect(await crossLocks(move.source, copy, "lock pg_largeobject", "lock pg_largeobject_metadata")).toMatchObject(
    gaveWay("copy the large objects"),
  );
  await move.expectEqual();
});

slow(test)("a table's size is not waited for while the application has it locked", async () => {
  const move = await moveOf({
    setup: "create table bag as select generate_series(1, 1000) n; analyze bag",
  });
  await begin(move.source, "lock table bag");
  const { said } = await move.rcdml("check");
  expect(said).toMatch("public.bag (40");
  expect(said.includes("The schema was not tried")).toBe(move.cloned);
});

slow(test)(
  "taking a guard off gives no deadlock to a transaction that reads a table and then truncates it",
  async () => {
    const move = await moveOf({ setup });
    await (await move.hold("run --yes", "downtime.catch-up")).kill();
    const application = await begin(move.source, "select from a");
    const abort = move.start("abort --yes");
    // Each try of ours waits for less than 100 ms, so the server itself looks for the moment.
    await application.query(`
    do $$ begin
      while not exists (select from pg_locks where relation = 'a'::regclass and not granted) loop
        perform pg_sleep(0.005);
      end loop;
      truncate a;
    end $$;
    commit`);
    expect(await abort.ended).toMatchObject({ code: 0 });
    expect(await move.source.traces()).toEqual([]);
  },
);

slow(cloneTest)("pg_dump does not outlive a killed rcdml", async () => {
  const move = await moveOf({ setup: "create table a (id int); create table b (id int)" });
  await move.rcdml("replicate");
  const copy = await move.hold("bulk-copy", "bulk-copy.plan");
  const locker = await move.source.session();
  await locker.query("begin; lock b");
  const dumps = () => move.source.count("pg_stat_activity where application_name like 'rcdml pg_dump %'");
  void copy.release();
  await expect.poll(dumps).toBe(1);
  await copy.kill();
  await expect.poll(dumps, { timeout: 10_000 }).toBe(0);
});

test("the wait for news of a lost backend ends, although garbage is collected meanwhile", async () => {
  const server = new Server("source", resolveAddress((await moveOf()).source.url(), "source", {}), 5000);
  setFlagsFromString("--expose-gc");
  const collecting = setInterval(runInNewContext("gc"), 20);
  onTestFinished(() => {
    clearInterval(collecting);
    server.close();
  });
  const news = LockWatch.during([server], "worker", ([lockWatch]) => lockWatch!.evictionOf(() => false));
  await expect(news).resolves.toBeUndefined();
}, 30_000);
