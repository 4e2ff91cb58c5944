import { Cutover } from "../cutover/cutover.js";
import { withMigration } from "../migration/opening/open.js";
import { summarize } from "../migration/summary.js";
import { merge } from "../phases/merge.js";
import { counted } from "../plan/quantities.js";
import { paragraphs, rowCountsTable } from "../report/text.js";
import { keepInSync } from "../workflows/follow.js";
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
    .action(async ({ follow = false }: { follow?: boolean }) => {
      if (follow) {
        await keepInSync(terminal.recorded());
        return printEndOfFollowing(terminal, "merged");
      }
      const result = await withMigration(
        terminal.recorded(),
        { monitored: true, exclusive: true, keepsFreeze: true },
        async (migration) => {
          const { changes, final } = await merge(new Cutover(migration));
          return { ...(await summarize(migration)), changes, final };
        },
      );
      const merged = result.sealed
        ? "There is nothing more to merge into the target."
        : `Merged ${counted(result.changes, "change")}.`;
      terminal.conclude(result, paragraphs(rowCountsTable(result), `${merged}\n${standing(result, terminal)}`));
    });
}
