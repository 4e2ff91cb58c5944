import { execFile, spawnSync } from "node:child_process";
import { copyFileSync, readdirSync, readFileSync, statSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { promisify } from "node:util";
import { expect, onTestFinished } from "vitest";
import { atHome } from "../../../src/postgres/sql/home.js";
import { LOCK } from "../../../src/postgres/locks/advisory.js";
import { bank, Teller } from "../../support/bank.js";
import { Bouncer } from "../../support/bouncer.js";
import { type Move, type Scene, useServers } from "../../support/move.js";
import { Proxy } from "../../support/proxy.js";
import { sample, slow } from "../../support/sample.js";
import { blocksOf, paste } from "../../support/shell.js";
import { findProgram, needing, pgDump } from "../../support/tools.js";

const moveOf = useServers();
// Debian has a wrapper of that name even without the program.
const pgbench = spawnSync("pgbench", ["--version"]).status === 0 ? "pgbench" : undefined;
const pooledTest = needing("pgbouncer", findProgram("pgbouncer"));
const benchTest = needing("pgbouncer and postgresql-15", findProgram("pgbouncer") && pgbench);

async function pooled(scene: Scene = {}, settings: Record<string, string> = {}) {
  const move = await moveOf({ setup: bank(100), ...scene });
  const bouncer = await Bouncer.start(move.source.server.port, move.source.name, settings);
  onTestFinished(() => bouncer.remove());
  move.setPlan({ switch: { pgbouncer: bouncer.plan } });
  return { move, bouncer };
}

/** Two in front of one database. */
async function pooledTwice(scene: Scene = {}, traffic = {}) {
  const { move, bouncer } = await pooled(scene);
  const other = await Bouncer.start(move.source.server.port, move.source.name);
  onTestFinished(() => other.remove());
  move.setPlan({ switch: { pgbouncer: [bouncer.plan, other.plan], ...traffic } });
  const bouncers = [bouncer, other] as const;
  const expectBothOn = async (side: Move["source"], step?: string) => {
    const entry = { port: side.server.port, paused: false };
    await expect
      .poll(() => Promise.all(bouncers.map((each) => each.entry())), { message: step })
      .toEqual([entry, entry]);
  };
  return { move, bouncers, expectBothOn };
}

/** For a teller: a session that sends each transaction through the next PgBouncer. */
function inTurn(bouncers: readonly Bouncer[]) {
  const session = async () => {
    const clients = await Promise.all(bouncers.map((bouncer) => bouncer.session("teller")));
    let turn = 0;
    return { query: (text: string) => clients[turn++ % clients.length]!.query(text) } as (typeof clients)[number];
  };
  return { session };
}

/** The sides that take a write, asked directly. */
async function writable({ source, target }: Move) {
  const answers = await Promise.all([source, target].map((side) => side.attempt("delete from visit where false")));
  return ["source", "target"].filter((_, index) => answers[index] === "ok");
}

benchTest("pgbench sees no error across run and rollback, and each of its transactions is there once", async () => {
  const { move, bouncer } = await pooled({ setup: "", plan: { rollback: true } });
  await promisify(execFile)(pgbench!, ["-qi", move.source.url()]);
  const before = [readFileSync(bouncer.file, "utf8"), statSync(bouncer.file)] as const;
  const load = promisify(execFile)(pgbench!, ["-n", "-c4", "-R100", "-T600", bouncer.url()]);
  onTestFinished(() => void load.child.kill());
  const moreOn = async (side: Move["source"]) => {
    const rows = await side.count("pgbench_history");
    await expect.poll(() => side.count("pgbench_history")).toBeGreaterThan(rows + 20);
  };

  await moreOn(move.source);
  await move.rcdml("run --yes");
  expect(readFileSync(bouncer.file, "utf8")).toBe(before[0].replace(/port=\d+/, `port=${move.target.server.port}`));
  expect(statSync(bouncer.file)).toMatchObject({ uid: before[1].uid, gid: before[1].gid, mode: before[1].mode });
  await moreOn(move.target);
  await move.rcdml("rollback --yes");
  await moreOn(move.source);

  // As the end of its time does.
  load.child.kill("SIGALRM");
  const { stdout, stderr } = await load;
  expect(stderr).toBe("");
  expect(await move.source.count("pgbench_history")).toBe(Number(/actually processed: (\d+)/.exec(stdout)![1]));
  const sums = await move.source.run(`
    select sum(delta) from pgbench_history union select sum(abalance) from pgbench_accounts
    union select sum(tbalance) from pgbench_tellers union select sum(bbalance) from pgbench_branches`);
  expect(sums).toHaveLength(1);
  expect(readFileSync(bouncer.file, "utf8")).toBe(before[0]);
  expect(readdirSync(bouncer.folder).sort()).toEqual(["main.ini", "shop.ini", "users"]);
});

const BEFORE_THE_SEAL = [
  ...["pooler", "pause", "freeze", "writers", "marker", "record"].map((step) => `downtime.${step}`),
  ...["merge.record", "go-live.carry", "go-live.prove", "go-live.seal"],
];

for (const [forward, back] of [
  ["go-live.record", "go-live.record"],
  ["go-live.switch", "go-live.unseal"],
  ["go-live.resume", "go-live.switch"],
  ["go-live.release", "go-live.resume"],
] as const) {
  const early = forward === "go-live.record" ? BEFORE_THE_SEAL : [];
  const name = `killed at ${early.length > 0 ? "each step up to " : ""}${forward}, and at ${back} in a rollback, the clients of two PgBouncers go on with no error`;
  slow(pooledTest)(name, async () => {
    const { move, bouncers, expectBothOn } = await pooledTwice({ plan: { rollback: true, jobs: 1 } });
    const teller = new Teller(inTurn(bouncers), 100);
    const directions = [
      { command: "run --yes --reuse-verify", last: forward, from: "source", to: "target" },
      { command: "rollback --yes --reuse-verify", last: back, from: "target", to: "source" },
    ] as const;
    for (const { command, last, from, to } of directions) {
      for (const step of [...sample(early, 2, Number(from === "target")), last]) {
        const held = await move.hold(command, step);
        // Until the source is sealed, only the missing traffic keeps writes off the target.
        const left = (await writable(move)).filter((side) => side === from || from === "target");
        expect(left.length, step).toBeLessThan(2);
        if (step === last) expect(left).not.toContain(from);
        if (step === "downtime.freeze")
          for (const bouncer of bouncers) expect(await bouncer.entry()).toMatchObject({ paused: true });
        await held.kill();
        await teller.served();
        const side = step === last ? to : from;
        await expectBothOn(move[side], step);
        if (side !== from || from === "target") expect(await writable(move), step).toEqual([side]);
      }
      await move.rcdml(command);
    }
    await teller.expectServed({ target: move.source });
    expect(teller.refused).toBe(0);
  });
}

slow(pooledTest)("with one of two PgBouncers down at any point, both end on one side", async () => {
  const { move, bouncers, expectBothOn } = await pooledTwice({ plan: { jobs: 1 } });
  const [failing, steady] = bouncers;
  const teller = new Teller(steady, 100);
  const run = "run --yes --reuse-verify";
  const named = `At 127.0.0.1:${failing.port}`;
  await move.rcdml("run --until bulk-copy");
  await failing.crash();
  await move.fails(run, 3, named);
  await failing.run();

  const pausing = await move.hold(run, "downtime.pause");
  await failing.crash();
  expect(await pausing.release()).toMatchObject({ code: 1, error: expect.stringContaining(named) });
  await teller.served();
  await failing.run();
  await expectBothOn(move.source);

  const sealing = await move.hold(run, "go-live.seal");
  await failing.crash();
  expect(await sealing.release()).toMatchObject({
    code: 1,
    error: expect.stringMatching(`${named}.*\n.*rcdml go-live`),
  });
  await teller.served();
  await failing.run();
  await expectBothOn(move.target);
  await move.rcdml("go-live", "cleanup --yes");
  await teller.expectServed(move);
  expect(teller.refused).toBe(0);
});

slow(pooledTest)(
  "with switch.hosts too, a kill does not leave PgBouncer's clients on a target that is read-only",
  async () => {
    const { move, bouncers, expectBothOn } = await pooledTwice({ plan: { rollback: true, jobs: 1 } }, { hosts: true });
    const teller = new Teller(inTurn(bouncers), 100);
    for (const [command, step, side] of [
      ["run --yes", "go-live.close", move.target],
      ["rollback --yes", "go-live.open", move.source],
    ] as const) {
      await (await move.hold(command, step)).kill();
      await teller.served();
      await expectBothOn(side);
      await move.rcdml(command);
    }
    await teller.expectServed({ target: move.source });
    expect(teller.refused).toBe(0);
  },
);

slow(pooledTest)("clients go on at downtime.max, when rcdml hangs and when no command follows the freeze", async () => {
  const { move, bouncer } = await pooled({ plan: { downtime: { max: "3s" } } });
  const teller = new Teller(bouncer, 100);
  const hung = await move.hold("run --yes", "merge.record");
  await teller.served();
  expect(await hung.release()).toMatchObject({ code: 5 });

  await move.rcdml("downtime --yes");
  await teller.served();
  await move.fails("go-live", 5);

  const sealed = await move.hold("run --yes", "go-live.record");
  await teller.served();
  expect(await bouncer.entry()).toEqual({ port: move.target.server.port, paused: false });
  expect(await sealed.release()).toMatchObject({ code: 0 });
  // Go Live has come after the application's first writes, and must not have set its sequences back.
  await teller.served();
  await teller.expectServed(move);
  expect(teller.refused).toBe(0);
});

slow(pooledTest)(
  "a PAUSE that does not finish, a failure in the freeze and an abort each resume onto the source",
  async () => {
    const { move, bouncer } = await pooled({ plan: { wait: { writers: "1s" } } });
    const onSource = { port: move.source.server.port, paused: false };
    const teller = new Teller(bouncer, 100);
    const lingering = await bouncer.session("report-job");
    await lingering.query("begin; select 1");
    const { stderr } = await move.fails("run --yes", 3, "PAUSE would not finish in 1 s", /for [^,]* \(report-job\)\./);
    expect(stderr).not.toMatch("downtime.pause");
    await lingering.query("commit");
    const pausing = await move.hold("run --yes --reuse-verify", "downtime.pause");
    await lingering.query("begin; select 1");
    const refusal = expect.stringMatching(/PAUSE did not finish in 1 s.*\(report-job\)/);
    expect(await pausing.release()).toMatchObject({ code: 3, error: refusal });
    expect(await bouncer.entry()).toEqual(onSource);
    await lingering.end();

    await move.rcdml("downtime --yes");
    expect(await bouncer.entry()).toEqual({ ...onSource, paused: true });
    await move.source.run("create table sneaked ()");
    await move.fails("merge", 3, "public.sneaked");
    expect(await bouncer.entry()).toEqual(onSource);

    await move.rcdml("bulk-copy --redo", "downtime --yes", "abort --yes");
    expect(await bouncer.entry()).toEqual(onSource);
    await teller.served();
    await teller.expectServed({ target: move.source });
    expect(teller.refused).toBe(0);
  },
);

slow(pooledTest)("clients go on when a server is lost or stuck in the cutover", async () => {
  const { move, bouncer } = await pooled({ plan: { wait: { writers: "500ms" } } });
  const [source, target] = [await Proxy.before(move.source), await Proxy.before(move.target)];
  const run = `run --yes --reuse-verify --source ${source.url} --target ${target.url}`;
  const resumedOn = (port: number) => expect.poll(() => bouncer.entry()).toEqual({ port, paused: false });

  const targetLost = await move.hold(run, "go-live.carry");
  target.refuse(true);
  void targetLost.release();
  await resumedOn(move.source.server.port);
  await targetLost.kill();
  target.refuse(false);

  // As a seal does that waits for a synchronous standby, this keeps anyone from reading the freeze.
  move.setPlan({ downtime: { max: "2s" } });
  const stuck = await move.hold(run, "downtime.writers");
  const holder = await move.source.session();
  await holder.query(`select pg_advisory_lock(${atHome(LOCK.freeze)})`);
  await stuck.kill();
  await resumedOn(move.source.server.port);
  await holder.end();

  move.setPlan({ downtime: {}, wait: { reconnect: "1s" } });
  const sourceLost = await move.hold(run, "go-live.record");
  source.refuse(true);
  expect(await sourceLost.release()).toMatchObject({ code: 1, error: expect.stringContaining("The source is sealed") });
  await resumedOn(Number(new URL(target.url).port));
});

slow(pooledTest)("Ctrl-C in a PAUSE, or a SIGTERM to what stands by a freeze, resumes at once", async () => {
  const { move, bouncer } = await pooled({ plan: { wait: { writers: "10m" } } });
  const paused = async () => (await bouncer.entry()).paused;
  const lingering = await bouncer.session();
  const waiting = await move.hold("run --yes", "downtime.pause");
  await lingering.query("begin; select 1");
  void waiting.release();
  await expect.poll(paused).toBe(true);
  expect(await waiting.kill("SIGINT")).toMatchObject({ code: 130 });
  expect(await paused()).toBe(false);
  await lingering.end();

  const freezing = await move.hold("downtime --yes", "downtime.record");
  const watchdog = Number(spawnSync("pgrep", ["-P", String(freezing.child.pid)], { encoding: "utf8" }).stdout);
  expect(watchdog).toBeGreaterThan(0);
  process.kill(watchdog, "SIGTERM");
  expect(await freezing.release()).toMatchObject({ code: 0 });
  await expect.poll(paused).toBe(false);

  writeFileSync(bouncer.file, `rcdml_probe = host=127.0.0.1\n${readFileSync(bouncer.file)}`);
  await move.rcdml("abort --yes");
  expect(readFileSync(bouncer.file, "utf8")).not.toMatch("rcdml_probe");
});

slow(pooledTest)(
  "a switch that fails after the seal lets clients go, and go-live repeats only the switch",
  async () => {
    const { move, bouncer } = await pooled();
    const line = readFileSync(bouncer.file);
    await move.rcdml("run --yes --until merge");
    writeFileSync(bouncer.file, "");
    await move.fails("go-live", 1, "no line for the database shop", "the source is sealed", "rcdml go-live");
    expect(await bouncer.entry()).toEqual({ port: move.source.server.port, paused: false });
    writeFileSync(bouncer.file, line);
    await move.rcdml("go-live");
    expect(await bouncer.entry()).toEqual({ port: move.target.server.port, paused: false });
  },
);

slow(pooledTest)(
  "check tries the console and the file, and the cutover a file that PgBouncer does not read",
  async () => {
    const { move, bouncer } = await pooled({}, { pool_mode: "session" });
    const findings = async (keys: object) => {
      move.setPlan({ switch: { pgbouncer: { ...bouncer.plan, ...keys } } });
      const { blockers, warnings } = await move.json("check");
      return [...blockers, ...warnings].map(({ level, problem }) => `${level}: ${problem}`).join("\n");
    };
    expect(await findings({})).toMatch(/^warning.*warning: PgBouncer pools shop by session/s);
    expect(await findings({ admin: bouncer.url("pgbouncer", "viewer"), file: "absent.ini" })).toMatch(
      /blocker: Cannot read .*absent.ini.*blocker: PgBouncer refuses RESUME "shop": admin access needed/s,
    );
    const stranger = await findings({ admin: bouncer.url("pgbouncer", "stranger:hunter2") });
    expect(stranger).toMatch("blocker: Cannot connect to PgBouncer's admin console");
    expect(stranger).not.toMatch("hunter2");
    expect(await findings({ database: "shpo" })).toMatch("blocker: PgBouncer has no database named shpo");

    move.setPlan({ switch: { pgbouncer: bouncer.plan } });
    await move.fails(
      `check --source ${move.source.server.url()} --target ${move.target.server.url()}`,
      3,
      "and the source is postgres",
    );

    copyFileSync(bouncer.file, join(move.folder, "copy.ini"));
    move.setPlan({ switch: { pgbouncer: { ...bouncer.plan, file: "copy.ini" } } });
    await move.fails("run --yes", 3, "copy.ini does not reach PgBouncer");
    expect(await move.json("status")).toMatchObject({ phase: "bulk-copy", frozen: false });
    expect(readFileSync(join(move.folder, "copy.ini"))).toEqual(readFileSync(bouncer.file));
  },
);

slow(needing("pgbouncer and postgresql-client-15", findProgram("pgbouncer") && pgDump))(
  "the PgBouncer run-doc's blocks move there and back",
  async () => {
    const { move, bouncer } = await pooled();
    const teller = new Teller(bouncer, 100);
    copyFileSync("runbooks/pgbouncer/rcdml.yaml", join(move.folder, "rcdml.yaml"));
    const env = {
      SOURCE_URL: move.source.url(),
      TARGET_URL: move.target.url(),
      PGBOUNCER_URL: bouncer.plan.admin,
      PGBOUNCER_FILE: bouncer.file,
    };
    const steps = blocksOf(readFileSync("runbooks/pgbouncer/cutover.md", "utf8"));
    expect(steps).toHaveLength(7);
    for (const { block, expected } of steps) expect(await paste(block, move.folder, env)).toContain(expected);
    await teller.expectServed({ target: move.source });
    expect(teller.refused).toBe(0);
  },
);
