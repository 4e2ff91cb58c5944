import { readFileSync } from "node:fs";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { relayTo, ROUND_TRIP } from "./relay.js";
import { Rig, sql } from "./rig.js";
import { Figures, number, printTable } from "./table.js";

const COUNTS = [1, 10];
const PLAN = "switch:\n  command: date +%s%3N > switched";

/** From the first freeze to the switch. The databases share 500 transactions a second. */
async function measure(rig: Rig, count: number, far: boolean) {
  const names = Array.from({ length: count }, (_, at) => `shop${at}`);
  for (const name of names) await rig.emptyTarget(name);
  const direct = [rig.source.url("shop0"), rig.target.url("shop0")];
  const [source, target] = far ? await Promise.all(direct.map(relayTo)) : direct;
  const plan = `${PLAN}\n${count > 1 ? "databases: { include: [shop*] }" : ""}`;
  await rig.rcdml("run --until bulk-copy", direct[1]!, plan, direct[0]);
  // Each ends by itself, at the first write that the freeze refuses.
  const loads = names.map((name) =>
    rig.shell(`pgbench -n -M prepared -c 1 -R ${500 / count} -T 600 ${rig.source.url(name)} || true`),
  );
  await sleep(1000);
  const { log } = await rig.rcdml("run --yes", target!, plan, source);
  await Promise.all(loads);
  for (const name of names) await rig.requireEqual(rig.target.url(name), await rig.contents(rig.source.url(name)));
  await rig.rcdml("cleanup --unseal --yes", direct[1]!, plan, direct[0]);
  const frozen = Date.parse(log.find(({ step }) => step === "downtime.freeze")!.time);
  return Number(readFileSync(join(rig.folder, "switched"), "utf8")) - frozen;
}

export async function benchDatabases(runs: number, wanted: (name: string) => boolean) {
  const places = Object.entries({ near: false, [`${ROUND_TRIP} ms away`]: true }).filter(([place]) =>
    wanted(`databases ${place}`),
  );
  if (places.length === 0) return;
  const figures = new Figures();
  await Rig.use(
    async (rig) => {
      for (let at = 0; at < Math.max(...COUNTS); at++) {
        await sql(rig.source.url(), `create database shop${at}`);
        await rig.shell(`pgbench -qi ${rig.source.url(`shop${at}`)}`);
      }
      for (let run = 0; run < runs; run++)
        for (const [place, far] of places)
          for (const count of COUNTS) figures.add(`${place} ${count}`, await measure(rig, count, far));
    },
    { settings: { max_replication_slots: 12, max_wal_senders: 12 } },
  );
  printTable(
    "Write pause with several databases, in ms, from the freeze to the switch",
    ["servers", "one", "ten", "that is"],
    places.map(([place]) => [
      place,
      ...COUNTS.map((count) => figures.spread(`${place} ${count}`, 0)),
      `${number(figures.median(`${place} 10`) / figures.median(`${place} 1`), 1)}×`,
    ]),
  );
}
