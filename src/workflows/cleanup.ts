import { readLease, unseal } from "../cutover/lease.js";
import { Refusal } from "../errors.js";
import type { Migration } from "../phases/migration.js";
import { removeSourceSchema, removeState, stopReplication } from "./removal.js";

export interface CleanupResult {
  /** There was something to remove. */
  removed: boolean;
  sealed: boolean;
}

/** After Go Live, removes the slot, the publication and the state. The guards stay on the old source unless it is unsealed. */
export async function cleanup(migration: Migration, options: { unseal: boolean }): Promise<CleanupResult> {
  const { command, source, notes, stored } = migration;
  if (stored && !migration.hasFinished("go-live")) {
    throw new Refusal(
      `It is too early for cleanup: go-live has not finished.\nNothing was changed. The command that is due is: rcdml ${migration.due}\nTo give up instead: rcdml abort`,
    );
  }
  const lease = notes && (await readLease(source));
  if (lease?.sealedAt === null)
    throw new Refusal(
      "This source is in a migration that has not gone live.\nNothing was changed. To give that up: rcdml abort",
    );
  const unsealing = options.unseal && notes !== undefined;
  if (stored || unsealing) {
    await command.confirm(
      unsealing
        ? "Remove the migration, and let the old source take writes again?"
        : "Remove the migration's state? rcdml verify will no longer work.",
    );
  }

  if (unsealing) await unseal(source);
  if (notes) await stopReplication(command, source, notes);
  if (unsealing) await removeSourceSchema(command, source);
  if (stored) await removeState(command, migration.target);
  return { removed: stored !== undefined || unsealing, sealed: !unsealing && lease?.frozen === true };
}
