import { Rig, sql } from "./rig.js";
import { Figures, number, printTable } from "./table.js";

const ROWS = 20_000;
/** Each leaves most of a table's bytes alone. */
const UNTOUCHED: Record<string, string> = {
  "an 8 kB value": `
    create table item (id int primary key, hits int not null default 0, body text) with (fillfactor = 50);
    alter table item alter body set storage external;
    insert into item (id, body) select n, repeat(md5(n::text), 256) from generate_series(1, ${ROWS}) n`,
  "four indexes": `
    create table item (id int primary key, hits int not null default 0, code uuid unique, owner int, label text) with (fillfactor = 50);
    insert into item (id, code, owner, label) select n, md5(n::text)::uuid, n % 997, md5((-n)::text) from generate_series(1, ${ROWS}) n;
    create index on item (owner); create index on item (label)`,
};

export async function benchWal(runs: number, wanted: (name: string) => boolean) {
  const rows: string[][] = [];
  for (const [name, fill] of Object.entries(UNTOUCHED).filter(([name]) => wanted(`wal ${name}`))) {
    const figures = new Figures();
    await Rig.use(async (rig) => {
      // Whole pages in the WAL would drown the difference.
      for (const server of [rig.source, rig.target])
        await sql(server.url(), "alter system set full_page_writes = off", "select pg_reload_conf()");
      await sql(rig.from, fill);
      const to = await rig.emptyTarget();
      await rig.rcdml("run --until bulk-copy", to);
      for (let run = 0; run < runs; run++) {
        figures.add("source", await rig.wal("source", () => sql(rig.from, "update item set hits = hits + 1")));
        figures.add("target", await rig.wal("target", () => rig.rcdml("merge", to)));
      }
      await rig.requireEqual(to, await rig.contents(rig.from));
    });
    rows.push([name, figures.spread("source"), figures.spread("target"), figures.ratio("target", "source")]);
  }
  if (rows.length > 0)
    printTable(`WAL for ${number(ROWS)} updates, in MB`, ["untouched", "source", "target", "target ÷ source"], rows);
}

/** 100 MB of text that does not compress. */
const large = (seed: number) =>
  `(select repeat(string_agg(md5((n + ${seed})::text), ''), 100) from generate_series(1, 32768) n)`;

export async function benchLargeValue(runs: number, wanted: (name: string) => boolean) {
  if (!wanted("memory")) return;
  const figures = new Figures();
  const steps: Record<string, [write: string, command: string]> = {
    copied: ["select", "run --until bulk-copy"],
    "inserted and merged": [`insert into item select max(id) + 1, ${large(1)} from item`, "merge"],
    "updated and merged": [`update item set body = ${large(2)} where id = 1`, "merge"],
    staged: [`update item set body = ${large(3)} where id = 1`, "replicate"],
    "merged from staging, and verified": ["select", "verify"],
  };
  for (let run = 0; run < runs; run++)
    await Rig.use(async (rig) => {
      await sql(
        rig.from,
        "create table item (id int primary key, body text); alter table item alter body set storage external",
        `insert into item values (1, ${large(0)})`,
      );
      const to = await rig.emptyTarget();
      for (const [name, [write, command]] of Object.entries(steps)) {
        await sql(rig.from, write);
        figures.add(name, (await rig.rcdml(command, to)).megabytes);
      }
      await rig.requireEqual(to, await rig.contents(rig.from));
    });
  printTable(
    "Memory for a value of 100 MB",
    ["it is", "MB"],
    Object.keys(steps).map((name) => [name, figures.spread(name, 0)]),
  );
}
