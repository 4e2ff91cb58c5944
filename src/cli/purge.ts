import { purge } from "../library/commands/operating.js";
import { counted, listed } from "../plan/quantities.js";
import type { PurgeOptions } from "../workflows/purge.js";
import type { Terminal } from "./terminal.js";

export function addPurge(terminal: Terminal): void {
  terminal
    .command(
      "purge",
      "After Go Live: clean up, and drop the moved tables from the source.",
      "rcdml purge --name billing",
    )
    .option("--give-up-rollback", "do it although a rollback is still possible")
    .option("--switched", "the plan's switch has failed, and you have switched traffic by hand")
    .action(async (flags: PurgeOptions) => {
      const { result } = await purge(terminal, flags);
      const { purged } = result;
      const text = `Dropped ${counted(purged.length, "table")} from the source: ${listed(purged, 20)}.\nNothing is left of the migration.`;
      terminal.print(result, purged.length > 0 ? text : "There is nothing to purge.");
    });
}
