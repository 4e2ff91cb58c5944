import { rollback } from "../library/commands/phases.js";
import type { RollbackOptions } from "../library/types.js";
import { addCutoverFlags } from "./cutover-flags.js";
import { printRun } from "./run.js";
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
  addCutoverFlags(command).action(async (flags: RollbackOptions) =>
    printRun(terminal, (await rollback(terminal, flags)).result),
  );
}
