import { adopt, reserve } from "../library/commands/phases.js";
import { standing } from "./standing.js";
import type { Terminal } from "./terminal.js";

export function addReserve(terminal: Terminal): void {
  terminal
    .command(
      "reserve",
      "Keep the source's changes, so that a copy made from now on can be adopted.",
      "rcdml reserve --source postgres://old-host/shop",
    )
    .action(async () => {
      const { result } = await reserve(terminal);
      terminal.print(result, `The source is reserved. ${standing(result, terminal)}`);
    });
}

export function addAdopt(terminal: Terminal): void {
  terminal
    .command(
      "adopt",
      "Make such a copy the target, in place of bulk-copy.",
      "rcdml adopt --source postgres://old-host/shop --target postgres://copy-host/shop",
    )
    .action(async () => {
      const { result } = await adopt(terminal);
      terminal.print(result, `The copy is adopted. ${standing(result, terminal)}`);
    });
}
