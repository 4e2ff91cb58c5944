import { readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { Bouncer } from "../test/support/bouncer.js";
import { type Fill, pgbench, smallTables } from "./data.js";
import { type LogLine, Rig, sql } from "./rig.js";
import { Figures, number, printTable } from "./table.js";

const WORK: Record<string, Fill> = {
  "scale 3": pgbench(3),
  "scale 30": pgbench(30),
  "scale 3 and 1,000 tables": (rig) => pgbench(3)(rig, 1).then(() => smallTables(rig, 1)),
};
const PLAN = "switch:\n  command: date +%s%3N > switched";
const PHASES = {
  "before rcdml": "",
  replicate: "replicate.check",
  "bulk-copy": "bulk-copy.snapshot",
  verify: "verify.snapshots",
  "catching up": "downtime.guard",
};

async function measure(rig: Rig, figures: Figures) {
  const to = await rig.emptyTarget();
  await rig.shell("rm -f load.*");
  // It ends by itself, at the first write that the freeze refuses.
  const load = rig.shell(`pgbench -n -M prepared -c 4 -R 500 -T 600 --log --log-prefix load ${rig.from} || true`);
  const began = Date.now() + 500;
  await sleep(3000);
  const { log, megabytes } = await rig.rcdml("run --yes", to, PLAN);
  await load;

  // A transaction's time in the history is its start, so this errs on the long side.
  const [[lastWrite, rows]] = (await sql(
    rig.from,
    "select extract(epoch from max(mtime)::timestamptz) * 1000, count(*) + (select count(*) from pgbench_accounts) from pgbench_history",
  )) as [[string, string]];
  figures.add("pause", Number(readFileSync(join(rig.folder, "switched"), "utf8")) - Number(lastWrite));
  figures.add("MB", megabytes);
  figures.add("verify", Number(rows) / ((timeOf(log, "downtime.guard") - timeOf(log, "verify.compare")) / 1000));
  addApplicationFigures(
    rig,
    [began, ...[...Object.values(PHASES).slice(1), "downtime.freeze"].map((step) => timeOf(log, step))],
    figures,
  );
  await rig.requireEqual(to, await rig.contents(rig.from));
  await rig.rcdml("cleanup --unseal --yes", to);
}

function timeOf(log: LogLine[], step: string) {
  return Date.parse(log.find((line) => line.step === step)!.time);
}

/**
 * In milliseconds, sorted. pgbench counts a transaction's latency from when it was due, so a stall shows in full. A busy
 * client sends it later than that.
 */
function latenciesWithin(rig: Rig, start: number, end: number, from: "due" | "sent" = "due") {
  const file = readdirSync(rig.folder).find((name) => name.startsWith("load."))!;
  return readFileSync(join(rig.folder, file), "utf8")
    .trim()
    .split("\n")
    .map((line) => line.split(" ").map(Number))
    .filter(
      ([, , , , second, micro]) => second! * 1000 + micro! / 1000 >= start && second! * 1000 + micro! / 1000 < end,
    )
    .map(([, , latency, , , , lag]) => (latency! - (from === "sent" ? lag! : 0)) / 1000)
    .sort((a, b) => a - b);
}

function addApplicationFigures(rig: Rig, bounds: number[], figures: Figures) {
  Object.keys(PHASES).forEach((phase, index) => {
    const [start, end] = bounds.slice(index) as [number, number];
    const latencies = latenciesWithin(rig, start, end);
    figures.add(`${phase} rate`, (latencies.length / (end - start)) * 1000);
    figures.add(`${phase} p99`, latencies[Math.floor(latencies.length * 0.99)] ?? 0);
  });
}

/** Both cutovers through PgBouncer. No client may see an error, or pgbench fails. */
async function measureThroughPooler(rig: Rig, figures: Figures) {
  const to = await rig.emptyTarget();
  const bouncer = await Bouncer.start(rig.source.port, "app");
  const plan = `rollback: true\nswitch: ${JSON.stringify({ pgbouncer: bouncer.plan })}`;
  try {
    await rig.shell("rm -f load.*");
    const load = rig.shell(
      `echo $$ > pid; exec pgbench -n -c 4 -R 500 -T 600 --log --log-prefix load ${bouncer.url()}`,
    );
    const cutovers: Record<string, number[]> = {};
    for (const command of ["run", "rollback"]) {
      await sleep(3000);
      const { log } = await rig.rcdml(`${command} --yes`, to, plan);
      cutovers[command] = [timeOf(log, "downtime.pause"), timeOf(log, "go-live.resume") + 2000];
    }
    await sleep(2000);
    // As the end of its time does.
    await rig.shell("kill -ALRM $(cat pid)");
    await load;
    for (const [command, [start, end]] of Object.entries(cutovers)) {
      for (const from of ["sent", "due"] as const)
        figures.add(`${command} ${from}`, Math.max(...latenciesWithin(rig, start!, end!, from)));
    }
    await rig.rcdml("cleanup --unseal --yes", to, plan);
  } finally {
    await bouncer.remove();
  }
}

async function measureEach(prefix: string, runs: number, wanted: (name: string) => boolean, once: typeof measure) {
  const results: [string, Figures][] = [];
  for (const [name, fill] of Object.entries(WORK).filter(([name]) => wanted(`${prefix} ${name}`))) {
    const figures = new Figures();
    await Rig.use(async (rig) => {
      await fill(rig, 1);
      for (let run = 0; run < runs; run++) await once(rig, figures);
    });
    results.push([name, figures]);
  }
  return results;
}

export async function benchPooler(runs: number, wanted: (name: string) => boolean) {
  const results = await measureEach("pgbouncer", runs, wanted, measureThroughPooler);
  if (results.length === 0) return;
  const columns = ["run sent", "rollback sent", "run due", "rollback due"];
  printTable(
    "The longest wait of a client of PgBouncer, in ms, from when its transaction was sent or was due",
    ["work", ...columns],
    results.map(([name, figures]) => [name, ...columns.map((column) => figures.spread(column, 0))]),
  );
}

export async function benchPause(runs: number, wanted: (name: string) => boolean) {
  const results = await measureEach("pause", runs, wanted, measure);
  if (results.length === 0) return;
  printTable(
    "Write pause under 500 transactions a second",
    ["work", "pause in ms", "verify, pgbench rows a second", "MB"],
    results.map(([name, figures]) => [
      name,
      figures.spread("pause", 0),
      number(figures.median("verify")),
      number(figures.median("MB")),
    ]),
  );
  printTable(
    "The application in each phase: transactions a second, and p99 in ms",
    ["work", ...Object.keys(PHASES)],
    results.map(([name, figures]) => [
      name,
      ...Object.keys(PHASES).map(
        (phase) => `${number(figures.median(`${phase} rate`))}, ${number(figures.median(`${phase} p99`))}`,
      ),
    ]),
  );
}
