import { Refusal } from "../../errors.js";
import type { Migration } from "../../phases/migration.js";
import { ServerError } from "../../postgres/sqlstate.js";
import { isRehearsing } from "../../state/runner-lock.js";
import { readSourceNotes } from "../../state/source-notes.js";
import { removeSourceSchema, stopReplication } from "../../phases/removal.js";
import { dropScratch, scratchName } from "./scratch.js";

/** Call it as the runner. Whatever command comes after a killed rehearsal, its slot must not go on holding WAL. */
export async function removeKilledRehearsal({ command, source, target }: Migration): Promise<void> {
  const notes = await readSourceNotes(source);
  if (notes?.scratch === undefined) return;
  if (await isRehearsing(source))
    throw new Refusal(
      "The source is in a rehearsal.\nNothing was changed. Let it finish, or stop it, then run the same command again.",
    );
  await stopReplication(command, source, notes);
  await removeSourceSchema(command, source);
  command.emit({ type: "note", message: "Removed what a killed rehearsal left on the source." });
  await dropScratch(target, await scratchName(source)).catch((error: unknown) => {
    if (!(error instanceof ServerError)) throw error;
    command.emit({
      type: "warning",
      message: `Its scratch database ${notes.scratch} is still there: ${error.message}.`,
    });
  });
}
