import { abort, type AbortResult } from "../workflows/abort.js";
import type { Terminal } from "./terminal.js";

export function addAbort(terminal: Terminal): void {
  terminal
    .command("abort", "Before Go Live: give up, and leave the source as it was found.", "rcdml abort --yes")
    .action(async () => {
      const result = await abort(terminal.invocation());
      terminal.print(result, describe(result));
    });
}

function describe({ aborted, targetReached }: AbortResult): string {
  if (!aborted) return "There is no migration to abort.";
  const target = targetReached
    ? "What was copied stays on the target. To start again, use an empty database."
    : "If the target comes back, run rcdml abort again to remove the state there.";
  return `Aborted. The source is as it was found, and is taking writes.\n${target}`;
}
