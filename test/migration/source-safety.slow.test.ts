import { expect, test } from "vitest";
import { Database } from "../support/database.js";
import { useServers } from "../support/move.js";

const moveOf = useServers();
const setup = "create table bag (n int); create table t (id int primary key); insert into bag values (1)";

test("the application goes on while rcdml waits for a lock, and the holder is named", async () => {
  const move = await moveOf({ setup, plan: { wait: { transactions: "2s" } } });
  const report = await move.source.session("nightly-report");
  await report.query("begin; select from bag");
  const replicate = move.start("replicate");
  await replicate.logged(/replicate\.publish/);
  // Behind a lock request that stayed in the queue, each of these would time out.
  while (replicate.running)
    expect(await move.source.attempt("set lock_timeout = '1500ms'; update bag set n = n + 1")).toBe("ok");
  expect(await replicate.ended).toMatchObject({
    code: 3,
    error: expect.stringMatching(/Cannot lock public.bag .*nightly-report/),
  });
  await report.query("commit");
  await move.finish();
});

test("an idle publication beside a busy database does not pile up WAL", async () => {
  const move = await moveOf({ setup });
  const follower = move.start("replicate --follow");
  await follower.logged(/replicate\.follow/);
  const neighbour = new Database(move.source.server, "postgres");
  const end = await neighbour.value(
    "create table busy as select generate_series(1, 200000); drop table busy; select pg_current_wal_lsn()",
  );
  const released = () => neighbour.run("checkpoint", `select restart_lsn >= '${end}' from pg_replication_slots`);
  await expect.poll(released, { interval: 500 }).toEqual([[true]]);
  expect(await follower.kill("SIGINT")).toMatchObject({ code: 0 });
});

test("the slot is never told of a change that the target has not committed", async () => {
  const move = await moveOf({ setup });
  await move.rcdml("run --until bulk-copy");
  const follower = move.start("replicate --follow");
  await follower.logged(/replicate\.follow/);
  const blocker = await move.target.session();
  await blocker.query("begin; lock table rcdml_staging.changes");
  const written = await move.source.value("insert into t values (1) returning pg_current_wal_insert_lsn()");
  await expect.poll(() => move.source.count(`pg_stat_replication where sent_lsn > '${written}'`)).toBe(1);
  await move.source.heardFromReader(2);
  expect(await move.source.count(`pg_replication_slots where confirmed_flush_lsn <= '${written}'`)).toBe(1);
  await follower.kill();
  await blocker.query("commit");
  await move.finish();
});

test("a subscriber to all of the source's tables is left alone", async () => {
  const move = await moveOf({
    setup: "create table t (id int primary key); create publication everything for all tables",
  });
  await move.target.run("create database subscriber");
  const subscriber = new Database(move.target.server, "subscriber");
  await subscriber.run(
    "create table t (id int primary key)",
    `create subscription theirs connection '${move.source.url()}' publication everything`,
  );
  await move.rcdml("run --until bulk-copy");
  await move.source.run("insert into t values (1)");
  await move.finish({ schemas: true });
  await move.source.run("insert into t values (2)");
  await expect.poll(() => subscriber.count("t")).toBe(2);
  await subscriber.run("drop subscription theirs");
});

test("a second runner is refused, while status and check work", async () => {
  const move = await moveOf({ setup });
  const first = await move.hold("run --yes", "bulk-copy.rows");
  await Promise.all(["run --yes", "abort --yes"].map((words) => move.fails(words, 3, "Another rcdml")));
  await move.rcdml("status", "check");
  expect(await first.release()).toMatchObject({ code: 0 });
});

test("swapped URLs, another source, another target and a newer format are refused", async () => {
  const move = await moveOf({ setup });
  const other = await moveOf({ setup });
  await move.rcdml("replicate");
  for (const command of ["run", "abort"]) {
    await move.fails([command, "--yes", "--source", move.target.url(), "--target", move.source.url()], 3, "swapped");
    await move.fails([command, "--yes", "--source", other.source.url()], 3, "another source");
  }
  await move.fails(["run", "--yes", "--target", other.target.url()], 3, "knows nothing of");
  await move.target.run("update rcdml.migration set format = 4");
  for (const command of ["status", "abort --yes"]) await move.fails(command, 3, "format 4, from a newer rcdml");
  await move.target.run("update rcdml.migration set format = 3");
  expect([await other.source.traces(), await other.target.traces()]).toEqual([[], []]);
  await move.finish();
});
