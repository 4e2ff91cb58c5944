import { withMigration } from "../migration/opening/open.js";
import { summarize } from "../migration/summary.js";
import { runDowntime } from "../workflows/run.js";
import { addCutoverFlags, type CutoverFlags, downtimeOptions } from "./cutover-flags.js";
import { standing } from "./standing.js";
import type { Terminal } from "./terminal.js";

export function addDowntime(terminal: Terminal): void {
  const command = terminal.command(
    "downtime",
    "Verify if that is due, catch up, freeze the source, and stage the last changes.",
    "rcdml downtime --yes && rcdml merge && rcdml go-live",
  );
  addCutoverFlags(command).action(async (flags: CutoverFlags) => {
    const summary = await withMigration(
      terminal.recorded(),
      { monitored: true, exclusive: true },
      async (migration) => {
        await runDowntime(migration, downtimeOptions({ ...flags, reuseVerify: true }));
        return summarize(migration);
      },
    );
    terminal.conclude(summary, standing(summary, terminal));
  });
}
