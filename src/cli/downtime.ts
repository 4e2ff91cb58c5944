import { downtime } from "../library/commands/phases.js";
import type { CutoverOptions } from "../library/types.js";
import { addCutoverFlags } from "./cutover-flags.js";
import { standing } from "./standing.js";
import type { Terminal } from "./terminal.js";

export function addDowntime(terminal: Terminal): void {
  const command = terminal.command(
    "downtime",
    "Verify if that is due, catch up, freeze the source, and stage the last changes.",
    "rcdml downtime --yes && rcdml merge && rcdml go-live",
  );
  addCutoverFlags(command).action(async (flags: CutoverOptions) => {
    const { result } = await downtime(terminal, flags);
    terminal.print(result, standing(result, terminal));
  });
}
