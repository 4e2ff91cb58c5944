import { once } from "node:events";
import { connect } from "node:net";
import { expect, test } from "vitest";
import { freePort } from "../../src/postgres/programs/throwaway.js";
import type { RunningCommand } from "../support/command.js";
import { type Move, useServers } from "../support/move.js";
import { Proxy } from "../support/proxy.js";
import { slow } from "../support/sample.js";

const moveOf = useServers();

/** 100 bytes a row. */
const table = (rows: number) =>
  `create table t (id int primary key, v text); insert into t select n, repeat('x', 86) from generate_series(1, ${rows}) n`;

const copied = async (move: Move) => (await move.json("status")).progress.copy?.rows ?? 0;
const workers = (move: Move) => move.target.count("pg_stat_activity where application_name like 'rcdml worker %'");

// These assert only that a copy was held back, which no slow machine can make fail.
test("throttle.rate keeps the copy from going faster", async () => {
  const move = await moveOf({ setup: table(30_000), plan: { chunk: "256kB", throttle: { rate: "1MB/s" } } });
  const copy = move.start("run --until bulk-copy");
  expect(await copy.ended).toMatchObject({ code: 0 });
  const [start, end] = ["bulk-copy.rows", "bulk-copy.align"].map((name) =>
    Date.parse(copy.lines("step").find(({ step }) => step === name).time),
  );
  const bytesASecond = (30_000 * 100) / ((end! - start!) / 1000);
  expect(bytesASecond).toBeLessThan(1.05 * 2 ** 20);
  expect(copy.lines("progress").map(({ msg }) => msg)).toContainEqual(
    expect.stringMatching(/^tables 0\/1 \d+% of 3\.\d MB, [\d.]+ [kM]B\/s, \d+ s to go/),
  );
  await move.expectEqual();
});

slow(test).each([160, 3500])(
  "throttle.latency backs off while the source takes %i ms to answer, and recovers",
  async (delay) => {
    const move = await moveOf({
      setup: table(100_000),
      plan: { jobs: 1, throttle: { latency: "150ms", rate: "2MB/s" } },
    });
    const proxy = await Proxy.before(move.source);
    const copy = move.start(`run --until bulk-copy --source ${proxy.url}`);
    const arrived = async () =>
      Number((await move.target.value("select max(bytes_processed) from pg_stat_progress_copy")) ?? 0);
    await expect.poll(arrived).toBeGreaterThan(0);
    proxy.delay = delay;
    // The longer wait is for one answer, which does not come until the end.
    if (delay < 1000) await copy.logged(/The copy is backing off/);
    // The target may take in late what was read before, so that is counted at the most that the rate allows.
    const began = Date.parse(copy.lines("step").find(({ step }) => step === "bulk-copy.rows").time);
    const before = ((Date.now() - began) / 1000) * 2 * 2 ** 20;
    const answered = proxy.delayed;
    await expect.poll(() => (proxy.delayed - answered) * delay).toBeGreaterThan(3200);
    // At the full rate it would be 4 MB or more.
    expect((await arrived()) - before).toBeLessThan(3e6);
    expect(copy.stderr).not.toMatch("bulk-copy.align");
    proxy.delay = 0;
    expect(await copy.ended).toMatchObject({ code: 0 });
    await move.expectEqual();
  },
);

slow(test)("verify keeps to throttle.rate, can be paused, and still finds a difference", async () => {
  const move = await moveOf({ setup: table(100_000) });
  await move.rcdml("run --until bulk-copy");
  await move.target.tamper("update t set v = '' where id = 50000");
  move.setPlan({ jobs: 1, throttle: { rate: "2MB/s" } });
  const verify = move.start("verify");
  await expect.poll(() => move.target.count("pg_stat_activity where application_name like 'rcdml verify %'")).toBe(1);
  expect(await move.json("pause")).toMatchObject({ verifying: true, paused: true });
  await verify.logged(/The comparison is suspended/);
  expect(await move.json("status")).toMatchObject({ next: "rcdml resume" });
  await verify.reported(4);
  const [earlier, later] = verify.lines("progress").slice(-2);
  expect(later.compare.done).toBe(earlier.compare.done);
  await move.rcdml("resume");
  expect(await verify.ended).toMatchObject({ code: 4, said: expect.stringContaining("50000") });
  expect(new Set(verify.lines("progress").map(({ msg }) => /\d+%/.exec(msg)?.[0])).size).toBeGreaterThan(3);
});

slow(test)("pause stops the copy, gives way to the application, and loses no finished chunk", async () => {
  const move = await moveOf({ setup: table(50_000), plan: { chunk: "512kB", jobs: 2, throttle: { rate: "600kB/s" } } });
  await move.fails("pause", 3, "too early for pause");
  const copy = move.start("run --until bulk-copy");
  await copy.logged(/"task":"copy public.t/);
  await move.rcdml("pause");
  await copy.logged(/The copy is suspended/);
  await copy.reported(2);
  const status = await move.json("status");
  expect(status).toMatchObject({ next: "rcdml resume", progress: { paused: true } });
  const chunks = status.tasks.kinds.find(({ kind }: { kind: string }) => kind === "chunks");
  expect([chunks.done, chunks.pending, chunks.meanMs].map((figure) => figure > 0)).toEqual([true, true, true]);
  await copy.reported(2);
  expect(await copied(move)).toBe(status.progress.copy.rows);

  const finished = await move.target.run("select distinct xmin::text from t");
  expect(await move.source.attempt("set lock_timeout = '20s'; lock table t")).toBe("ok");
  await move.rcdml("resume");
  expect(await copy.ended).toMatchObject({
    code: 0,
    said: expect.stringMatching(/The application \(pid \d+, test\) needed a lock that was taken to copy public.t/),
  });
  expect(await move.target.run("select distinct xmin::text from t")).toEqual(expect.arrayContaining(finished));
  expect(await move.json("pause")).toMatchObject({ copying: false, paused: false });
  await move.expectEqual();
});

slow(test)("the number of workers changes while they run, and metrics show it on loopback", async () => {
  const move = await moveOf({ setup: table(100_000), plan: { chunk: "32kB", jobs: 2, throttle: { rate: "200kB/s" } } });
  const port = await freePort();
  const copy = move.start(`run --until bulk-copy --metrics-port ${port}`);
  await expect.poll(() => workers(move)).toBe(2);
  for (const jobs of [5, 1]) {
    await move.rcdml(`jobs ${jobs}`);
    await expect.poll(() => workers(move)).toBe(jobs);
  }
  const metrics = async () => (await fetch(`http://127.0.0.1:${port}/metrics`)).text();
  await expect.poll(metrics).toMatch(/^rcdml_workers 1$/m);
  expect(await metrics()).toMatch(/^rcdml_running\{part="bulk-copy"\} 1$/m);
  expect(await metrics()).toMatch(/^rcdml_copied_rows [1-9]/m);
  // Another loopback address is enough to tell 127.0.0.1 from all addresses.
  await expect(once(connect(port, "127.0.0.2"), "connect")).rejects.toThrow();
  await move.fails(`status --metrics-port ${port}`, 2, "Cannot serve metrics");

  await copy.kill("SIGINT");
  move.setPlan({ throttle: {} });
  await move.finish();
});

slow(test)("a slow chunk gives way too, and is given up if the application never leaves it the time", async () => {
  const move = await moveOf({
    setup: table(300_000),
    plan: { throttle: { rate: "200kB/s" }, wait: { transactions: "3s" } },
  });
  const copy = move.start("run --until bulk-copy");
  await expect.poll(() => move.source.count("pg_stat_progress_copy")).toBe(1);
  const application = await move.source.session("billing");
  while (copy.running)
    await application.query("begin; set local lock_timeout = '20s'; lock table t; commit; select pg_sleep(0.1)");
  expect(await copy.ended).toMatchObject({
    code: 3,
    error: expect.stringMatching(/^Cannot copy public.t without making the application wait: .* 10 times .*billing/),
  });
});

slow(test)("status tells a command that gets no further from one that is slow, suspended or idle", async () => {
  const move = await moveOf({
    setup: table(100_000),
    plan: { chunk: "64kB", throttle: { rate: "200kB/s" }, wait: { silence: "2s" } },
  });
  const stalls = async () =>
    (await move.json("status")).warnings.flatMap(({ problem }: { problem: string }) =>
      problem.includes("no progress") ? problem : [],
    );
  const naming = ({ child }: RunningCommand) => [expect.stringContaining(`(pid ${child.pid} on `)];
  // The limit is twice wait.silence.
  const outlastLimit = (command: RunningCommand) => command.reported(6);
  const run = move.start("run --until bulk-copy");
  await run.logged(/"task":"copy public.t/);
  await outlastLimit(run);
  expect(await stalls()).toEqual([]);

  // The process lives, and keeps asking what the operator wants.
  const holder = await move.target.session();
  await holder.query("begin; lock table t");
  await expect.poll(stalls).toEqual(naming(run));
  await move.rcdml("pause");
  await expect.poll(stalls).toEqual([]);
  await holder.query("rollback");
  await run.kill();

  move.setPlan({ chunk: "64MB", throttle: {} });
  await move.rcdml("resume");
  const follower = move.start("run --follow --no-verify");
  await follower.logged(/"merge.follow"/);
  await outlastLimit(follower);
  expect(await stalls()).toEqual([]);
  follower.child.kill("SIGSTOP");
  await expect.poll(stalls).toEqual(naming(follower));
});

test("status says who blocks whom, on either server", async () => {
  const move = await moveOf({ setup: table(1), targetSetup: "create table held ()" });
  const blocked = [];
  for (const [database, name] of [
    [move.source, "t"],
    [move.target, "held"],
  ] as const) {
    await (await database.session("billing")).query(`begin; lock table ${name}`);
    void (await database.session("web")).query(`table ${name}`).catch(() => undefined);
    await expect.poll(() => database.count("pg_locks where not granted")).toBe(1);
    blocked.push({
      side: database === move.source ? "source" : "target",
      name: "web",
      wants: `public.${name}`,
      by: [{ name: "billing" }],
    });
  }
  expect(await move.json("status")).toMatchObject({ blocked });
  expect((await move.rcdml("status")).stdout).toMatch(
    /On the source, pid \d+ \(web\) waits for public.t.*\n +blocked by: pid \d+ \(billing\)/,
  );
});
