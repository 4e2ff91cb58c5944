import { withMigration } from "../workflows/attempts.js";
import { cleanup } from "../workflows/cleanup.js";
import type { Terminal } from "./terminal.js";

export function addCleanup(terminal: Terminal): void {
  terminal
    .command("cleanup", "After Go Live: remove the state, and end the way back.", "rcdml cleanup --yes")
    .option("--unseal", "also let the sealed database take writes again")
    .action(async ({ unseal = false }: { unseal?: boolean }) => {
      const result = await withMigration(terminal.invocation(), { exclusive: true, removing: true }, (migration) =>
        cleanup(migration, { unseal }),
      );
      const left = result.rolledBack ? "The target" : "The old source";
      const source = result.sealed
        ? `${left} stays sealed; rcdml cleanup --unseal lets it take writes again.`
        : `${left} takes writes.`;
      terminal.print(result, `${result.removed ? "Cleaned up." : "There is nothing to clean up."} ${source}`);
    });
}
