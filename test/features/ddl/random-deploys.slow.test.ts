import { onTestFailed } from "vitest";
import { wal2jsonTest } from "../../support/debian.js";
import { useServers } from "../../support/move.js";
import { role } from "../../support/roles.js";
import { SEED } from "../../support/sample.js";
import { cloneTest } from "../../support/tools.js";
import { Deploys, START } from "./deploys.js";
import { expectSameRows } from "./shop.js";

const moveOf = useServers();
const PLANS = [{}, { extract: "extract" }, ...(process.env.VERSIONS ? [] : [{ plugin: "wal2json" }])];

for (let seed = SEED; seed < SEED + Number(process.env.DEPLOYS ?? 3); seed++) {
  const plan = PLANS[seed % PLANS.length]!;
  const test = "plugin" in plan ? wal2jsonTest : cloneTest;
  test(`random DDL and writes, cut into passes at random: seed ${seed}, ${JSON.stringify(plan)}`, async () => {
    const move = await moveOf({ setup: START, roles: role("clerk"), plan });
    const deploys = new Deploys(await move.source.session(), seed * 7919);
    onTestFailed(() => console.log(deploys.done.join(";\n")));
    await deploys.write(150);
    await move.rcdml("run --until bulk-copy");
    for (let pass = 0; pass < 6; pass++) {
      for (let changes = 1 + deploys.below(12); changes > 0; changes--) {
        await deploys.write(deploys.below(12));
        await deploys.change();
      }
      await deploys.write(deploys.below(12));
      deploys.done.push(`-- ${(await move.rcdml("merge")).said.match(/Followed.*/)}`);
      await expectSameRows(move);
    }
    if ("extract" in plan) await move.rcdml("bulk-copy --reload");
    await move.finish({ schemas: true });
  });
}
