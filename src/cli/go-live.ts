import { goLive } from "../library/commands/phases.js";
import type { GoLiveOptions } from "../library/types.js";
import { counted } from "../plan/quantities.js";
import { paragraphs } from "../report/text.js";
import { render } from "../words.js";
import type { Salvaged } from "../workflows/without-source.js";
import { switchByHandFlag } from "./cutover-flags.js";
import { describePause, leftBehindLine, standing } from "./standing.js";
import type { Terminal } from "./terminal.js";

export function addGoLive(terminal: Terminal): void {
  terminal
    .command("go-live", "Set the sequences, seal the source, and switch traffic.", "rcdml go-live")
    .addOption(switchByHandFlag())
    .option("--without-source", "the source is lost for good: make the target usable as it stands")
    .action(async (flags: GoLiveOptions) => {
      const { result: summary, repeats } = await goLive(terminal, flags);
      if ("withoutSource" in summary) return printSalvaged(terminal, summary);
      terminal.print(
        summary,
        paragraphs(
          leftBehindLine(summary),
          // After a switch that failed, clients have waited for longer than the pause that was recorded.
          `${repeats ? "Go Live is finished." : describePause(summary)} ${standing(summary, terminal)}`,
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
