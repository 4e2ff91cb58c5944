import { Difference } from "../errors.js";
import { compareQueries } from "../features/readiness/queries.js";
import { withMigration } from "../migration/opening/open.js";
import { counted } from "../plan/quantities.js";
import { describeQueries } from "../report/queries.js";
import { rcdml, say } from "../words.js";
import type { Terminal } from "./terminal.js";

export function addQueries(terminal: Terminal): void {
  terminal
    .command("queries", "Compare the plans of the source's heaviest statements on both sides.", "rcdml queries")
    .action(async () => {
      const found = await withMigration(terminal.invocation([]), { exclusive: false, removing: true }, compareQueries);
      const { length } = found.alarms;
      terminal.print({ ok: length === 0, ...found }, describeQueries(found));
      if (length === 0) return;
      throw new Difference(
        "slower-queries",
        `The target is not ready for ${counted(length, "statement")}.`,
        say`Nothing was run. Compare the target's indexes, statistics and settings with the source's, then run: ${rcdml("queries")}`,
      );
    });
}
