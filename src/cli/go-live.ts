import { goLive } from "../phases/go-live.js";
import { formatDuration } from "../plan/quantities.js";
import { withMigration } from "../workflows/attempts.js";
import { summarize } from "../workflows/status.js";
import { standing } from "./standing.js";
import type { Terminal } from "./terminal.js";

export function addGoLive(terminal: Terminal): void {
  terminal
    .command("go-live", "Set the sequences, seal the source, and switch traffic.", "rcdml go-live")
    .action(async () => {
      const summary = await withMigration(
        terminal.recorded(),
        { monitored: true, exclusive: true, keepsFreeze: true },
        async (migration) => {
          await goLive(migration);
          return summarize(migration);
        },
      );
      terminal.conclude(
        summary,
        `Writes were paused for ${formatDuration(summary.pauseMs ?? 0)}. ${standing(summary)}`,
      );
    });
}
