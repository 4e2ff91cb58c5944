import { createReadStream, rmSync } from "node:fs";
import { join } from "node:path";
import { allowWal2json, WORK } from "./catch-up.js";
import { Rig, seconds, sql } from "./rig.js";
import { Figures, number, printTable } from "./table.js";

const OPTIONS = { pgoutput: "-o proto_version=1 -o publication_names=bench", wal2json: "-o format-version=2" };
const STREAMED = ["200,000 pgbench transactions", "one update of 1,000,000 rows"];

async function countLines(file: string) {
  let lines = 0;
  for await (const bytes of createReadStream(file) as AsyncIterable<Buffer>)
    for (let at = 0; (at = bytes.indexOf(10, at) + 1) > 0;) lines++;
  return lines;
}

/** Each contender reads its own copy of one slot into a file, up to the same position. Returns the count of changes. */
async function measure(
  rig: Rig,
  work: (typeof WORK)[string],
  size: number,
  runs: number,
  alone: boolean,
  figures: Figures,
) {
  await allowWal2json(rig);
  await work.fill(rig, size);
  await sql(rig.from, "create publication bench for all tables");
  for (const plugin of Object.keys(OPTIONS))
    await sql(rig.from, `select pg_create_logical_replication_slot('${plugin}', '${plugin}')`);
  await work.write(rig, size);
  // Otherwise autovacuum would, during some run, and pgoutput would then describe each table to that contender again.
  await sql(rig.from, "vacuum analyze");
  const [[end]] = (await sql(rig.from, "checkpoint", "select pg_current_wal_lsn()")) as [[string]];
  const counts = new Set<number>();

  for (let run = 0; run < runs; run++) {
    for (const [plugin, options] of Object.entries(OPTIONS)) {
      const contend = async (name: string, read: (flags: string) => Promise<unknown>) => {
        await sql(rig.from, `select pg_copy_logical_replication_slot('${plugin}', 'copy')`);
        for (const file of [name, `${name}.position`]) rmSync(join(rig.folder, file), { force: true });
        const flags = `-d ${rig.from} -S copy --start -E ${end} -f ${name} ${options}`;
        figures.add(`${plugin} ${name} ${size}`, await seconds(() => read(flags)));
        await rig.rcdml("stream -S copy --drop-slot", "");
      };
      await contend("json", async (flags) =>
        figures.add(`${plugin} MB ${size}`, (await rig.rcdml(`stream ${flags}`, "")).megabytes),
      );
      counts.add(await countLines(join(rig.folder, "json")));
      if (size < 1) continue;
      await contend("raw", (flags) => rig.rcdml(`stream --raw ${flags}`, ""));
      if (alone) continue;
      await contend("peer", (flags) => rig.shell(`pg_recvlogical ${flags}`));
      await rig.shell("cmp raw peer");
    }
  }
  if (counts.size > 1) throw new Error(`The runs differ in their counts of changes: ${[...counts]}.`);
  return [...counts][0]!;
}

export async function benchStream(runs: number, wanted: (name: string) => boolean, alone: boolean) {
  const rows: string[][] = [];
  for (const name of STREAMED.filter((name) => wanted(`stream ${name}`))) {
    const figures = new Figures();
    const changes = await Rig.use((rig) => measure(rig, WORK[name]!, 1, runs, alone, figures));
    await Rig.use((rig) => measure(rig, WORK[name]!, 0.1, runs, true, figures));
    for (const plugin of Object.keys(OPTIONS)) {
      const rate = (contender: string) => number(changes / figures.median(`${plugin} ${contender} 1`));
      const ratio = (contender: string) => figures.ratio(`${plugin} peer 1`, `${plugin} ${contender} 1`);
      rows.push([
        name,
        plugin,
        rate("json"),
        rate("raw"),
        ...(alone ? ["", "", ""] : [rate("peer"), ratio("json"), ratio("raw")]),
        `${number(figures.median(`${plugin} MB 0.1`))}, ${number(figures.median(`${plugin} MB 1`))}`,
      ]);
    }
  }
  const header = [
    "work",
    "plugin",
    "rcdml stream",
    "with --raw",
    "pg_recvlogical",
    "rcdml ÷ pg_recvlogical",
    "--raw ÷ pg_recvlogical",
    "MB at a tenth, at full size",
  ];
  if (rows.length > 0) printTable("Streaming to a file, in changes a second", header, rows);
}
