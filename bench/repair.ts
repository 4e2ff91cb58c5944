import { pgbench } from "./data.js";
import { Rig, seconds, sql } from "./rig.js";
import { Figures, number, printTable } from "./table.js";

const WRONG = 10;

/** Spoils rows that lie evenly over the table. */
const spoil = (to: string, rows: number) =>
  sql(
    to,
    `update pgbench_accounts set abalance = abalance + 1 where aid in (select n * ${rows / WRONG} - 7 from generate_series(1, ${WRONG}) n)`,
  );

async function measure(scale: number, runs: number) {
  const figures = new Figures();
  await Rig.use(async (rig) => {
    await pgbench(scale)(rig, 1);
    const [to, expected] = [await rig.emptyTarget(), await rig.contents(rig.from)];
    await rig.rcdml("run --until bulk-copy", to);
    const time = async (name: string, ...commands: string[]) => {
      await rig.settle();
      const work = async () => {
        for (const words of commands) figures.add(`${name} memory`, (await rig.rcdml(words, to)).megabytes);
      };
      figures.add(name, await seconds(work));
    };
    for (let run = 0; run < runs; run++) {
      await rig.rcdml("verify", to);
      await time("verify", "verify --afresh");
      await spoil(to, scale * 100_000);
      await time("repair", "repair");
      await rig.requireEqual(to, expected);
      await spoil(to, scale * 100_000);
      await time("redo", "bulk-copy --redo pgbench_accounts", "verify");
    }
  });
  return [
    number(scale * 100_000),
    ...["verify", "repair", "redo"].map((name) => figures.spread(name)),
    figures.ratio("repair", "verify"),
    figures.ratio("repair", "redo"),
    figures.spread("repair memory", 0),
  ];
}

export async function benchRepair(runs: number, wanted: (name: string) => boolean) {
  if (!wanted("repair")) return;
  printTable(
    `Putting ${WRONG} wrong rows right, with the proof that the table is then equal, in seconds`,
    ["rows", "verify", "repair", "--redo and verify", "repair ÷ verify", "repair ÷ redo", "repair's memory, MB"],
    [await measure(5, runs), await measure(50, runs)],
  );
}
