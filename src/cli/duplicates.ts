import { InvalidArgumentError } from "commander";
import { UsageError } from "../errors.js";
import { type Duplicates, exportDuplicates } from "../features/transforms/duplicates.js";
import { duplicates, DUPLICATES_SHOWN } from "../library/commands/comparing.js";
import { counted, listed } from "../plan/quantities.js";
import { columns, paragraphs } from "../report/text.js";
import { streamOutput } from "./output-file.js";
import type { Terminal } from "./terminal.js";

const MOST = DUPLICATES_SHOWN.most;

export function addDuplicates(terminal: Terminal): void {
  terminal
    .command(
      "duplicates",
      "List the rows that a transform's dedupe has set aside.",
      "rcdml duplicates",
      "rcdml duplicates public.person_match --output losers.csv",
    )
    .argument("[table]", "the table that the transform fills")
    .option("--limit <rows>", "how many to show for each table", rowCount, DUPLICATES_SHOWN.usual)
    .option("--output <file>", "write them all to this file, as CSV")
    .option("--exact", "in that file, put no apostrophe before what a spreadsheet would run as a formula")
    .action(
      async (
        table: string | undefined,
        { limit, output: file, exact = false }: { limit: number; output?: string; exact?: boolean },
      ) => {
        const { result } = await duplicates(terminal, { table, limit }, async (migration, outputs) => {
          if (file === undefined) return;
          if (outputs.length > 1)
            throw new UsageError(
              "usage",
              `--output takes one table. Name one of: ${listed(
                outputs.map(({ into }) => into.label),
                20,
              )}.`,
            );
          for (const output of outputs)
            await streamOutput(file, "--output", (write) => exportDuplicates(migration, output, write, { exact }));
        });
        terminal.print(
          result,
          paragraphs(...result.tables.map(describe), file !== undefined && `Wrote them all to ${file}.`),
        );
      },
    );
}

function describe({ table, count, keptIn, columns: names, rows }: Duplicates): string {
  const shown = rows.map((row) =>
    row.map((value) => (value === null ? "NULL" : value.length > 40 ? `${value.slice(0, 39)}…` : value)),
  );
  return paragraphs(
    `${table}: ${counted(count, "duplicate")}.\nThey are kept in ${keptIn} until cleanup.`,
    rows.length > 0 && columns([names, ...shown]) + (count > rows.length ? "\n…" : ""),
  );
}

function rowCount(text: string): number {
  if (/^\d+$/.test(text) && Number(text) <= MOST) return Number(text);
  throw new InvalidArgumentError(`Give a whole number up to ${MOST}. For more, use --output.`);
}
