import { expect, onTestFailed } from "vitest";
import type { Database } from "../../support/database.js";
import { wal2jsonTest } from "../../support/debian.js";
import { useServers } from "../../support/move.js";
import { role } from "../../support/roles.js";
import { SEED } from "../../support/sample.js";
import { cloneTest } from "../../support/tools.js";
import { Deploys, START } from "./deploys.js";
import { expectSameRows, expectSoundIndexes } from "./shop.js";

const moveOf = useServers();
const PLANS = [{}, { extract: "extract" }, ...(process.env.VERSIONS ? [] : [{ plugin: "wal2json" }])];

/** Without what a migration keeps on either side until it is cleaned up. */
function definitionsOf(side: Database) {
  return side
    .schema("--no-publications", "--exclude-schema=rcdml*")
    .split("\n")
    .filter((line) => !/ REPLICA IDENTITY |rcdml/.test(line))
    .join("\n");
}

for (let seed = SEED; seed < SEED + Number(process.env.DEPLOYS ?? 3); seed++) {
  const plan = PLANS[seed % PLANS.length]!;
  const test = "plugin" in plan ? wal2jsonTest : cloneTest;
  test(`random DDL and writes, cut into passes at random, forwards and back: seed ${seed}, ${JSON.stringify(plan)}`, async () => {
    const move = await moveOf({ setup: START, roles: role("clerk"), plan: { ...plan, rollback: true } });
    const { source, target } = move;
    move.env.PG_DUMP = target.pgDump;
    const deploys = new Deploys(await source.session(), seed * 7919);
    onTestFailed(() => console.log(deploys.done.join(";\n")));
    const deployThen = async (words: string) => {
      for (let changes = 1 + deploys.below(20); changes > 0; changes--) {
        await deploys.write(deploys.below(12));
        await deploys.change();
      }
      await deploys.write(deploys.below(12));
      const { said } = await move.rcdml(words);
      deploys.done.push(`-- ${words}: ${said.match(/.*(Followed|Trying again).*/g)?.join("\n-- ")}`);
      // The log tells neither of a generated value nor, with wal2json, of names that were traded back. A checksum mends those.
      const unsure = `select name from rcdml.tables where doubted and (${"plugin" in plan} or definition -> 'storage' ? 'routines')`;
      await expectSameRows(move, words === "merge" ? (await target.run(unsure)).flat() : []);
    };

    await deploys.begin();
    await move.rcdml("run --until bulk-copy");
    // One direction gets a second pass, which must build on what the first has recorded.
    const twice = seed % 2 === 0 ? "forwards" : "back";
    if (twice === "forwards") await deployThen("merge");
    if (twice === "forwards" && "extract" in plan) await move.rcdml("bulk-copy --reload");
    await deployThen("run --yes");
    await move.expectEqual();
    expect(definitionsOf(target)).toBe(definitionsOf(source));
    await expectSoundIndexes(target);

    deploys.client = await target.session();
    if (twice === "back") await deployThen("verify");
    await deployThen("rollback --yes");
    await move.expectEqual();
    await move.rcdml("cleanup --unseal --yes");
    expect(source.schema()).toBe(target.schema());
    await expectSoundIndexes(source);
  });
}
