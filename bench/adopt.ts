import { join } from "node:path";
import { ThrowawayServer } from "../src/postgres/programs/throwaway.js";
import { pgbench } from "./data.js";
import { Rig, seconds, sql } from "./rig.js";
import { Figures, number, printTable } from "./table.js";

const CHANGED = 10_000;

async function measure(figures: Figures, scale: number, runs: number) {
  const rows = scale * 100_000;
  await Rig.use(async (rig) => {
    await pgbench(scale)(rig, 1);
    const write = (offset: number) =>
      sql(
        rig.from,
        `update pgbench_accounts set abalance = abalance + 1 where aid in (select n * ${rows / CHANGED} - ${offset} from generate_series(1, ${CHANGED}) n)`,
      );
    for (let run = 0; run < runs; run++) {
      await rig.rcdml("reserve", "");
      await write(1);
      const files = join(rig.folder, "files");
      await rig.shell(
        `pg_basebackup -D ${files} -d ${rig.from} -c fast -N; chown -R --reference=${rig.source.data} ${files}`,
      );
      const copy = await ThrowawayServer.create(rig.source.programs, {}, files);
      try {
        await rig.shell(`rm -r ${files}; sync`);
        await write(2);
        await rig.settle();
        figures.add(`adopt ${scale}`, await seconds(() => rig.rcdml("adopt", copy.url("app"))));
        await rig.requireEqual(copy.url("app"), await rig.contents(rig.from));
        await rig.rcdml("abort --yes", copy.url("app"));
      } finally {
        await copy.remove();
      }
    }
    const to = await rig.emptyTarget();
    figures.add(`copy ${scale}`, await seconds(() => rig.rcdml("run --until bulk-copy", to)));
  });
}

export async function benchAdopt(runs: number, wanted: (name: string) => boolean) {
  if (!wanted("adopt")) return;
  const figures = new Figures();
  const scales = [10, 100];
  for (const scale of scales) await measure(figures, scale, runs);
  printTable(
    `Adopting a base backup, with ${number(CHANGED)} rows changed before it and as many after, in seconds`,
    ["rows", "adopt", "÷ the smaller", "one run --until bulk-copy"],
    scales.map((scale) => [
      number(scale * 100_000),
      figures.spread(`adopt ${scale}`, 2),
      figures.ratio(`adopt ${scale}`, `adopt ${scales[0]}`),
      number(figures.median(`copy ${scale}`), 1),
    ]),
  );
}
