import { type Refusal, refusal } from "../../errors.js";
import { peekFreeze } from "../../freeze/freeze-state.js";
import type { Connection } from "../../postgres/connect/connection.js";
import { databaseIdentity, isMovingAway } from "../../state/source-notes.js";
import type { Migration } from "../migration.js";

/** Reads what both databases know, and refuses a pair that is not the two ends of one migration, or of none yet. */
export async function loadMigration(migration: Migration, removing = false): Promise<void> {
  await migration.load();
  const { source, target, stored, notes } = migration;
  const { isRollback = false } = migration.command;
  if (stored && stored.back !== isRollback) throw swapped();
  // A rollback's target is always a migration's source, also once cleanup has removed the rollback.
  if (!stored && !notes && !isRollback) await requireNotMovingAway(target);
  if (stored && stored.sourceIdentity !== (await databaseIdentity(source))) {
    throw refusal(
      `This target is being filled from another source (${stored.sourceAddress}).`,
      "Give that source, or another target.",
    );
  }
  if (migration.rehearsal && migration.command.scratch !== undefined)
    throw refusal("This source is in another rehearsal.", "Let it finish, then run the same command again.");
  if (notes && notes.id !== stored?.id && (stored || !removing)) {
    if (!stored && notes.ending && (await peekFreeze(source)).sealedAt !== null)
      throw refusal(
        "This source has been moved already, and is sealed. That migration is over, and cleaned up.",
        "Nothing more needs doing. Only if this source is to take writes again: rcdml cleanup --unseal",
      );
    throw refusal(
      "This source is in a migration that this target knows nothing of.",
      "Give that migration's target. To end it instead, run rcdml abort; or, if it went live, rcdml cleanup --unseal.",
    );
  }
  if (removing || !stored) return;
  const repairable = !stored.back && stored.phase !== "go-live";
  if (!notes && stored.phase !== "none" && !(repairable && migration.command.repairs)) {
    const ending = stored.phase === "go-live" ? "cleanup" : "abort";
    const restored = repairable
      ? "If the source was restored from before the migration, rcdml repair goes on with the copy. "
      : "";
    throw refusal(
      `This migration was ended on the source, and only its state on the target is left.`,
      `${restored}Remove the state with: rcdml ${ending}`,
    );
  }
  migration.requireSameSelection();
}

export async function requireNotMovingAway(target: Connection): Promise<void> {
  if (await isMovingAway(target)) throw swapped();
}

function swapped(): Refusal {
  return refusal(
    "The source and the target are swapped: the database given as the target is, or was, a migration's source.",
    "Give them the other way round.",
  );
}
