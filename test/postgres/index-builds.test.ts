import { setTimeout as sleep } from "node:timers/promises";
import { expect, onTestFinished, test } from "vitest";
import { TableRewritten } from "../../src/errors.js";
import { resolveAddress } from "../../src/postgres/connect/address.js";
import { Server } from "../../src/postgres/connect/server.js";
import { glanceInSnapshot, importing, inSnapshot, takeSnapshot } from "../../src/postgres/wal/snapshot.js";
import type { RunningCommand } from "../support/command.js";
import type { Database } from "../support/database.js";
import { useServers } from "../support/move.js";
import { slow } from "../support/sample.js";
import { cloneTest } from "../support/tools.js";

const moveOf = useServers();

/** 100 bytes a row. Deploys index `other`, which no worker has locked. */
const tables = (rows: number, key = "primary key") => `
  create table t (id int ${key}, v text); insert into t select n, repeat('x', 86) from generate_series(1, ${rows}) n;
  create table other (id int primary key, v int)`;

const READING = "pg_stat_activity where application_name like 'rcdml worker %' and query ~ '^copy .*\"t\"'";
const REINDEX = "reindex table concurrently other";

/** A wait that rcdml does not end runs into the lock_timeout. */
async function deploy(database: Database, ...statements: string[]) {
  const application = await database.session("deploy");
  for (const sql of ["set lock_timeout = '20s'", ...statements]) await application.query(sql);
  await application.end();
}

/** Deploys whenever the copy of `t` has been under way for so long, until the command ends. */
async function keepDeploying(database: Database, command: RunningCommand, after: string, write: string) {
  const due = `${READING} and backend_start < now() - interval '${after}'`;
  for (; command.running; await sleep(50)) if ((await database.count(due)) > 0) await deploy(database, write, REINDEX);
  return command.ended;
}

const gaveWay = (work: string) =>
  expect.stringMatching(
    new RegExp(`The application \\(pid \\d+, deploy\\) had to wait for the snapshot that was taken to ${work}`),
  );

slow(cloneTest)(
  "an index is built concurrently at each step of the copy and of verify, and the rows stay exact",
  async () => {
    const move = await moveOf({
      setup: tables(5000),
      plan: { chunk: "64kB" },
      user: "builder",
      roles: "create role builder login replication; grant set on parameter session_replication_role to builder",
    });
    const stops = [
      ["run --until bulk-copy", "bulk-copy.plan", move.source],
      ["bulk-copy --redo t", /"task":"copy public.t \(chunk/, move.source],
      ["verify", "verify.compare", move.source],
      ["verify", "verify.compare", move.target],
    ] as const;
    for (const [index, [words, step, database]] of stops.entries()) {
      const command = await move.hold(words, step);
      await move.source.run(
        `update t set v = '${index}' where id % 50 = ${index}; delete from t where id = ${index + 7}`,
      );
      await deploy(database, database === move.source ? `create index concurrently i${index} on other (v)` : REINDEX);
      const { code, said } = await command.release();
      expect({ code, said }).toEqual({ code: 0, said: gaveWay(words === "verify" ? "compare" : "copy") });
      expect(said).not.toMatch("Trying again");
    }
    // A throttled chunk keeps its table locked, and this waits for every such transaction.
    await move.source.run("create index doomed on t (v)");
    move.setPlan({ chunk: "1MB", throttle: { rate: "1kB/s" } });
    const slowly = move.start("bulk-copy --redo t");
    await expect.poll(() => move.source.count(READING)).toBeGreaterThan(0);
    await deploy(move.source, "drop index concurrently doomed");
    await slowly.kill();
    move.setPlan({ throttle: {} });
    await move.finish({ schemas: true });
  },
);

slow(test)("the copy and verify cut their work smaller while deploys keep coming", async () => {
  const move = await moveOf({
    setup: tables(60_000).replace("select n,", "select n * 7919 % 60013,"),
    plan: { jobs: 1, throttle: { rate: "2MB/s" } },
  });
  const write = "update t set v = v || 'y' where id % 500 = 0";
  expect(await keepDeploying(move.source, move.start("run --until bulk-copy"), "1 s", write)).toMatchObject({
    code: 0,
    said: expect.stringMatching(/copy public.t \(chunk \d+ of/),
  });

  // Its rows are not in the order of its key, so it is first to be compared whole.
  move.setPlan({ throttle: {} });
  const verify = await move.hold("verify", "verify.compare");
  const ranges = () => move.target.count("rcdml.ranges where span -> 'columns' <> '[]'");
  for (let round = 1; round <= 5; round++) {
    await deploy(move.source, write, REINDEX);
    verify.holdAgain();
    await expect.poll(() => verify.stderr.split('"verify.compare"').length).toBe(round + 2);
    await verify.held();
  }
  expect(await ranges()).toBe(0);
  expect(await verify.release()).toMatchObject({ code: 0 });
  expect(await ranges()).toBeGreaterThan(1);
  await move.rcdml("merge");
  await move.expectEqual();
});

slow(test)("a table with no key that changes, and never gets a whole snapshot, stops the copy", async () => {
  const move = await moveOf({
    setup: tables(80_000, ""),
    plan: { throttle: { rate: "100kB/s" }, wait: { transactions: "1s" } },
  });
  const copy = move.start("run --until bulk-copy");
  expect(await keepDeploying(move.source, copy, "0 s", "insert into t values (0)")).toMatchObject({
    code: 3,
    error: expect.stringMatching(/^Cannot copy the rows without making .*deploy.*\n.*builds indexes concurrently/),
  });
});

slow(test)("a backlog that is read as one COPY gives way, and is merged once", async () => {
  const move = await moveOf({ setup: tables(0) });
  await move.rcdml("run --until bulk-copy");
  await move.source.run(`
    do $$ begin for n in 0..3999 loop insert into t select generate_series(n * 100, n * 100 + 99), 'v'; commit; end loop; end $$`);
  const merge = move.start("merge");
  const application = await move.source.session();
  const copying = "select from pg_stat_activity where state = 'active' and query ~ '^\\s+copy .*peek_binary'";
  while (merge.running && (await application.query(copying)).rowCount === 0);
  // It takes no more rows now, so the COPY would never end.
  expect(merge.child.kill("SIGSTOP")).toBe(true);
  await deploy(move.source, REINDEX).finally(() => merge.child.kill("SIGCONT"));
  expect(await merge.ended).toMatchObject({ code: 0, said: expect.not.stringContaining("Trying again") });
  await move.expectEqual();
});

test("no rows are taken from an index that was built without waiting for the snapshot", async () => {
  const { source } = await moveOf({ setup: tables(100) });
  const server = new Server("source", resolveAddress(source.url(), "source", {}), 5000);
  onTestFinished(() => server.close());
  const first = await takeSnapshot(server);
  await source.run("delete from t where id = 5");
  const building = deploy(source, "create index concurrently on t (id)", "alter table t drop constraint t_pkey");
  await expect.poll(() => source.count("pg_locks where locktype = 'virtualxid' and not granted")).toBe(1);
  const reader = await server.connect("test");
  const name = await (
    await server.connect("test")
  ).value<string>(`${importing(first.name)}; select pg_export_snapshot()`);
  first.holder.close();
  await building;

  const table = { schema: "public", name: "t", label: "t" };
  const sql = "set local enable_seqscan = off; select count(*) from public.t where id = 5";
  const read = () => reader.value(sql);
  // The snapshot has that row.
  expect(await inSnapshot(reader, name, table, read, { byPages: true })).toBe(0);
  await expect(inSnapshot(reader, name, table, read)).rejects.toThrow(TableRewritten);
  expect(await glanceInSnapshot(reader, name, table, { sql })).toBeUndefined();
});
