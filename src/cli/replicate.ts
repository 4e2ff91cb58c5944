import { replicate } from "../library/commands/phases.js";
import type { FollowOptions } from "../library/types.js";
import { standing, printEndOfFollowing } from "./standing.js";
import type { Terminal } from "./terminal.js";

export function addReplicate(terminal: Terminal): void {
  terminal
    .command(
      "replicate",
      "Check, start replication, and stage the changes that are waiting.",
      "rcdml replicate",
      "rcdml replicate --follow",
    )
    .option("--follow", "keep staging until Ctrl-C, Go Live or abort")
    .action(async (flags: FollowOptions) => {
      const { result } = await replicate(terminal, flags);
      if ("following" in result) return printEndOfFollowing(terminal, "staged");
      terminal.print(result, `Replication has started. ${standing(result, terminal)}`);
    });
}
