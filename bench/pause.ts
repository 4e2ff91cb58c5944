import { readdirSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { Bouncer } from "../test/support/bouncer.js";
import { type Fill, pgbench, smallTables } from "./data.js";
import { relayTo, ROUND_TRIP } from "./relay.js";
import { type LogLine, Rig, sql } from "./rig.js";
import { Figures, number, printTable } from "./table.js";

const WORK: Record<string, Work> = {
  "scale 3": { fill: pgbench(3) },
  "scale 30": { fill: pgbench(30) },
  "scale 30, with throttle.rate 30MB/s": { fill: pgbench(30), plan: "throttle: { rate: 30MB/s }" },
  "scale 3 and 1,000 tables": { fill: (rig) => pgbench(3)(rig, 1).then(() => smallTables(rig, 1)) },
};
interface Work {
  fill: Fill;
  /** Run beside pgbench's own transaction, one time in ten. */
  script?: string;
  /** Run 50 times a second by a session of its own, which the freeze does not stop. */
  beside?: string;
  far?: boolean;
  plan?: string;
  /** The role that migrates. */
  user?: string;
  /** A subscriber, and two slots that nobody reads. */
  consumers?: boolean;
}

const besideScale3 =
  (...statements: string[]): Fill =>
  (rig) =>
    pgbench(3)(rig, 1).then(() => sql(rig.from, ...statements, "vacuum analyze"));
const LARGE_OBJECTS = "select lo_from_bytea(0, repeat(md5(n::text), 30)::bytea) from generate_series(1, 10000) n";
const PLAIN = "scale 3";
/** Each is scale 3 and something more. */
const HARD_WORK: Record<string, Work> = {
  [`both servers ${ROUND_TRIP} ms away`]: { fill: pgbench(3), far: true },
  "three consumers": { fill: pgbench(3), consumers: true },
  "updates to a keyless table of 2,000,000 rows, with an index": {
    fill: besideScale3(
      "create table event as select n, now() as at, md5(n::text) as what from generate_series(1, 2000000) n",
      "create index on event (n)",
    ),
    script: "\\set n random(1, 2000000)\nupdate event set at = now() where n = :n;",
  },
  "an unlogged table of 2,000,000 rows": {
    fill: besideScale3("create unlogged table cache as select n, md5(n::text) from generate_series(1, 2000000) n"),
  },
  "10,000 large objects": { fill: besideScale3(LARGE_OBJECTS) },
  "10,000 large objects, without a superuser": {
    fill: async (rig) => {
      for (const server of [rig.source, rig.target])
        await sql(
          server.url(),
          "create role mover login replication",
          "grant set on parameter session_replication_role to mover",
        );
      await sql(rig.from, "alter database app owner to mover");
      await rig.shell(`pgbench -qi -s 3 ${rig.source.url("app", "mover")}`);
      await sql(rig.from, "set role mover", LARGE_OBJECTS);
    },
    user: "mover",
  },
};
/** In transactions of a hundred, which the lock table has room for. */
const many = (count: number, each: (n: number) => string) =>
  Array.from({ length: count / 100 }, (_, hundred) =>
    Array.from({ length: 100 }, (_, n) => each(100 * hundred + n)).join(";"),
  );
const THREE_THOUSAND = besideScale3(...many(3000, (n) => `create table t${n} (id int primary key, name text)`));
const [MANY_TABLES, TEMPORARY] = ["3,000 tables", "3,000 tables, while temporary ones are made"];
Object.assign(HARD_WORK, {
  [MANY_TABLES]: { fill: THREE_THOUSAND },
  [TEMPORARY]: {
    fill: THREE_THOUSAND,
    beside: "drop table if exists basket; create temporary table basket (id serial primary key, note text default '');",
  },
  "2,000 partitions": {
    fill: besideScale3(
      "create table reading (day int, id serial, value text, primary key (day, id)) partition by list (day)",
      ...many(2000, (n) => `create table reading_${n} partition of reading for values in (${n})`),
    ),
    script: "\\set day random(0, 1999)\ninsert into reading (day, value) values (:day, 'x');",
  },
  "10,000 sequences": { fill: besideScale3(...many(10_000, (n) => `create sequence s${n}; select nextval('s${n}')`)) },
} satisfies Record<string, Work>);
const PLAN = "switch:\n  command: date +%s%3N > switched";
const PHASES = {
  "before rcdml": "",
  replicate: "replicate.check",
  "bulk-copy": "bulk-copy.snapshot",
  verify: "verify.snapshots",
  "catching up": "downtime.guard",
};

/** Returns the plan's lines, and what checks the subscriber's rows and removes the consumers. */
async function addConsumers(rig: Rig) {
  const reports = await rig.emptyTarget("reports");
  const slots = ["feed", "audit", "search"];
  await rig.shell(`pg_dump -s ${rig.from} | psql -q ${reports}`);
  await sql(rig.from, "truncate pgbench_history", "create publication feed for table pgbench_history");
  for (const slot of slots) await sql(rig.from, `select pg_create_logical_replication_slot('${slot}', 'pgoutput')`);
  await sql(
    reports,
    `create subscription feed connection '${rig.from}' publication feed with (create_slot = false, copy_data = false)`,
  );
  const lines = slots.map((slot) => ({ slot, subscriber: slot === "feed" ? reports : undefined }));
  const remove = async () => {
    const count = async (url: string) => String(await sql(url, "select count(*) from pgbench_history"));
    if ((await count(reports)) !== (await count(rig.from))) throw new Error("The subscriber differs from the source.");
    await sql(reports, "drop subscription feed");
    await sql(rig.from, "drop publication feed");
    for (const server of [rig.source, rig.target])
      await sql(server.url("app"), "select pg_drop_replication_slot(slot_name) from pg_replication_slots");
  };
  return { plan: `consumers: ${JSON.stringify(lines)}`, remove };
}

async function measure(rig: Rig, figures: Figures, work: Work) {
  const { script, beside, far, user = "postgres" } = work;
  const to = await rig.emptyTarget();
  await sql(to, `alter database app owner to ${user}`);
  const consumers = work.consumers ? await addConsumers(rig) : undefined;
  const plan = consumers?.plan ?? work.plan ?? "";
  const direct = [rig.source.url("app", user), rig.target.url("app", user)];
  const [source, target] = far ? await Promise.all(direct.map(relayTo)) : direct;
  await rig.shell("rm -f load.*");
  writeFileSync(join(rig.folder, "script.sql"), script ?? "");
  const scripts = script ? "-b tpcb-like@9 -f script.sql@1" : "";
  // It ends by itself, at the first write that the freeze refuses.
  const load = rig.shell(
    `pgbench -n ${scripts} -M prepared -c 4 -R 500 -T 600 --log --log-prefix load ${rig.from} || true`,
  );
  writeFileSync(join(rig.folder, "beside.sql"), beside ?? "");
  const besides = beside && rig.shell(`echo $$ > beside.pid; exec pgbench -n -f beside.sql -R 50 -T 600 ${rig.from}`);
  const began = Date.now() + 500;
  await sleep(3000);
  const { log, megabytes } = await rig.rcdml("run --yes", target!, `${PLAN}\n${plan}`, source);
  await load;
  if (besides) await Promise.all([besides, rig.shell("kill -ALRM $(cat beside.pid)")]);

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
  await rig.rcdml("cleanup --unseal --yes", direct[1]!, "", direct[0]);
  await consumers?.remove();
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

async function measureEach(
  works: Record<string, Work>,
  runs: number,
  wanted: (name: string) => boolean,
  once: typeof measure,
) {
  const results: [string, Figures][] = [];
  for (const [name, work] of Object.entries(works).filter(([name]) => wanted(name))) {
    const figures = new Figures();
    await Rig.use(async (rig) => {
      await work.fill(rig, 1);
      for (let run = 0; run < runs; run++) await once(rig, figures, work);
    });
    results.push([name, figures]);
  }
  return results;
}

export async function benchPooler(runs: number, wanted: (name: string) => boolean) {
  const results = await measureEach(
    WORK,
    runs,
    (name) => wanted(`pgbouncer ${name}`) && !WORK[name]!.plan,
    measureThroughPooler,
  );
  if (results.length === 0) return;
  const columns = ["run sent", "rollback sent", "run due", "rollback due"];
  printTable(
    "The longest wait of a client of PgBouncer, in ms, from when its transaction was sent or was due",
    ["work", ...columns],
    results.map(([name, figures]) => [name, ...columns.map((column) => figures.spread(column, 0))]),
  );
}

export async function benchPause(runs: number, wanted: (name: string) => boolean) {
  const hard = await measureEach(HARD_WORK, runs, (name) => wanted(`pause ${name}`), measure);
  const results = await measureEach(
    WORK,
    runs,
    (name) => wanted(`pause ${name}`) || (name === PLAIN && hard.length > 0),
    measure,
  );
  if (results.length === 0) return;
  const plain = new Map(results).get(PLAIN)?.median("pause") ?? 0;
  const without = new Map(hard).get(MANY_TABLES)?.median("pause");
  if (hard.length > 0)
    printTable(
      "Write pause at scale 3, with more",
      ["work", "pause in ms", "that is"],
      hard.map(([name, figures]) => [
        name,
        figures.spread("pause", 0),
        HARD_WORK[name]!.far
          ? `${number(figures.median("pause") / ROUND_TRIP, 1)} round trips`
          : name === TEMPORARY && without
            ? `${number(figures.median("pause") / without, 2)}× the pause without them`
            : `${number(figures.median("pause") / plain, 1)}× the plain pause`,
      ]),
    );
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
