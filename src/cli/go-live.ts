import type { SwitchOptions } from "../features/traffic/planned-switch.js";
import { withMigration } from "../migration/opening/open.js";
import { summarize } from "../migration/summary.js";
import { counted, formatDuration } from "../plan/quantities.js";
import { paragraphs } from "../report/text.js";
import { render } from "../words.js";
import { runGoLive } from "../workflows/run.js";
import { goLiveWithoutSource, type Salvaged } from "../workflows/without-source.js";
import { switchByHandFlag } from "./cutover-flags.js";
import { leftBehindLine, standing } from "./standing.js";
import type { Terminal } from "./terminal.js";

export function addGoLive(terminal: Terminal): void {
  terminal
    .command("go-live", "Set the sequences, seal the source, and switch traffic.", "rcdml go-live")
    .addOption(switchByHandFlag())
    .option("--without-source", "the source is lost for good: make the target usable as it stands")
    .action(async (flags: SwitchOptions & { withoutSource?: boolean }) => {
      if (flags.withoutSource) return printSalvaged(terminal, await goLiveWithoutSource(terminal.invocation()));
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

function printSalvaged(terminal: Terminal, result: Salvaged): void {
  const { missing, changes, switched } = result;
  terminal.print(
    result,
    paragraphs(
      `The target is live, without the source.${changes > 0 ? ` Merged the last ${counted(changes, "change")} that had arrived.` : ""}`,
      missing.length > 0 && ["What may be missing:", ...missing.map((lack) => `- ${render(lack)}`)].join("\n"),
      [
        "If the source ever comes back, keep the application away from it.",
        ...(switched ? [] : ["Point the application at the target now."]),
        terminal.next("rcdml cleanup"),
      ].join("\n"),
    ),
  );
}
