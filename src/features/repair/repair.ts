import { byPartition } from "../../catalog/selection.js";
import { chooseTables } from "../../catalog/source.js";
import { revalidateInheritedChecks } from "../../copy/definitions/inherited-checks.js";
import { admits } from "../../lifecycle/rules.js";
import { BACK_TO_SYNCING } from "../../lifecycle/transitions.js";
import { tellOfEarlierVerdicts } from "../../migration/comparing/comparison.js";
import { requireEqual, verify, type VerifyOptions } from "../../migration/comparing/verify.js";
import { findNamed } from "../../migration/copying/copy-plan.js";
import { liftForCopy } from "../../migration/freeze.js";
import type { Migration } from "../../migration/migration.js";
import { bulkCopy } from "../../phases/bulk-copy.js";
import { beginRepair, endRepair } from "../../state/ranges.js";
import { hasDump, isVerified, needsRepair } from "../../state/record.js";
import { oidsOf, readStoredTables } from "../../state/tables.js";
import type { RepairedTable } from "../../verify/result.js";
import { say, TARGET, type Text } from "../../words.js";
import { findExtensionTables, repairExtensionRows } from "./extension-rows.js";
import { Mending } from "./mending.js";
import { findBreak, renewSlot } from "./new-slot.js";

export interface RepairResult {
  /** Why a new slot was made, if one was. */
  newSlot: Text | null;
  /** The copy was unfinished, and the rest of it was made. */
  finishedCopy: boolean;
  repaired: RepairedTable[];
  /** Tables that were copied again whole, or whose rules were run afresh. */
  copied: string[];
  /** Unlogged tables, which have no position at which to compare them. */
  skipped: string[];
}

export function noteCopied(result: RepairResult, labels: string[]): void {
  result.copied = [...new Set([...result.copied, ...labels])];
}

const DISCARD = say`Make the ${TARGET} equal to this source? The rows that only the ${TARGET} has will be gone for good.`;
/** After Go Live, the database that is written to may have the only good copy of a row. */
const OVERWRITE =
  "Make the old database equal to the live one? Where they differ, the old one's rows will be gone for good, even if they are the right ones.";

/**
 * Makes the target's rows equal to the source's, by copying only those that differ. `result` is filled in as it goes, so
 * that it outlasts a lost connection.
 */
export async function repair(migration: Migration, names: string[], result: RepairResult): Promise<void> {
  const { target, features, emit } = migration;
  admits("repair", migration.stage);
  migration.sign("repair");
  await liftForCopy(migration);
  const derived = (await features.transforms.read(target)).map(({ into }) => into);
  const tables = await readStoredTables(target);
  const { labels: ofExtensions, others } = await findExtensionTables(
    migration.source,
    migration.record.selection.tables,
    tables,
    names,
  );
  const partitions =
    others.length > 0 && !migration.tenant
      ? byPartition(await chooseTables(migration.source, migration.record), others)
      : others;
  const named = findNamed(tables, derived, partitions);
  const broken = await findBreak(migration);
  if (!broken && !migration.record.planned) migration.requireFinished("bulk-copy", "repair");
  if (broken) emit({ type: "warning", code: "slot-lost", message: broken.problem });
  // A lost slot accounts for the differences.
  const isBehind = (broken !== undefined || migration.record.awaitsRepair) && !needsRepair(migration.record);
  if (migration.record.back && !isBehind) await migration.command.confirm(OVERWRITE);
  else if (broken?.diverged) await migration.command.confirm(DISCARD);

  if (migration.record.downtime) await migration.save(BACK_TO_SYNCING);
  await features.rollback.remove(migration);
  if (broken) {
    await renewSlot(migration);
    result.newSlot = broken.problem;
  }
  if (!migration.record.planned) return;
  migration.intake.follow();
  if (migration.tenant) {
    const { repaired, copied } = await migration.tenant.repair(broken ? [] : names);
    result.repaired.push(...repaired);
    noteCopied(result, copied);
    await migration.load();
    result.finishedCopy = !migration.hasFinished("bulk-copy");
    await bulkCopy(migration);
    return names.length > 0 && !broken ? undefined : requireEqual(migration);
  }

  const chosen = names.length > 0 && !broken ? named.tables : undefined;
  result.skipped = tables.flatMap(({ oid, logged, label }) =>
    !logged && (chosen?.includes(oid) ?? true) ? label : [],
  );
  await beginRepair(target, chosen ?? oidsOf(tables));
  await tellOfEarlierVerdicts(migration, chosen);
  const mending = new Mending(migration, chosen && new Set(chosen), result.repaired);
  const copyAgain = async (labels: string[]): Promise<void> => {
    await bulkCopy(migration, { redo: labels.length > 0 ? labels : undefined, mend });
    noteCopied(result, labels);
  };
  const mend = (): Promise<void> => mending.run();
  if (!migration.hasFinished("bulk-copy")) {
    result.finishedCopy = true;
    await copyAgain([]);
  }
  await mend();
  if (hasDump(migration.record.selection)) await revalidateInheritedChecks(migration);
  await copyAgain(derived.flatMap(({ oid, label }) => (named.derived.includes(oid) ? label : [])));
  result.repaired.push(...(await repairExtensionRows(migration, chosen && ofExtensions)));
  await features.extract.of(migration)?.complete();
  if (chosen) {
    await endRepair(target, chosen);
    return migration.load();
  }

  const options: VerifyOptions = { checksums: true, continues: true, alone: (take) => take() };
  const unequal = (await verify(migration, options)).rules.flatMap(({ name, equal }) => (equal ? [] : name));
  if (unequal.length > 0) await copyAgain(unequal);
  if (!isVerified(migration.record)) await requireEqual(migration);
}
