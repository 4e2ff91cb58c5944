import { merge } from "../library/commands/phases.js";
import type { FollowOptions } from "../library/types.js";
import { counted } from "../plan/quantities.js";
import { paragraphs, rowCountsTable } from "../report/text.js";
import { printEndOfFollowing, standing } from "./standing.js";
import type { Terminal } from "./terminal.js";

export function addMerge(terminal: Terminal): void {
  terminal
    .command(
      "merge",
      "Merge the staged changes. Before downtime, a catch-up pass.",
      "rcdml merge",
      "rcdml merge --follow",
    )
    .option("--follow", "keep the target in sync; after Go Live, the old source")
    .action(async (flags: FollowOptions) => {
      const { result } = await merge(terminal, flags);
      if ("following" in result) return printEndOfFollowing(terminal, "merged");
      const merged = result.sealed
        ? "There is nothing more to merge into the target."
        : `Merged ${counted(result.changes, "change")}.`;
      terminal.print(result, paragraphs(rowCountsTable(result), `${merged}\n${standing(result, terminal)}`));
    });
}
