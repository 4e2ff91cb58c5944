import { writeFileSync } from "node:fs";
import { onTestFailed } from "vitest";
import { useServers } from "../../support/move.js";
import { role } from "../../support/roles.js";
import { cloneTest } from "../../support/tools.js";
import { Deploys, START } from "./deploys.js";

const moveOf = useServers();
const [FIRST, HOW_MANY] = [Number(process.env.SEED ?? 1), Number(process.env.DEPLOYS ?? 4)];
const PLANS = [
  {},
  {},
  process.env.VERSIONS && !process.env.VERSIONS.startsWith("15") ? {} : { plugin: "wal2json" },
  { extract: "extract" },
];

for (let seed = FIRST; seed < FIRST + HOW_MANY; seed++) {
  const plan = PLANS[seed % PLANS.length]!;
  cloneTest(`random DDL and writes, cut into passes at random: seed ${seed}, ${JSON.stringify(plan)}`, async () => {
    const move = await moveOf({ setup: START, roles: role("clerk"), plan });
    const deploys = new Deploys(await move.source.session(), seed * 7919);
    onTestFailed(() => writeFileSync(`/tmp/seed${seed}.sql`, deploys.done.join(";\n")));
    await deploys.write(150);
    await move.rcdml("run --until bulk-copy");
    for (let pass = 0; pass < 6; pass++) {
      for (let changes = 1 + deploys.below(12); changes > 0; changes--) {
        await deploys.write(deploys.below(12));
        await deploys.change();
      }
      await deploys.write(deploys.below(12));
      const { said } = await move.rcdml("merge");
      deploys.done.push(`-- merge: ${said.match(/(Followed|.*So its).*/g)}`);
      if (process.env.STRICT) {
        const [a, b] = [await move.source.contents(), await move.target.contents()];
        for (const k in a) if (/rows/.test(a[k]) && a[k] !== b[k]) throw new Error("differs " + k);
        for (const m of said.match(/.*So its rows.*/g) ?? []) console.log(seed, m);
      }
    }
    if ("extract" in plan) await move.rcdml("bulk-copy --reload");
    await move.finish({ schemas: true });
  });
}
