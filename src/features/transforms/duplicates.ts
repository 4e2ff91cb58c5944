import { tablesNamed } from "../../catalog/selection.js";
import { Refusal, UsageError } from "../../errors.js";
import type { Using } from "../../migration/migration.js";
import { listed } from "../../plan/quantities.js";
import type { Write } from "../../postgres/driver/copy-in.js";
import { copyOut } from "../../postgres/driver/copy-out.js";
import { columnList } from "../../postgres/sql/columns.js";
import { atHome, HOME } from "../../postgres/sql/home.js";
import { identifier, literal, qualified } from "../../postgres/sql/identifiers.js";
import { losersOf, queueOrder, underSettings } from "./sql.js";
import { readTransformed, type TransformedTable } from "./state.js";

export interface Duplicates {
  table: string;
  count: number;
  /** The table on the target that holds them, until `cleanup`. */
  keptIn: string;
  columns: string[];
  /** The first few, as text. */
  rows: (string | null)[][];
}

/** The tables that are de-duplicated, or the one of them that is named. */
export async function findDeduplicated(
  migration: Using<"target" | "requireFinished">,
  name: string | undefined,
): Promise<TransformedTable[]> {
  migration.requireFinished("bulk-copy", "duplicates");
  const outputs = (await readTransformed(migration.target)).filter(({ dedupe }) => dedupe);
  if (outputs.length === 0)
    throw new Refusal("usage", "No transform of this migration has a dedupe, so there are no duplicates.");
  if (name === undefined) return outputs;
  const named = tablesNamed(
    outputs.map(({ into }) => into),
    name,
  );
  if (named.length === 1) return outputs.filter(({ into }) => into === named[0]);
  throw new UsageError(
    "usage",
    `Name one of the tables that are de-duplicated: ${listed(
      outputs.map(({ into }) => into.label),
      20,
    )}.`,
  );
}

export async function sampleDuplicates(
  { target }: Using<"target">,
  transformed: TransformedTable,
  limit: number,
): Promise<Duplicates> {
  const losers = losersOf(transformed);
  const texts = transformed.columns.map(({ name }) => `${identifier(name)}::text`).join(", ");
  return {
    table: transformed.into.label,
    count: await target.value<number>(`select duplicates from ${HOME}.outputs where id = $1`, [transformed.id]),
    keptIn: atHome(`${losers.schema}.${losers.name}`, target.home),
    columns: transformed.columns.map(({ name }) => name),
    rows: await target.values(
      underSettings(
        transformed,
        `select array[${texts}] as rcdml_row from ${qualified(losers)} order by ${queueOrder(transformed)} limit ${limit}`,
      ),
    ),
  };
}

/** A spreadsheet runs a cell that starts so as a formula, unless it is just a negative number. */
const FORMULA = String.raw`^(?!-\d+(\.\d+)?([eE][-+]?\d+)?$)\s*[-=+@\t\r]`;

/** All of them, as CSV with a header. Unless `exact`, an apostrophe goes before whatever a spreadsheet would run. */
export async function exportDuplicates(
  { target }: Using<"target">,
  transformed: TransformedTable,
  write: Write,
  { exact }: { exact: boolean },
): Promise<void> {
  const asText = ({ name }: { name: string }): string => `
    case when num_nulls(${identifier(name)}) = 0 then regexp_replace(concat(${identifier(name)}) collate "C", ${literal(FORMULA)}, ${literal("'\\&")}) end
      as ${identifier(name.replace(new RegExp(FORMULA), "'$&"))}`;
  const columns = exact ? columnList(transformed.columns) : transformed.columns.map(asText).join(", ");
  await copyOut(
    target,
    `copy (select ${columns} from ${qualified(losersOf(transformed))}) to stdout (format csv, header)`,
    write,
  );
}
