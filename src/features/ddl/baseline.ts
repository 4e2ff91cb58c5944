import { isDeepStrictEqual } from "node:util";
import { describeDefinition, findDivergence, readTargetDefinitions } from "../../catalog/baseline.js";
import { blaming, Difference } from "../../errors.js";
import { listed } from "../../plan/quantities.js";
import { Connection } from "../../postgres/connection.js";
import type { Sides } from "../../postgres/crew.js";
import { type Baseline, readBaseline, saveBaseline } from "../../state/record.js";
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

/** Notes what the revision has changed, and no more. With `compare`, each table that was altered must now have the source's columns. */
export async function endBaseline(
  sides: Sides,
  { look, drift, kept, alterations }: Revision,
  { baseline, compare }: { baseline: Baselines | undefined; compare: boolean },
): Promise<void> {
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
  }

  const altered = new Map(
    [...alterations.patched].flatMap((oid) => (kept.has(oid) ? [[kept.get(oid)?.now.label, oid] as const] : [])),
  );
  if (!compare || altered.size === 0) return;
  const wanted = look.catalog.definitions.filter(
    ({ object, part }) => altered.has(object) && !part.startsWith("index "),
  );
  const { broken } = await findDivergence(sides, wanted);
  if (broken.length === 0) return;
  const difference = new Difference(
    `Altering the target has left ${listed(broken.map(describeDefinition))} other than the source has it.`,
  );
  throw blaming(
    difference,
    broken.flatMap(({ object }) => altered.get(object) ?? []),
  );
}
