import { closeGaps, findGaps } from "../../freeze/target-guard.js";
import { findAltered, stampTables } from "../../freeze/target-stamps.js";
import { isPastSeal } from "../../lifecycle/stage.js";
import { listed } from "../../plan/quantities.js";
import { doubt, oidsOf, readCopiedTables, readDoubted, readTableStates } from "../../state/tables.js";
import { say, TARGET, type Text } from "../../words.js";
import type { Migration, Using } from "../migration.js";

/** By their oids on the target: the source's tables that fill them, or null for a transform's. */
async function readFilled({ target, features }: Using<"target" | "features">): Promise<Map<number, number | null>> {
  const [copied, derived] = await Promise.all([readCopiedTables(target), features.transforms.read(target)]);
  return new Map<number, number | null>([
    ...copied.map(({ into, oid }) => [into, oid] as const),
    ...derived.map(({ into }) => [into.oid, null] as const),
  ]);
}

/** The names of the target's tables whose rows someone else may have changed. */
export async function findExposed(migration: Using<"target" | "record" | "features" | "tenant">): Promise<string[]> {
  const { target, record, tenant } = migration;
  // A tenant's are made equal again by the next pass.
  if (tenant) return tenant.level().then(() => []);
  const [gaps, altered] = await Promise.all([
    record.back ? [] : findGaps(target, [...(await readFilled(migration)).keys()]),
    findAltered(target),
  ]);
  return [...new Set([...gaps, ...altered].map(({ label }) => label))];
}

/**
 * Makes the target's tables refuse every write but ours. One that has held rows without that, or that has been altered, must be
 * compared again. `trusting` passes over what we have altered ourselves, or all that happened under a release with no guard.
 * Whether an adopted copy was written before it got the guard is for `verify` to tell.
 */
export async function guardTarget(migration: Migration, trusting?: "alterations" | "all"): Promise<void> {
  const { target, record, plan, facts } = migration;
  if (isPastSeal(facts)) return;
  if (record.downtime?.carried) {
    if (facts.guard === "frozen") return;
    await migration.save({ downtime: { ...record.downtime, carried: undefined } });
  }
  if (migration.tenant) return migration.tenant.guardTarget();
  const filled = await readFilled(migration);
  // A rollback's target is the sealed source.
  const gaps = record.back ? [] : await findGaps(target, [...filled.keys()]);
  const altered = trusting ? [] : oidsOf(await findAltered(target));
  const exposed =
    trusting === "all" || migration.isAdopting ? [] : [...gaps.flatMap(({ exposes }) => exposes), ...altered];
  if (exposed.length > 0)
    await distrust(
      migration,
      [...new Set(exposed)].map((oid) => filled.get(oid)),
    );
  if (gaps.length > 0) await closeGaps(target, gaps, plan.wait.transactions);
  await stampTables(target, [...filled.keys()]);
}

async function distrust(
  migration: Using<"target" | "emit" | "hasFinished" | "save">,
  origins: (number | null | undefined)[],
): Promise<void> {
  const { target, emit } = migration;
  const doubted = new Set(oidsOf(await readDoubted(target)));
  const states = await readTableStates(
    target,
    origins.flatMap((oid) => oid ?? []),
  );
  const tables = states.flatMap(({ table, position }) => (position === null || doubted.has(table.oid) ? [] : table));
  await doubt(target, oidsOf(tables));
  // Only a whole `verify` compares what transforms fill.
  if (origins.includes(null)) await migration.save({ verifiedLsn: null });
  if (tables.length > 0 && migration.hasFinished("bulk-copy"))
    emit({
      type: "warning",
      code: "target-written",
      message: say`${describeExposed(tables.map(({ label }) => label))} Its rows are compared again before the freeze.`,
    });
}

export function describeExposed(names: string[]): Text {
  return say`On the ${TARGET}, someone has altered ${listed(names)}, or had its guard off.`;
}
