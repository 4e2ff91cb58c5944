import { isDeepStrictEqual } from "node:util";
import { describeDefinition, findDivergence, readTargetDefinitions } from "../../catalog/baseline.js";
import type { CatalogDefinition } from "../../catalog/objects.js";
import { tasksThatMade } from "../../copy/revision.js";
import { Difference } from "../../errors.js";
import { listed } from "../../plan/quantities.js";
import { Connection } from "../../postgres/connection.js";
import type { Sides } from "../../postgres/crew.js";
import { type Baseline, readBaseline, saveBaseline } from "../../state/record.js";
import { InTheWay, suspecting } from "./fallback.js";
import type { Revision } from "./revision.js";

/** The target's definitions as they were noted, and as they are before a revision. The two differ by what the operator has done. */
export interface Baselines {
  noted: Baseline;
  found: Baseline;
}

/** Undefined during the bulk copy, and in a rollback. */
export async function beginBaseline(target: Connection): Promise<Baselines | undefined> {
  const noted = await readBaseline(target);
  return noted ? { noted, found: await readTargetDefinitions(target) } : undefined;
}

/** A table that is dropped takes its indexes, triggers and policies along, also those that the operator has added. */
export async function requireAdditionsKept(
  target: Connection,
  baseline: Baselines | undefined,
  { look }: Revision,
): Promise<void> {
  const added = Object.entries(baseline?.found ?? {}).flatMap(([object, parts]) =>
    Object.keys(parts)
      .filter((part) => baseline?.noted[object] && !(part in baseline.noted[object]))
      .map((part) => ({ object, part })),
  );
  if (added.length === 0) return;
  const now = await readTargetDefinitions(target);
  const theirs = new Set(look.catalog.definitions.map(describeDefinition));
  const lost = added.filter(
    (each) => theirs.has(each.object) && !theirs.has(describeDefinition(each)) && !now[each.object]?.[each.part],
  );
  if (lost.length === 0) return;
  throw new InTheWay(
    `Following the source's schema change would drop ${listed(lost.map(describeDefinition), 10)}, which only the target has.\n` +
      "Nothing is lost. Drop that on the target, run the same command again, and then make it anew.",
  );
}

/** Notes what the revision has changed, and no more. With `compare`, all that it has touched must now be as the source has it. */
export async function endBaseline(
  sides: Sides,
  { look, drift, now: dump, alterations }: Revision,
  { baseline, compare }: { baseline: Baselines | undefined; compare: boolean },
): Promise<void> {
  const touched = new Set([
    ...drift.definitions,
    ...drift.tables.map(({ label }) => label),
    ...look.catalog.tables.filter(({ oid }) => alterations.patched.has(oid)).map(({ label }) => label),
  ]);
  if (baseline) {
    const { noted, found } = baseline;
    const now = await readTargetDefinitions(sides.target);
    const ours = (object: string): boolean =>
      drift.definitions.includes(object) || !isDeepStrictEqual(found[object], now[object]);
    const entries = [
      ...Object.entries(noted).filter(([object]) => !ours(object)),
      ...Object.entries(now).filter(([object]) => ours(object)),
    ];
    await saveBaseline(sides.target, Object.fromEntries(entries));
    for (const object of Object.keys({ ...found, ...now }).filter(ours)) touched.add(object);
  }

  if (!compare) return;
  // What the operator had done before is for the cutover to judge.
  const isOperators = ({ object, part }: CatalogDefinition): boolean =>
    !isDeepStrictEqual(baseline?.noted[object]?.[part], baseline?.found[object]?.[part]);
  const { broken } = await findDivergence(sides, look.catalog.definitions);
  const wrong = broken.filter((definition) => touched.has(definition.object) && !isOperators(definition));
  if (wrong.length === 0) return;
  const difference = new Difference(
    `Altering the target has left ${listed([...new Set(wrong.map(describeDefinition))], 10)} other than the source has it.\n` +
      "Nothing is lost. To bring over what has changed, run: rcdml bulk-copy --redo",
  );
  throw suspecting(
    difference,
    tasksThatMade(
      dump.tasks,
      wrong.map(({ names }) => names),
    ),
  );
}
