import { setTimeout as sleep } from "node:timers/promises";
import pg from "pg";
import { type Fill, pgbench, tickets, ticketWrites } from "./data.js";
import { Rig, seconds, sql } from "./rig.js";
import { Figures, number, printTable } from "./table.js";

export const WORK: Record<string, { fill: Fill; write: Fill; onDisk?: boolean; staged?: boolean }> = {
  "200,000 pgbench transactions": {
    fill: pgbench(10),
    write: (rig, size) =>
      rig.shell(
        `PGOPTIONS='-c synchronous_commit=off' pgbench -n -M prepared -c 4 -j 2 -t ${50_000 * size} ${rig.from}`,
      ),
  },
  "one update of 1,000,000 rows": {
    fill: pgbench(10),
    write: (rig) => sql(rig.from, "update pgbench_accounts set abalance = abalance + 1"),
  },
  "a keyless table": {
    fill: (rig, size) =>
      sql(
        rig.from,
        `create table event as select n, now() as at, md5(n::text) as what from generate_series(1, ${100_000 * size}) n`,
      ),
    // A subscription scans the table for each updated or deleted row, so there are few of them.
    write: (rig, size) =>
      sql(
        rig.from,
        `update event set what = 'seen' where n % 100 = 0`,
        `delete from event where n % 100 = 1`,
        `insert into event select -n, now(), md5(n::text) from generate_series(1, ${100_000 * size}) n`,
      ),
  },
};

const AS_APPLICATIONS_HAVE: typeof WORK = {
  "indexed: 200,000 writes": { fill: tickets(500_000), write: ticketWrites(500_000, 200_000), staged: true },
  "disk: 16,000 writes": { fill: tickets(750_000), write: ticketWrites(750_000, 16_000), onDisk: true, staged: true },
};

/** Both contenders get the same backlog: it is written once, and both servers are put back before each run. */
async function measure(
  rig: Rig,
  work: (typeof WORK)[string],
  size: number,
  runs: number,
  withPeer: boolean,
  figures: Figures,
) {
  const name = size === 1 ? "rcdml" : "tenth";
  await work.fill(rig, size);
  const [ours, theirs] = [await rig.emptyTarget("ours"), await rig.emptyTarget("theirs")];
  await rig.shell(`pg_dump ${rig.from} | psql -qX ${theirs}`);
  await rig.rcdml("run --until bulk-copy", ours);
  await sql(rig.from, "create publication bench for tables in schema public");
  await sql(
    theirs,
    `create subscription bench connection '${rig.from}' publication bench with (copy_data = false, enabled = false)`,
  );
  await Promise.all([ours, theirs].map((url) => sql(url, "vacuum (freeze, analyze)")));
  await work.write(rig, size);
  const [[end]] = (await sql(rig.from, "select pg_logical_emit_message(true, '', '')")) as [[string]];
  await sql(rig.from, "vacuum");
  const expected = await rig.contents(rig.from);
  const restore = await rig.save();

  const contend = async (name: string, work: () => Promise<number>) => {
    const timed = async () => figures.add(name, await (rig.disk?.during(work) ?? work()));
    figures.add(`${name} WAL`, await rig.wal("target", timed));
  };

  for (let run = 0; run < runs; run++) {
    await restore();
    const merge = async () => {
      const { log, megabytes } = await rig.rcdml("merge", ours);
      const { changes = 0, milliseconds = 0, lanes = 1 } = log.find(({ type }) => type === "merged")!;
      figures.add(`${name} MB`, megabytes);
      figures.add(`${name} lanes`, lanes);
      figures.add(`${name} rate`, (changes / milliseconds) * 1000);
    };
    await contend(name, () => seconds(merge));
    await rig.requireEqual(ours, expected);
    if (work.staged && withPeer) {
      await restore();
      await contend("staged", () => seconds(() => rig.rcdml("replicate", ours).then(() => rig.rcdml("merge", ours))));
      await rig.requireEqual(ours, expected);
    }
    // Where it is many times as slow, once is enough.
    if (!withPeer || (run > 0 && figures.median("subscription") > 5 * figures.median(name))) continue;
    await restore();
    await contend("subscription", () => subscribe(rig, theirs, end));
    await rig.requireEqual(theirs, expected);
  }
}

/** The clock starts when the subscription's worker has connected, and stops when it has applied the last commit. */
async function subscribe(rig: Rig, to: string, end: string) {
  const watcher = new pg.Client(to);
  await watcher.connect();
  const until = async (condition: string) => {
    while (
      (await watcher.query(`select from pg_stat_subscription where subname = 'bench' and ${condition}`)).rowCount === 0
    )
      await sleep(20);
  };
  // After a start, the launcher waits this long before it tries a worker.
  await sql(rig.target.url(), "alter system set wal_retrieve_retry_interval = '100ms'", "select pg_reload_conf()");
  await watcher.query("alter subscription bench enable");
  await until("pid is not null");
  return seconds(() => until(`received_lsn >= '${end}'`)).finally(() => watcher.end());
}

export async function benchCatchUp(runs: number, wanted: (name: string) => boolean, alone: boolean) {
  const rows: string[][] = [];
  for (const [name, work] of Object.entries({ ...AS_APPLICATIONS_HAVE, ...WORK }).filter(([name]) =>
    wanted(`catch-up ${name}`),
  )) {
    const figures = new Figures();
    await Rig.use((rig) => measure(rig, work, 1, runs, !alone, figures), work);
    await Rig.use((rig) => measure(rig, work, 0.1, 1, false, figures), work);
    rows.push([
      name,
      figures.spread("rcdml"),
      ...(alone
        ? ["", "", ""]
        : [
            figures.spread("subscription"),
            figures.ratio("subscription", "rcdml"),
            figures.ratio("rcdml WAL", "subscription WAL"),
          ]),
      number(figures.median("rcdml lanes")),
      number(figures.median("rcdml rate")),
      figures.ratio("rcdml", "tenth"),
      `${number(figures.median("tenth MB"))}, ${number(figures.median("rcdml MB"))}`,
    ]);
    if (work.staged && !alone)
      rows.push([
        "the same, staged first",
        figures.spread("staged"),
        "",
        figures.ratio("subscription", "staged"),
        figures.ratio("staged WAL", "subscription WAL"),
        "",
        "",
        "",
        "",
      ]);
  }
  const header = [
    "work",
    "rcdml",
    "subscription",
    "subscription ÷ rcdml",
    "rcdml's WAL ÷ subscription's",
    "lanes",
    "changes merged a second",
    "full ÷ tenth",
    "MB at a tenth, at full size",
  ];
  if (rows.length > 0) printTable("Catch-up, in seconds", header, rows);
}

/** Before 2.6, a null in such a column makes wal2json's backlog go by the replication protocol. */
const NULL_NUMBERS: (typeof WORK)[string] = {
  fill: (rig) =>
    sql(
      rig.from,
      "create table price (id int primary key, amount numeric, discount numeric)",
      "insert into price select n, n from generate_series(1, 500000) n",
    ),
  write: (rig) => sql(rig.from, "update price set amount = amount + 1"),
};

export async function allowWal2json({ from }: Rig) {
  if ((await sql(from, "select from pg_settings where name = 'output_plugin_libraries'")).length > 0)
    await sql(from, "alter system set output_plugin_libraries = pgoutput, wal2json", "select pg_reload_conf()");
}

/** A source has one migration at a time, so each plugin gets a backlog of its own, of the same work. */
async function measurePlugin(rig: Rig, work: (typeof WORK)[string], plugin: string, runs: number, figures: Figures) {
  await allowWal2json(rig);
  await work.fill(rig, 1);
  const to = await rig.emptyTarget();
  await rig.rcdml("run --until bulk-copy", to, `plugin: ${plugin}`);
  await sql(to, "vacuum (freeze, analyze)");
  await work.write(rig, 1);
  await sql(rig.from, "select pg_logical_emit_message(true, '', '')", "vacuum");
  const expected = await rig.contents(rig.from);
  const restore = await rig.save();
  for (let run = 0; run < runs; run++) {
    await restore();
    figures.add(
      plugin,
      await seconds(async () => figures.add(`${plugin} MB`, (await rig.rcdml("merge", to)).megabytes)),
    );
    await rig.requireEqual(to, expected);
  }
}

export async function benchPlugins(runs: number, wanted: (name: string) => boolean) {
  const rows: string[][] = [];
  const all = { ...WORK, "500,000 updates with a NULL numeric": NULL_NUMBERS };
  for (const [name, work] of Object.entries(all).filter(([name]) => wanted(`plugins ${name}`))) {
    const figures = new Figures();
    for (const plugin of ["pgoutput", "wal2json"])
      await Rig.use((rig) => measurePlugin(rig, work, plugin, runs, figures));
    rows.push([
      name,
      figures.spread("pgoutput"),
      figures.spread("wal2json"),
      figures.ratio("wal2json", "pgoutput"),
      `${number(figures.median("pgoutput MB"))}, ${number(figures.median("wal2json MB"))}`,
    ]);
  }
  const header = ["work", "pgoutput", "wal2json", "wal2json ÷ pgoutput", "MB with each"];
  if (rows.length > 0) printTable("Catch-up by plugin, in seconds", header, rows);
}
