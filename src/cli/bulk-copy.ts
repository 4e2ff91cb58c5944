import { bulkCopy } from "../phases/bulk-copy.js";
import { ledgerTable, paragraphs } from "../report/text.js";
import { withMigration } from "../workflows/attempts.js";
import { summarize } from "../workflows/status.js";
import { standing } from "./standing.js";
import type { Terminal } from "./terminal.js";

export function addBulkCopy(terminal: Terminal): void {
  terminal
    .command(
      "bulk-copy",
      "Copy the schema and the rows, build indexes, and check the counts.",
      "rcdml bulk-copy",
      "rcdml bulk-copy --redo public.orders",
    )
    .option(
      "--redo [table]",
      "copy this table again, and bring over whatever else has changed; may be repeated",
      addTable,
    )
    .action(async ({ redo }: { redo?: string[] | true }) => {
      const request = { redo: redo === true ? [] : redo };
      const summary = await withMigration(
        terminal.recorded(),
        { monitored: true, exclusive: true },
        async (migration) => {
          await bulkCopy(migration, request);
          return summarize(migration);
        },
      );
      terminal.conclude(summary, paragraphs(ledgerTable(summary.tables), `The copy is done. ${standing(summary)}`));
    });
}

function addTable(table: string, earlier: unknown): string[] {
  return [...(Array.isArray(earlier) ? (earlier as string[]) : []), table];
}
