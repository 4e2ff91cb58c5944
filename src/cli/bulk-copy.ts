import { Option } from "commander";
import { bulkCopy } from "../library/commands/phases.js";
import type { BulkCopyOptions } from "../library/types.js";
import { rowCountsTable, paragraphs } from "../report/text.js";
import { standing } from "./standing.js";
import type { Terminal } from "./terminal.js";

export function addBulkCopy(terminal: Terminal): void {
  terminal
    .command(
      "bulk-copy",
      "Copy the schema and the rows, build indexes, and check the counts.",
      "rcdml bulk-copy",
      "rcdml bulk-copy --redo public.orders",
      "rcdml bulk-copy --reload",
    )
    .option(
      "--redo [table]",
      "copy this table again, and bring over whatever else has changed; may be repeated",
      addTable,
    )
    .addOption(
      new Option(
        "--reload",
        "rebuild the target from the extract or the raw copies, with the plan's transforms",
      ).conflicts("redo"),
    )
    .action(async (flags: BulkCopyOptions) => {
      const { result, back } = await bulkCopy(terminal, flags);
      const text = back
        ? "The old source is brought up to date."
        : paragraphs(rowCountsTable(result), "The copy is done.");
      terminal.print(result, `${text} ${standing(result, terminal)}`);
    });
}

function addTable(table: string, earlier: unknown): string[] {
  return [...(Array.isArray(earlier) ? (earlier as string[]) : []), table];
}
