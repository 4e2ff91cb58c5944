import { Option } from "commander";
import { inEitherDirection } from "../features/rollback/reverse.js";
import { withMigration } from "../migration/opening/open.js";
import { summarize } from "../migration/summary.js";
import { bulkCopy } from "../phases/bulk-copy.js";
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
    .action(async ({ redo, reload }: { redo?: string[] | true; reload?: boolean }) => {
      const request = { reload, redo: redo === true ? [] : redo };
      const invocation = terminal.recorded();
      // With a rollback, it is the old source's table that needs copying again.
      const within = request.redo ? inEitherDirection : withMigration;
      const copied = await within(invocation, { monitored: true, exclusive: true }, async (migration) => {
        await bulkCopy(migration, request);
        return migration.command.isRollback ? undefined : summarize(migration);
      });
      const summary = copied ?? (await withMigration(invocation, { exclusive: false }, summarize));
      const text = copied
        ? paragraphs(rowCountsTable(summary), "The copy is done.")
        : "The old source is brought up to date.";
      terminal.conclude(summary, `${text} ${standing(summary, terminal)}`);
    });
}

function addTable(table: string, earlier: unknown): string[] {
  return [...(Array.isArray(earlier) ? (earlier as string[]) : []), table];
}
