import type { SwitchOptions } from "../features/traffic/planned-switch.js";
import { withMigration } from "../migration/opening/open.js";
import { summarize } from "../migration/summary.js";
import { formatDuration } from "../plan/quantities.js";
import { paragraphs } from "../report/text.js";
import { runGoLive } from "../workflows/run.js";
import { switchByHandFlag } from "./cutover-flags.js";
import { leftBehindLine, standing } from "./standing.js";
import type { Terminal } from "./terminal.js";

export function addGoLive(terminal: Terminal): void {
  terminal
    .command("go-live", "Set the sequences, seal the source, and switch traffic.", "rcdml go-live")
    .addOption(switchByHandFlag())
    .action(async (flags: SwitchOptions) => {
      let repeats: boolean | undefined;
      const summary = await withMigration(
        terminal.recorded(),
        { monitored: true, exclusive: true, keepsFreeze: true },
        async (migration) => {
          repeats ??= migration.hasFinished("go-live");
          await runGoLive(migration, flags);
          return summarize(migration);
        },
      );
      terminal.conclude(
        summary,
        paragraphs(
          leftBehindLine(summary),
          // After a switch that failed, clients have waited for longer than the pause that was recorded.
          `${repeats ? "Go Live is finished." : `Writes were paused for ${formatDuration(summary.pauseMs ?? 0)}.`} ${standing(summary, terminal)}`,
        ),
      );
    });
}
