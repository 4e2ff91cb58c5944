import { readLease, unseal } from "../cutover/lease.js";
import { Refusal } from "../errors.js";
import type { Migration } from "../phases/migration.js";
import { removeSourceSchema, removeState, removeWayBack, stopReplication } from "../phases/removal.js";
import { isRolledBack } from "../phases/way-back.js";
import { readRecord } from "../state/record.js";
import { readSourceNotes } from "../state/source-notes.js";

export interface CleanupResult {
  /** There was something to remove. */
  removed: boolean;
  /** The database that was left behind is still sealed: the source, or after a rollback the target. */
  sealed: boolean;
  rolledBack: boolean;
}

/** After Go Live, removes the slots, the publications and the state. The database that was left stays sealed, unless unsealed. */
export async function cleanup(migration: Migration, options: { unseal: boolean }): Promise<CleanupResult> {
  const { command, source, target, notes, stored } = migration;
  await requireLive(migration);
  const rolledBack = await isRolledBack(migration);
  if (rolledBack) await requireRollbackFinished(migration);
  const [left, leftNotes] = rolledBack ? [target, await readSourceNotes(target)] : [source, notes];
  const unsealing = options.unseal && leftNotes !== undefined;
  if (stored || unsealing) {
    const lost = stored?.wayBack && !rolledBack ? "There will be no way back." : "rcdml verify will no longer work.";
    await command.confirm(
      unsealing
        ? `Remove the migration, and let the ${rolledBack ? "target" : "old source"} take writes again?`
        : `Remove the migration's state? ${lost}`,
    );
  }

  // The target's seal is what tells of a rollback, so it goes last.
  if (!rolledBack) await removeWayBack(migration);
  else {
    await removeState(command, source);
    if (notes) await stopReplication(command, source, notes);
    if (notes) await removeSourceSchema(command, source);
    await removeState(command, target);
  }
  if (unsealing) await unseal(left);
  if (leftNotes) await stopReplication(command, left, leftNotes);
  if (unsealing) await removeSourceSchema(command, left);
  await removeState(command, target);
  const sealed = !unsealing && leftNotes !== undefined && (await readLease(left)).frozen;
  return { removed: stored !== undefined || unsealing, sealed, rolledBack };
}

async function requireLive(migration: Migration): Promise<void> {
  if (migration.stored && !migration.hasFinished("go-live")) {
    throw new Refusal(
      `It is too early for cleanup: go-live has not finished.\nNothing was changed. The command that is due is: rcdml ${migration.due}\nTo give up instead: rcdml abort`,
    );
  }
  if (migration.notes && (await readLease(migration.source)).sealedAt === null)
    throw new Refusal(
      "This source is in a migration that has not gone live.\nNothing was changed. To give that up: rcdml abort",
    );
}

async function requireRollbackFinished({ source, notes }: Migration): Promise<void> {
  const mirrored = await readRecord(source);
  if (!mirrored || (mirrored.phase === "go-live" && !(notes && (await readLease(source)).frozen))) return;
  throw new Refusal(
    "A rollback has sealed the target, and has not finished.\nNothing was changed. Finish it with: rcdml rollback",
  );
}
