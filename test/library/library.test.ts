import { execFile } from "node:child_process";
import { existsSync, readFileSync } from "node:fs";
import { createRequire } from "node:module";
import { join, resolve } from "node:path";
import { promisify } from "node:util";
import { expect, onTestFinished, test } from "vitest";
import type * as Library from "../../src/library/index.js";
import { bank, Teller } from "../support/bank.js";
import { Bouncer } from "../support/bouncer.js";
import { type Move, useServers } from "../support/move.js";
import { slow } from "../support/sample.js";
import { cloneTest, findProgram, needing, pgDump } from "../support/tools.js";

const { openMigration, MigrationError } = createRequire(import.meta.url)("rcdml") as typeof Library;
const moveOf = useServers();
const pooledTest = needing("pgbouncer and postgresql-client-15", findProgram("pgbouncer") && pgDump);
const TABLE = "create table t (id int primary key, n int); insert into t select n, n from generate_series(1, 100) n";
const NOWHERE = { source: "host=/nonexistent dbname=a", target: "host=/nonexistent dbname=b" };

function planOf({ source, target }: Move, keys: Partial<Library.Plan> = {}) {
  return { source: source.url(), target: target.url(), jobs: 2, ...keys };
}

/** In the move's folder, and stopped at the end of the test. */
async function open(move: Move, keys: Partial<Library.Plan> = {}, onEvent?: Library.OpenOptions["onEvent"]) {
  const [events, stopping, root] = [[] as Library.MigrationEvent[], new AbortController(), process.cwd()];
  onTestFinished(() => stopping.abort());
  process.chdir(move.folder);
  const opening = openMigration(planOf(move, keys), {
    signal: stopping.signal,
    onEvent: (event) => events.push(event) && onEvent?.(event),
  });
  process.chdir(root);
  const noted = (code: string) => expect.poll(() => events.some((event) => "code" in event && event.code === code));
  return { migration: await opening, events, stopping, noted };
}

slow(cloneTest)("a move under writes, beside a follower of the same process, and back", async () => {
  const move = await moveOf({ setup: bank(200) });
  const { migration, events, noted } = await open(move, { rollback: true }, () => {
    throw new Error("A listener's fault stops nothing.");
  });
  const teller = new Teller(move.source, 200);
  const following = migration.run({ follow: true });
  await noted("ready").toBe(true);
  expect(await migration.wait("copied", { timeout: "1m" })).toMatchObject({ phase: "bulk-copy" });
  await expect(migration.wait("live", { timeout: "1ms" })).rejects.toMatchObject({ code: "timeout", exitCode: 3 });
  await expect.poll(async () => (await migration.status()).working).toMatchObject([{ doing: "syncing" }]);
  await teller.served();
  expect(await migration.cutover()).toMatchObject({ sealed: true, verified: true, canRollBack: true });
  await teller.expectServed(move);
  await move.expectEqual();

  await move.target.run("insert into visit values (-1, '{}')");
  expect(await migration.rollback()).toMatchObject({ rolledBack: true });
  expect(await following).toEqual({ following: false });
  expect(await move.source.count("visit where account = -1")).toBe(1);
  expect(await migration.cleanup({ unseal: true })).toEqual({ removed: true, sealed: false, rolledBack: true });
  expect(events).toContainEqual(
    expect.objectContaining({ type: "began", part: "bulk-copy", level: 30, msg: "Starting bulk-copy" }),
  );
  expect(await move.json("report")).toMatchObject({ file: "rcdml-report.html" });
});

slow(cloneTest)("results and failures are those of --json, and a difference is a result", async () => {
  const move = await moveOf({ setup: TABLE });
  const { migration } = await open(move);
  const error = await migration.goLive().catch((thrown) => thrown);
  expect(error).toBeInstanceOf(MigrationError);
  expect(error).toMatchObject({ ...(await move.json("go-live")).error, code: "out-of-order", exitCode: 3 });

  expect(await migration.run({ until: "bulk-copy" })).toEqual(await move.json("run --until bulk-copy"));
  await move.target.tamper("delete from t where id = 7");
  const found = await migration.verify();
  expect(found).toMatchObject({ equal: false, tables: [{ differences: [{ problem: "missing" }] }] });
  expect(found).toEqual(await move.json("verify"));
  await expect(migration.cutover()).rejects.toMatchObject({ exitCode: 4, next: "rcdml repair public.t" });
});

slow(cloneTest)("each of the other methods does its command's work, with its options", async () => {
  const move = await moveOf({ setup: TABLE });
  const { migration } = await open(move);
  expect(await migration.prepare({ dryRun: true })).toEqual(await move.json("prepare --dry-run"));
  expect(await migration.check()).toMatchObject({ ok: true, blockers: [] });
  expect(await migration.rehearse({ maxDowntime: "1ms" })).toMatchObject({ ok: false, maxDowntimeMs: 1 });
  expect(await migration.replicate()).toMatchObject({ phase: "replicate" });
  expect(await migration.pause()).toMatchObject({ paused: true });
  expect(await migration.jobs(3)).toMatchObject({ paused: true, jobs: 3 });
  expect(await migration.resume()).toMatchObject({ paused: false });
  const [copied, helped] = await Promise.all([migration.bulkCopy(), migration.worker({ jobs: 1 })]);
  expect([copied.phase, helped.ended]).toEqual(["bulk-copy", false]);
  for (const name of ["queries", "duplicates"] as const) {
    const { error } = await move.json(name);
    await expect(migration[name]()).rejects.toMatchObject(error);
  }
  expect(await migration.abort({ dropCopy: true })).toMatchObject({ aborted: true, copyDropped: true });

  await migration.run({ until: "bulk-copy" });
  await move.target.tamper("update t set n = 0 where id = 1");
  expect(await migration.repair({ tables: ["public.t"] })).toMatchObject({ repaired: [{ replaced: 1 }] });
  await move.target.tamper("update t set n = 0");
  await migration.bulkCopy({ redo: ["public.t"] });
  await move.source.run("insert into t values (0, 0)");
  expect(await migration.downtime({ verify: false })).toMatchObject({ frozen: true, verified: false });
  expect(await migration.merge()).toMatchObject({ final: true });
  expect(await migration.goLive()).toMatchObject({ sealed: true });
  await move.expectEqual();
});

slow(cloneTest)("the signal stops a cutover, and the source goes on taking writes", async () => {
  const move = await moveOf({ setup: TABLE });
  const { migration, stopping, noted } = await open(move, { hooks: { "before-freeze": "sleep 100" } });
  const running = migration.run();
  await noted("hook").toBe(true);
  stopping.abort();
  await expect(running).rejects.toMatchObject({ code: "interrupted", exitCode: 130 });
  await expect(migration.abort()).rejects.toMatchObject({ code: "interrupted" });
  expect(await move.source.attempt("delete from t")).toBe("ok");
  expect(await move.json("status")).toMatchObject({ phase: "bulk-copy", working: [] });
});

test("it reads the environment that the caller sees, which under Jest is a copy", async () => {
  const real = process.env;
  process.env = { ...real, PGDATABASE: "of_the_caller" };
  onTestFinished(() => void (process.env = real));
  const migration = await openMigration({ source: "host=/nonexistent port=1", target: "host=/nonexistent port=2" });
  await expect(migration.check()).rejects.toThrow("of_the_caller");
});

slow(pooledTest)("it leaves its host as it was: silent, with no handler, and free to end", async () => {
  const move = await moveOf({ setup: TABLE });
  const bouncer = await Bouncer.start(move.source.server.port, move.source.name);
  onTestFinished(() => bouncer.remove());
  const plan = planOf(move, {
    switch: { pgbouncer: bouncer.plan },
    hooks: { "before-freeze": "echo said; test -f lifted", "after-lift": "touch lifted" },
    notify: { command: "touch notified" },
  });
  const script = `
    import { execSync } from "node:child_process";
    import { openMigration } from "${resolve("dist/library/index.cjs")}";
    const state = () => JSON.stringify([process.eventNames(), process.title, process.exitCode, typeof navigator]);
    const [before, seen] = [state(), new Set()];
    const migration = await openMigration(${JSON.stringify(plan)}, { onEvent: () => seen.add(state()) });
    const { code } = await migration.run().catch((error) => error);
    // The watchdog learns that the command has ended, although the process has not.
    while (/^[^Z].*pause-watchdog/m.test(execSync("ps -o stat=,args= --ppid " + process.pid)));
    await migration.downtime();
    const { switched } = await migration.cutover();
    // No helper stays behind as a zombie.
    while (/^Z/m.test(execSync("ps -o stat= --ppid " + process.pid)));
    const others = [...seen, state()].filter((each) => each !== before);
    console.log(JSON.stringify({ code, switched, others }));`;
  const output = await promisify(execFile)(process.execPath, ["--input-type=module", "-e", script], {
    cwd: move.folder,
  });
  expect(output).toEqual({ stdout: '{"code":"hook-failed","switched":true,"others":[]}\n', stderr: "" });
  expect(await bouncer.entry()).toEqual({ port: move.target.server.port, paused: false });
  expect(existsSync(join(move.folder, "notified"))).toBe(true);
});

test.each([
  [{ ...NOWHERE, rolback: true }, "bad-plan", "rolback: unknown key. Did you mean rollback?"],
  [{ ...NOWHERE, downtime: { max: 5000 } }, "bad-plan", "downtime.max: expected a time with its unit"],
  [{ ...NOWHERE, hooks: { "before-freeze": () => undefined } }, "usage", "before-freeze is a function"],
  [{ ...NOWHERE, hooks: Promise.resolve({}) }, "usage", "hooks is a Promise"],
  [{ ...NOWHERE, target: undefined }, "usage", "There is no target"],
  ["rcdml.yaml", "bad-plan", "must be an object"],
])("the plan %j is refused when it is opened", async (plan, code, words) => {
  const message = expect.stringContaining(words);
  await expect(openMigration(plan as Library.Plan)).rejects.toMatchObject({ code, exitCode: 2, message });
});

test("a wrong option is refused before anything connects", async () => {
  const migration = await openMigration(NOWHERE);
  const calls = {
    '"untill"': migration.run({ untill: "bulk-copy" } as object),
    "expected object": migration.run("bulk-copy" as never),
    "cannot be combined": migration.run({ until: "merge", follow: true }),
    '"dryRun"': (migration.cutover as (options: object) => Promise<unknown>)({ dryRun: true }),
    "jobs()": migration.jobs(0),
    "only onEvent": openMigration(NOWHERE, { onevent: console.log } as object),
  };
  await Promise.all(
    Object.entries(calls).map(([words, call]) =>
      expect(call).rejects.toMatchObject({ code: "usage", message: expect.stringContaining(words) }),
    ),
  );
});

test("the manual's table has every method, and no other", async () => {
  const table = /## Methods[^|]*([^#]*)/.exec(readFileSync("docs/library.md", "utf8"))![1]!;
  const cells = table.split("\n").map((row) => row.split("|")[1] ?? "");
  const listed = [...cells.join().matchAll(/`(.*?)`/g)].map(([, name]) => name);
  expect(listed.sort()).toEqual(Object.keys(await openMigration(NOWHERE)).sort());
});
