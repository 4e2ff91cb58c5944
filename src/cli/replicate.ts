import { followSlot, outlastingDeploys, startReplication } from "../workflows/follow.js";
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
    .action(async ({ follow = false }: { follow?: boolean }) => {
      const invocation = terminal.recorded();
      if (!follow) {
        const summary = await startReplication(invocation, { stage: true });
        return terminal.conclude(summary, `Replication has started. ${standing(summary, terminal)}`);
      }
      await outlastingDeploys(invocation, () => startReplication(invocation, { stage: false }));
      await followSlot(invocation);
      await printEndOfFollowing(terminal, "staged");
    });
}
