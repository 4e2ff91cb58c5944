import { peekLease } from "../freeze/lease.js";
import { closeGaps, findGaps, type Gap } from "../freeze/target-guard.js";
import { doubt, isMirrored, listedTables, oidsOf, readDoubted, readTableStates } from "../state/tables.js";
import type { Migration } from "./migration.js";

export async function findTargetGaps(migration: Migration): Promise<Gap[]> {
  const { target, record, features } = migration;
  // A rollback's target is the sealed source.
  if (record.back) return [];
  const [pairs, derived] = await Promise.all([migration.pairs(), features.transforms.read(target)]);
  const written = [...[...pairs.values()].filter((pair) => !isMirrored(pair)), ...derived];
  return findGaps(target, oidsOf(written.map(({ into }) => into)));
}

/**
 * Makes the target's tables refuse every write but ours. One that has held rows without that must be compared again, unless
 * we are `trusting` an earlier release, which had no guard there.
 */
export async function guardTarget(migration: Migration, { trusting = false } = {}): Promise<void> {
  const { source, target, record, plan, emit } = migration;
  if (migration.hasFinished("go-live")) return;
  if (record.downtime?.carried) {
    if ((await peekLease(source)).frozen) return;
    await migration.save({ downtime: { ...record.downtime, carried: undefined } });
  }
  const gaps = await findTargetGaps(migration);
  if (gaps.length === 0) return;
  if (!trusting) {
    const exposed = new Set(gaps.flatMap(({ exposes }) => exposes));
    const pairs = [...(await migration.pairs()).values()].filter(({ into }) => exposed.has(into.oid));
    const doubted = new Set(oidsOf(await readDoubted(target)));
    const states = await readTableStates(target, oidsOf(pairs.map(({ table }) => table)));
    const filled = states.flatMap(({ table, position }) => (position === null || doubted.has(table.oid) ? [] : table));
    await doubt(target, oidsOf(filled));
    // The rest are filled by transforms, which only a whole `verify` compares.
    if (pairs.length < exposed.size) await migration.save({ verifiedLsn: null });
    if (filled.length > 0 && migration.hasFinished("bulk-copy"))
      emit({
        type: "warning",
        message: `The target's guard has been off on ${listedTables(filled)}, so the rows there are compared again before the freeze.`,
      });
  }
  await closeGaps(target, gaps, plan.wait.transactions);
}
