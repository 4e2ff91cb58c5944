import { existsSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, onTestFinished, test } from "vitest";
import { Bouncer, BOUNCER_RELEASE } from "../../support/bouncer.js";
import { type Move, useServers } from "../../support/move.js";
import { slow } from "../../support/sample.js";
import { needing } from "../../support/tools.js";

const moveOf = useServers();
const setup = "create table entry (id serial primary key)";
const WRITE = "insert into entry default values";

/** Each leaves a line in the file `ran`. It then waits while NAME.waits is there, and fails if NAME.fails is. */
const script = (name: string) =>
  `echo "${name} $RCDML_DIRECTION $RCDML_PORT" >> ran; while test -e ${name}.waits; do sleep 0.05; done; ` +
  `echo ${name} on the source; test ! -e ${name}.fails`;
const hooks = Object.fromEntries(
  ["before-freeze", "before-switch", "after-switch", "after-lift"].map((name) => [name, script(name)]),
);

function stagehand(move: Move) {
  const file = (name: string) => join(move.folder, name);
  const lines = () => (existsSync(file("ran")) ? readFileSync(file("ran"), "utf8").trim().split("\n") : []);
  const sideOf = (line: string) =>
    line.replace(` ${move.source.server.port}`, " source").replace(` ${move.target.server.port}`, " target");
  const ran = () => lines().map((line) => line.split(" ")[0]);
  return {
    ran,
    set: (name: string) => writeFileSync(file(name), ""),
    unset: (name: string) => rmSync(file(name)),
    told: () => lines().map(sideOf),
    /** All that has run since the last call, once nothing is left that could run more. */
    async expectRan(...names: string[]) {
      await expect.poll(ran).toEqual(names);
      await expect.poll(() => move.source.count("pg_stat_activity where application_name ~ '^rcdml hooks '")).toBe(0);
      expect(ran()).toEqual(names);
      rmSync(file("ran"), { force: true });
    },
  };
}

const warningsOf = async (move: Move) => JSON.stringify((await move.json("status")).warnings);

test("hooks run around the switch, forward and back, and a rehearsal runs none", async () => {
  const move = await moveOf({ setup, plan: { rollback: true, hooks: { ...hooks, "after-lift": "./start.sh" } } });
  const { set, unset, told, expectRan } = stagehand(move);
  await move.fails("check", 3, "hooks.after-lift cannot start: ./start.sh does not exist");
  move.setPlan({ hooks, switch: { command: script("switch") } });
  await move.rcdml("rehearse");
  await expectRan();
  expect((await move.rcdml("rundoc")).stdout).toMatch("`hooks.before-freeze` runs first");

  set("before-freeze.fails");
  const { said } = await move.fails("run --yes", 3, "hooks.before-freeze failed (exit 1): before-freeze on the source");
  expect(said).toMatch("hooks.after-lift: after-lift on the source");
  expect(told()).toEqual(["before-freeze forward target", "after-lift forward source"]);
  await expectRan("before-freeze", "after-lift");
  unset("before-freeze.fails");

  set("before-freeze.waits");
  set("before-switch.fails");
  const running = move.start("run --yes --reuse-verify");
  await running.logged(/Running hooks.before-freeze/);
  await move.source.run(WRITE);
  unset("before-freeze.waits");
  expect(await running.ended).toMatchObject({ code: 0, said: expect.stringMatching("before-switch failed") });
  await move.rcdml("go-live");
  const all = ["before-freeze", "before-switch", "switch", "after-switch"];
  expect(told()).toEqual(all.map((name) => `${name} forward target`));
  await expectRan(...all);
  await move.expectEqual();

  set("after-switch.fails");
  const back = await move.rcdml("rollback --yes");
  expect(back.said).toMatch("hooks.after-switch failed (exit 1): after-switch on the source");
  expect(told()).toEqual(all.map((name) => `${name} back source`));
  await expectRan(...all);
  expect(await warningsOf(move)).toMatch(/hooks.after-switch has failed.*rcdml rollback/);
  unset("after-switch.fails");
  await move.rcdml("rollback --yes");
  await expectRan("after-switch");
  expect(await warningsOf(move)).not.toMatch("hooks");
});

slow(test)("after-lift runs once however a cutover comes to nothing, and never after the seal", async () => {
  const move = await moveOf({ setup, plan: { hooks, downtime: { max: "2s" } } });
  const { ran, set, unset, expectRan } = stagehand(move);
  const cutOver = "run --yes --reuse-verify";
  await move.rcdml("run --until bulk-copy");

  set("before-freeze.waits");
  for (const [signal, code] of [
    ["SIGKILL", null],
    ["SIGINT", 130],
  ] as const) {
    const draining = move.start(cutOver);
    await expect.poll(ran).toEqual(["before-freeze"]);
    expect(await draining.kill(signal)).toMatchObject({ code });
    await expectRan("before-freeze", "after-lift");
  }
  unset("before-freeze.waits");

  set("after-lift.fails");
  await (await move.hold(cutOver, "downtime.marker")).kill();
  await expectRan("before-freeze", "after-lift");
  expect(await warningsOf(move)).toMatch("hooks.after-lift failed");
  unset("after-lift.fails");
  expect(await move.source.attempt(WRITE)).toBe("ok");

  // The next cutover waits for the after-lift of a freeze that was left to expire.
  set("after-lift.waits");
  await move.rcdml("downtime --yes");
  await expect.poll(ran).toEqual(["before-freeze", "after-lift"]);
  expect(await move.source.attempt(WRITE)).toBe("ok");
  move.setPlan({ downtime: { max: "2m" } });
  const next = move.start("downtime --yes");
  await next.logged(/Waiting for the hooks.after-lift of an earlier cutover/);
  expect(ran()).toEqual(["before-freeze", "after-lift"]);
  unset("after-lift.waits");
  expect(await next.ended).toMatchObject({ code: 0 });
  expect(await warningsOf(move)).not.toMatch("hooks");

  await move.rcdml("merge");
  await (await move.hold("go-live", "go-live.record")).kill();
  await expectRan("before-freeze", "after-lift", "before-freeze");
  await move.rcdml("go-live");
  await expectRan("before-switch", "after-switch");
  await move.expectEqual();
});

slow(test)("a freeze that a schema change lifts, and one that an abort does, each set off after-lift", async () => {
  const move = await moveOf({ setup, plan: { hooks } });
  const { ran, expectRan } = stagehand(move);
  const freezing = await move.hold("run --yes --until downtime", "downtime.freeze");
  await move.source.run("create table sneaked (id int primary key)");
  expect(await freezing.release()).toMatchObject({ code: 0 });
  expect(ran()).toEqual(["before-freeze", "after-lift", "before-freeze"]);
  await move.rcdml("abort --yes");
  await expectRan("before-freeze", "after-lift", "before-freeze", "after-lift");
  expect(await move.source.traces()).toEqual([]);
});

slow(needing("pgbouncer", BOUNCER_RELEASE))(
  "before-switch holds PgBouncer's clients, for wait.writers at most",
  async () => {
    const move = await moveOf({ setup, plan: { hooks, wait: { writers: "4s" } } });
    const { ran, set, unset, expectRan } = stagehand(move);
    const bouncer = await Bouncer.start(move.source.server.port, move.source.name);
    onTestFinished(() => bouncer.remove());
    const look = `grep -c port=${move.source.server.port} ${bouncer.file}; ${script("before-switch")}`;
    move.setPlan({ switch: { pgbouncer: bouncer.plan }, hooks: { ...hooks, "before-switch": look } });
    set("before-switch.waits");
    const running = move.start("run --yes");
    await running.logged(/Running hooks.before-switch/);
    await expect.poll(() => bouncer.entry()).toEqual({ port: move.target.server.port, paused: false });
    // So the watchdog has not switched, as it does after 2 s where there is no hook.
    expect(running.stderr).toMatch("hooks.before-switch has not finished");
    await expect.poll(() => warningsOf(move)).toMatch("hooks.before-switch is taking long");
    expect(ran()).toEqual(["before-freeze", "before-switch"]);
    unset("before-switch.waits");
    expect(await running.ended).toMatchObject({ code: 0, said: expect.stringMatching("hooks.before-switch: 1\n") });
    await expectRan("before-freeze", "before-switch", "after-switch");
  },
);

slow(test)("a worker that leaves no gap for the guard is stopped by before-freeze first, and only once", async () => {
  const move = await moveOf({ setup, plan: { hooks, wait: { transactions: "1s" } } });
  const { ran, set, unset, expectRan } = stagehand(move);
  await move.rcdml("run --until bulk-copy", "verify");
  const worker = await move.source.session();
  await worker.query(`begin; ${WRITE}`);
  set("before-freeze.waits");
  move.setPlan({ switch: { command: "test -n ${RCDML_HOST}" } });
  const cutover = move.start("cutover --yes");
  await expect.poll(ran).toEqual(["before-freeze"]);
  await worker.query("commit");
  unset("before-freeze.waits");
  expect(await cutover.ended).toMatchObject({ code: 0 });
  await expectRan("before-freeze", "before-switch", "after-switch");
  await move.expectEqual();
});
