import { abort, type AbortResult } from "../workflows/abort.js";
import { abortRehearsal } from "../workflows/rehearse.js";
import type { Terminal } from "./terminal.js";

const OFFER =
  "The source is as it was found. Drop what was copied to the target too, so that the move can start again?";

export function addAbort(terminal: Terminal): void {
  terminal
    .command("abort", "Before Go Live: give up, and leave the source as it was found.", "rcdml abort --yes")
    .option("--rehearsal", "only remove what a killed rehearsal left; a migration is left alone")
    .option("--drop-copy", "also drop what the copy made on the target, so that the move can start again")
    .action(async ({ rehearsal = false, dropCopy = false }: { rehearsal?: boolean; dropCopy?: boolean }) => {
      if (rehearsal) {
        const aborted = await abortRehearsal(terminal.invocation([]));
        return terminal.print({ aborted }, aborted ? "The rehearsal is removed." : "There is no rehearsal to remove.");
      }
      const invocation = terminal.invocation([]);
      const result = await abort(invocation, async () => dropCopy || invocation.offer(OFFER));
      terminal.print(result, describe(result));
    });
}

function describe({ aborted, targetReached, copyDropped, nothingCopied, targetUntouched }: AbortResult): string {
  if (!aborted) return "There is no migration to abort.";
  if (targetUntouched)
    return "Aborted. The source is as it was found, and is taking writes.\nThe target has no state of that migration, and was left alone.";
  if (copyDropped)
    return "Aborted. The source is as it was found, and what was copied is gone from the target.\nTo start again: rcdml run";
  if (nothingCopied)
    return "Aborted. The source is as it was found, and nothing had been copied.\nTo start again: rcdml run";
  const target = targetReached
    ? "What was copied stays on the target. To start again, drop that database, and have rcdml prepare make it anew."
    : "If the target comes back, run rcdml abort again to remove the state there.";
  return `Aborted. The source is as it was found, and is taking writes.\n${target}`;
}
