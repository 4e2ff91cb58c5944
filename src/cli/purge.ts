import { purge } from "../library/commands/operating.js";
import { counted, listed } from "../plan/quantities.js";
import type { PurgeOptions } from "../workflows/purge.js";
import type { Terminal } from "./terminal.js";

export function addPurge(terminal: Terminal): void {
  terminal
    .command(
      "purge",
      "After Go Live: clean up, and remove the moved tables, or the tenant's rows, from the source.",
      "rcdml purge --name billing",
    )
    .option("--give-up-rollback", "do it although a rollback is still possible")
    .option("--switched", "the plan's switch has failed, and you have switched traffic by hand")
    .action(async (flags: PurgeOptions) => {
      const { result } = await purge(terminal, flags);
      const { purged, rows } = result;
      const text =
        rows !== undefined
          ? `Deleted ${counted(rows, "row")} from ${counted(purged.length, "table")} of the source.\nThe guard stays there, and refuses new rows with the tenant's key.`
          : `Dropped ${counted(purged.length, "table")} from the source: ${listed(purged, 20)}.\nNothing is left of the migration.`;
      terminal.print(result, purged.length > 0 ? text : "There is nothing to purge.");
    });
}
