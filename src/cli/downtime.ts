import { downtime } from "../phases/downtime.js";
import { withMigration } from "../workflows/attempts.js";
import { summarize } from "../workflows/status.js";
import { standing } from "./standing.js";
import type { Terminal } from "./terminal.js";

export function addDowntime(terminal: Terminal): void {
  terminal
    .command(
      "downtime",
      "Catch up, freeze the source, and stage the last changes.",
      "rcdml downtime --yes && rcdml merge && rcdml go-live",
    )
    .action(async () => {
      const summary = await withMigration(
        terminal.recorded(),
        { monitored: true, exclusive: true },
        async (migration) => {
          await downtime(migration);
          return summarize(migration);
        },
      );
      terminal.conclude(summary, standing(summary));
    });
}
