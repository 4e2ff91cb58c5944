import { paragraphs } from "../report/text.js";
import { rollback } from "../workflows/rollback.js";
import { addCutoverFlags, type CutoverFlags, downtimeOptions } from "./cutover-flags.js";
import { runReport } from "./run.js";
import { standing } from "./standing.js";
import type { Terminal } from "./terminal.js";

export function addRollback(terminal: Terminal): void {
  const command = terminal
    .command(
      "rollback",
      "After Go Live: return to the source, with every write made since.",
      "rcdml rollback",
      "rcdml rollback --yes --reuse-verify",
    )
    .option("--reuse-verify", "do not compare again if the last comparison passed");
  addCutoverFlags(command).action(async (flags: CutoverFlags) => {
    const summary = await rollback(terminal.recorded("rollback", ["switch", "downtime"]), downtimeOptions(flags));
    terminal.conclude(summary, paragraphs(runReport(summary), standing(summary, terminal)));
  });
}
