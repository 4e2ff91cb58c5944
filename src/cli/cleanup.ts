import { cleanup } from "../library/commands/operating.js";
import type { CleanupOptions, CleanupResult } from "../workflows/cleanup.js";
import type { Terminal } from "./terminal.js";

export function addCleanup(terminal: Terminal): void {
  terminal
    .command("cleanup", "After Go Live: remove the state. No rollback is possible then.", "rcdml cleanup --yes")
    .option("--unseal", "also let the sealed database take writes again")
    .option("--drop-copy", "after a tenant's rollback: also delete its rows from the target, and their guard")
    .option("--switched", "traffic was switched by hand, after the plan's switch failed")
    .action(async (flags: Partial<CleanupOptions>) => {
      const { result } = await cleanup(terminal, flags);
      terminal.print(
        result,
        `${result.removed ? "Cleaned up." : "There is nothing to clean up."} ${describeLeft(result, flags)}`,
      );
    });
}

function describeLeft(
  { removed, rolledBack, sealed, sourceLost, tenant }: CleanupResult,
  { dropCopy }: Partial<CleanupOptions>,
): string {
  const left = rolledBack ? "The target" : "The old source";
  if (dropCopy) return removed ? "The target no longer has the tenant." : "No row was deleted.";
  if (tenant && sealed)
    return `${left} goes on refusing the writes of ${tenant}. To delete its old rows there: rcdml ${rolledBack ? "cleanup --drop-copy" : "purge"}`;
  if (tenant) return `${left} no longer refuses the writes of ${tenant}.`;
  if (sealed) return `${left} stays sealed; rcdml cleanup --unseal lets it take writes again.`;
  return sourceLost
    ? "The old source is not sealed. If it comes back, keep the application away from it, and drop its slot with rcdml abort."
    : `${left} takes writes.`;
}
