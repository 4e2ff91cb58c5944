import { unfinishedTables } from "../../copy/rows/cut.js";
import { emptyTables } from "../../copy/rows/empty.js";
import { refusal } from "../../errors.js";
import { BACK_TO_COPYING } from "../../lifecycle/transitions.js";
import { releasingLocks } from "../../postgres/locks/lock-table.js";
import { closeRound } from "../../state/controls.js";
import { hasRawCopy, readTableStates, type TablePair, targetRows } from "../../state/tables.js";
import { addTasks, REPLAN } from "../../state/tasks.js";
import { rcdml, say } from "../../words.js";
import type { Migration, Using } from "../migration.js";
import { requireNoneAwaitsRepair } from "../syncing/awaiting-repair.js";
import { requireSameSchema } from "../syncing/catch-up.js";

/** Refuses before anything is changed. */
export async function requireReloadable(migration: Using<"target" | "record" | "hasTransforms">): Promise<void> {
  requireNoneAwaitsRepair(migration);
  if (!migration.record.planned || (await unfinishedTables(migration.target)).length > 0)
    throw refusal(
      "out-of-order",
      "It is too early for --reload: not every row has been read from the source.",
      say`The command that is due is: ${rcdml("bulk-copy")}`,
    );
  if (migration.record.selection.extract === undefined && !migration.hasTransforms)
    throw refusal(
      "out-of-order",
      "There is nothing to reload from: this migration has neither an extract nor transforms.",
      "To read a table from the source again, run: rcdml bulk-copy --redo TABLE",
    );
}

/** Empties what is to be rebuilt and queues the work, in one transaction. A reload that was cut short just goes on, if it can. */
export async function planReload(migration: Migration): Promise<void> {
  const { target, record, features } = migration;
  const extract = features.extract.of(migration);
  await closeRound(target);
  if (record.reloading && (await canGoOn(migration))) return;
  await requireSameSchema(migration);
  if (extract !== undefined) {
    migration.step("bulk-copy.extract");
    await extract.requireWhole();
  }
  migration.step("bulk-copy.reload");
  await features.transforms.dropUnbuilt(target);
  const logged = async (): Promise<TablePair[]> =>
    [...(await migration.pairs({ reread: true })).values()].filter(({ table }) => table.logged);
  await target.transaction(async () => {
    await features.transforms.drop(target, "all");
    const reloaded = extract === undefined ? [] : (await logged()).filter((pair) => !hasRawCopy(pair));
    const emptying = await emptyTables(target, reloaded);
    await features.transforms.install(migration, { emptied: extract !== undefined });
    await extract?.queueReload(await logged());
    await addTasks(target, emptying);
    await migration.save({
      ...BACK_TO_COPYING,
      reloading: true,
      reloads: record.reloads + 1,
      verifiedLsn: null,
      comparison: null,
    });
  }, REPLAN);
  await migration.load();
  if (extract === undefined)
    migration.emit({
      type: "note",
      code: "copying-again",
      message: "There is no extract, so only the tables that transforms fill are rebuilt.",
    });
}

/** Meanwhile the operator may have changed a rule, or made a table anew. */
async function canGoOn(migration: Migration): Promise<boolean> {
  const { target, record, features } = migration;
  // A table that is being read again is not in the extract yet.
  if ((await unfinishedTables(target)).length > 0) return true;
  if (features.transforms.haveChanged(migration)) return false;
  const pairs = await migration.pairs({ reread: true });
  return target.transaction(async () => {
    for (const { table, rows } of record.selection.extract === undefined ? [] : await readTableStates(target)) {
      const count = `select count(*) from ${targetRows(pairs.get(table.oid) as TablePair)}`;
      if (table.logged && (await releasingLocks(target, () => target.value<number>(count))) !== rows) return false;
    }
    return true;
  }, REPLAN);
}
