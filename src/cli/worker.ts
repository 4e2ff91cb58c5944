import { worker } from "../library/commands/operating.js";
import { counted } from "../plan/quantities.js";
import type { Terminal } from "./terminal.js";

export function addWorker(terminal: Terminal): void {
  terminal
    .command(
      "worker",
      "Help with the copy, from any host: two tasks at once, or --jobs.",
      "rcdml worker",
      "rcdml worker --jobs 8 --follow",
    )
    .option("--follow", "stay until Go Live, and help with verify, a redo or a reload")
    .action(async ({ follow = false }: { follow?: boolean }) => {
      const { result: done } = await worker(terminal, { jobs: terminal.options.jobs, follow });
      const why = done.ended ? "The migration has ended." : follow ? "The target is live." : "The copy is done.";
      terminal.print(done, `${why} This worker finished ${counted(done.tasks, "task")}.`);
    });
}
