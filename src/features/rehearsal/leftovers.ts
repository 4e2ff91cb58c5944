import { refusal } from "../../errors.js";
import type { Emit } from "../../events.js";
import type { Feature } from "../../migration/features.js";
import type { Using } from "../../migration/migration.js";
import { removeSourceSchema, stopReplication } from "../../migration/syncing/removal.js";
import { ServerError } from "../../postgres/connect/sqlstate.js";
import type { Sides } from "../../postgres/connect/workers.js";
import { type Finding, warning } from "../../report/finding.js";
import { isRehearsing } from "../../state/runner-lock.js";
import { dropScratch, scratchName } from "./scratch.js";

/** Call it as the runner. Whatever command comes after a killed rehearsal, its slot must not go on holding WAL. */
async function removeKilledRehearsal(migration: Sides & Using<"command" | "load" | "reading">): Promise<void> {
  const { command, source, target, reading } = migration;
  const notes = reading.rehearsal ?? reading.notes;
  if (notes?.scratch === undefined || command.scratch !== undefined) return;
  if (await isRehearsing(source))
    throw refusal(
      "in-rehearsal",
      "The source is in a rehearsal.",
      "Let it finish, or stop it, then run the same command again.",
    );
  await stopReplication(command, source, notes);
  await removeSourceSchema(command, source);
  await migration.load();
  command.emit({
    type: "note",
    code: "rehearsal-left",
    message: "Removed what a killed rehearsal left on the source.",
  });
  const name = await scratchName(source);
  warnOfLentDatabase(command.emit, notes.scratch, name);
  await dropScratch(target, name).catch((error: unknown) => {
    if (!(error instanceof ServerError)) throw error;
    command.emit({
      type: "warning",
      code: "rehearsal-left",
      message: `Its scratch database ${notes.scratch} is still there: ${error.message}.`,
    });
  });
}

/** A database of the operator's is touched only by a command that names it. */
export function warnOfLentDatabase(emit: Emit, used: string | undefined, own: string): void {
  if (used === undefined || used === own) return;
  emit({
    type: "warning",
    code: "rehearsal-left",
    message: `The database ${used} still holds the rehearsal's copy. Drop it, or give it to the next rehearsal with --scratch.`,
  });
}

export async function findRehearsal({ reading, source }: Using<"source" | "reading">): Promise<Finding[]> {
  if (!reading.rehearsal) return [];
  return [
    (await isRehearsing(source))
      ? warning(
          "in-rehearsal",
          "The source is in a rehearsal, and a migration cannot start until that is over.",
          "Let it finish.",
        )
      : warning(
          "rehearsal-left",
          "A rehearsal was killed, and its slot is holding WAL on the source.",
          "Run rcdml abort --rehearsal. The next rehearse or replicate removes it too.",
        ),
  ];
}

export const REHEARSALS: Feature = { check: findRehearsal, takeOver: removeKilledRehearsal };
