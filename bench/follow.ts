import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { pgbench } from "./data.js";
import { Rig, seconds, sql } from "./rig.js";
import { Figures, printTable } from "./table.js";

const ROWS_EACH = 20;
const SCRIPT = `
\\set first random(1, ${1_000_000 - ROWS_EACH})
update pgbench_accounts set abalance = abalance + 1 where aid between :first and :first + ${ROWS_EACH - 1};`;
/** In seconds: how long each rate is tried, and how late its last write may be on the target. */
const [TRIAL, LATE] = [10, 2];
const TRIALS = 5;

/** Each starts to follow, and returns what ends that. */
const FOLLOWERS: Record<string, (rig: Rig, to: string) => Promise<() => Promise<number>>> = {
  rcdml: async (rig, to) => {
    await rig.rcdml("run --until bulk-copy", to);
    const { child, ended } = rig.start("merge --follow", to);
    return async () => {
      child.kill("SIGINT");
      const { megabytes } = await ended;
      await rig.rcdml("abort --yes", to);
      return megabytes;
    };
  },
  subscription: async (rig, to) => {
    await rig.shell(`pg_dump ${rig.from} | psql -qX ${to}`);
    await sql(rig.from, "create publication bench for tables in schema public");
    await sql(to, `create subscription bench connection '${rig.from}' publication bench with (copy_data = false)`);
    return () => sql(to, "drop subscription bench").then(() => 0);
  },
};

/** Resolves once the target has a write that is made now. */
async function levelled(rig: Rig, to: string) {
  const [[mark]] = (await sql(
    rig.from,
    "update pgbench_branches set bbalance = bbalance + 1 where bid = 1 returning bbalance",
  )) as [[number]];
  while ((await sql(to, `select from pgbench_branches where bid = 1 and bbalance = ${mark}`)).length === 0)
    await sleep(100);
}

/** In rows a second. It is found by halving, below the rate at which the writers alone fill the processors. */
async function highestRate(rig: Rig, to: string, alone: number) {
  await levelled(rig, to);
  let [kept, missed] = [alone / 5, alone];
  for (let trial = 0; trial < TRIALS; trial++) {
    const rate = Math.sqrt(kept * missed);
    const took = await seconds(() => write(rig, rate * TRIAL, `-R ${rate / ROWS_EACH}`).then(() => levelled(rig, to)));
    [kept, missed] = took > TRIAL + LATE ? [kept, rate] : [rate, missed];
  }
  if (kept === alone / 5) throw new Error("No rate that was tried was kept up with.");
  return kept;
}

function write(rig: Rig, rows: number, flags = "") {
  writeFileSync(join(rig.folder, "script.sql"), SCRIPT);
  return rig.shell(
    `PGOPTIONS='-c synchronous_commit=off' pgbench -n -f script.sql -M prepared -c 4 ${flags} -t ${Math.round(rows / ROWS_EACH / 4)} ${rig.from}`,
  );
}

export async function benchFollow(runs: number, wanted: (name: string) => boolean) {
  if (!wanted("follow")) return;
  const figures = new Figures();
  const alone = await Rig.use(async (rig) => {
    await pgbench(10)(rig, 1);
    return 1_000_000 / (await seconds(() => write(rig, 1_000_000)));
  });
  for (let run = 0; run < runs; run++) {
    for (const [name, follow] of Object.entries(FOLLOWERS)) {
      await Rig.use(async (rig) => {
        await pgbench(10)(rig, 1);
        const to = await rig.emptyTarget();
        const stop = await follow(rig, to);
        figures.add(name, await highestRate(rig, to, alone));
        await rig.requireEqual(to, await rig.contents(rig.from));
        figures.add(`${name} MB`, await stop());
      });
    }
  }
  printTable(
    "The highest write rate that is kept up with, in rows a second",
    ["work", "rcdml merge --follow", "subscription", "rcdml ÷ subscription", "MB"],
    [
      [
        `updates of ${ROWS_EACH} rows each`,
        figures.spread("rcdml", 0),
        figures.spread("subscription", 0),
        figures.ratio("rcdml", "subscription"),
        figures.spread("rcdml MB", 0),
      ],
    ],
  );
}
