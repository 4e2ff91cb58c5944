import { withMigration } from "../workflows/attempts.js";
import { cleanup } from "../workflows/cleanup.js";
import type { Terminal } from "./terminal.js";

export function addCleanup(terminal: Terminal): void {
  terminal
    .command("cleanup", "After Go Live: remove the slot, the publication and the state.", "rcdml cleanup --yes")
    .option("--unseal", "also let the old source take writes again")
    .action(async ({ unseal = false }: { unseal?: boolean }) => {
      const result = await withMigration(terminal.invocation(), { exclusive: true, removing: true }, (migration) =>
        cleanup(migration, { unseal }),
      );
      const source = result.sealed
        ? "The old source stays sealed; rcdml cleanup --unseal lets it take writes again."
        : "The old source takes writes.";
      terminal.print(result, `${result.removed ? "Cleaned up." : "There is nothing to clean up."} ${source}`);
    });
}
