import { queries } from "../library/commands/comparing.js";
import { describeQueries } from "../report/queries.js";
import type { Terminal } from "./terminal.js";

export function addQueries(terminal: Terminal): void {
  terminal
    .command("queries", "Compare the plans of the source's heaviest statements on both sides.", "rcdml queries")
    .action(async () => {
      const { result, failure } = await queries(terminal);
      terminal.print(result, describeQueries(result));
      if (failure) throw failure;
    });
}
