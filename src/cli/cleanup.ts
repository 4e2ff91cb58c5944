import { cleanup } from "../library/commands/operating.js";
import type { CleanupOptions } from "../workflows/cleanup.js";
import type { Terminal } from "./terminal.js";

export function addCleanup(terminal: Terminal): void {
  terminal
    .command("cleanup", "After Go Live: remove the state. No rollback is possible then.", "rcdml cleanup --yes")
    .option("--unseal", "also let the sealed database take writes again")
    .option("--drop-copy", "after a tenant's rollback: also delete its rows from the target, and their guard")
    .option("--switched", "traffic was switched by hand, after the plan's switch failed")
    .action(async (flags: Partial<CleanupOptions>) => {
      const { result } = await cleanup(terminal, flags);
      const left = result.rolledBack ? "The target" : "The old source";
      const source = flags.dropCopy
        ? "The target no longer has the tenant."
        : result.sealed
          ? `${left} stays sealed; rcdml cleanup --unseal lets it take writes again.`
          : result.sourceLost
            ? "The old source is not sealed. If it comes back, keep the application away from it, and drop its slot with rcdml abort."
            : `${left} takes writes.`;
      terminal.print(result, `${result.removed ? "Cleaned up." : "There is nothing to clean up."} ${source}`);
    });
}
