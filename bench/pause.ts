import { readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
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

/** pgbench counts a transaction's latency from when it was due, so a stall shows in full. */
function addApplicationFigures(rig: Rig, bounds: number[], figures: Figures) {
  const file = readdirSync(rig.folder).find((name) => name.startsWith("load."))!;
  const lines = readFileSync(join(rig.folder, file), "utf8")
    .trim()
    .split("\n")
    .map((line) => line.split(" ").map(Number));
  Object.keys(PHASES).forEach((phase, index) => {
    const [start, end] = bounds.slice(index) as [number, number];
    const within = lines.filter(
      ([, , , , second, micro]) => second! * 1000 + micro! / 1000 >= start && second! * 1000 + micro! / 1000 < end,
    );
    const latencies = within.map(([, , latency]) => latency! / 1000).sort((a, b) => a - b);
    figures.add(`${phase} rate`, (within.length / (end - start)) * 1000);
    figures.add(`${phase} p99`, latencies[Math.floor(latencies.length * 0.99)] ?? 0);
  });
}

export async function benchPause(runs: number, wanted: (name: string) => boolean) {
  const results: [string, Figures][] = [];
  for (const [name, fill] of Object.entries(WORK).filter(([name]) => wanted(`pause ${name}`))) {
    const figures = new Figures();
    await Rig.use(async (rig) => {
      await fill(rig, 1);
      for (let run = 0; run < runs; run++) await measure(rig, figures);
    });
    results.push([name, figures]);
  }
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
