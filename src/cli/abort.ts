import { abort } from "../library/commands/operating.js";
import type { Abort, AbortOptions } from "../library/types.js";
import { formatSize } from "../plan/quantities.js";
import type { Terminal } from "./terminal.js";

const FORGOTTEN =
  "\nAn earlier abort has also removed the record of what was copied. Drop that by hand, or the whole database if it holds nothing else.";

export function addAbort(terminal: Terminal): void {
  terminal
    .command("abort", "Before Go Live: give up, and leave the source as it was found.", "rcdml abort --yes")
    .option("--rehearsal", "only remove what a killed rehearsal left; a migration is left alone")
    .option("--drop-copy", "also drop what the copy made on the target, so that the move can start again")
    .action(async (flags: AbortOptions) => {
      const { result } = await abort(terminal, flags);
      const ofRehearsal = result.aborted ? "The rehearsal is removed." : "There is no rehearsal to remove.";
      terminal.print(
        result,
        flags.rehearsal ? ofRehearsal : describe(result) + (flags.dropCopy && !result.aborted ? FORGOTTEN : ""),
      );
    });
}

function describe({
  aborted,
  targetReached,
  copyDropped,
  nothingCopied,
  targetUntouched,
  freedBytes,
  adopted,
  targetShared,
}: Abort): string {
  if (!aborted) return "There is no migration to abort.";
  if (freedBytes !== undefined)
    return `Aborted. The source is as it was found, and no longer keeps ${formatSize(freedBytes)} of WAL.\nTo start again: rcdml reserve`;
  if (adopted)
    return "Aborted. The source is as it was found, and is taking writes.\nThe copy is left as it stands, and cannot be adopted again. To start again: rcdml reserve";
  if (targetUntouched)
    return "Aborted. The source is as it was found, and is taking writes.\nThe target has no state of that migration, and was left alone.";
  if (targetShared)
    return "Aborted. The source is as it was found, and is taking writes.\nWhat was copied stays on the target, beside its other tables. To start again, drop only what was copied.";
  if (copyDropped)
    return "Aborted. The source is as it was found, and what was copied is gone from the target.\nTo start again: rcdml run";
  if (nothingCopied)
    return "Aborted. The source is as it was found, and nothing had been copied.\nTo start again: rcdml run";
  const target = targetReached
    ? "What was copied stays on the target. To start again, drop that database, and have rcdml prepare make it anew."
    : "If the target comes back, run rcdml abort again to remove the state there.";
  return `Aborted. The source is as it was found, and is taking writes.\n${target}`;
}
