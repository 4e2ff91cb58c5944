import { insertInto, suspending, tableWithColumns } from "../apply/writing.js";
import { commandLine, Difference } from "../errors.js";
import { counted } from "../plan/quantities.js";
import { columnList, convert, mayAlter } from "../postgres/columns.js";
import { relay } from "../postgres/copy-in.js";
import type { Sides } from "../postgres/crew.js";
import { qualified } from "../postgres/identifiers.js";
import { storedColumns, type Table, type TablePair } from "../state/tables.js";
import type { Pace } from "./brakes.js";

export interface LoadOptions {
  /** Narrows the source's rows, called `t`: a join, a WHERE clause, or both. */
  filter?: string;
  /** Truncate the target's table first, which lets its rows be written frozen. */
  fresh?: boolean;
  pace?: Pace;
}

export function countsDiffer(table: Table, inSnapshot: number, loaded: number): Difference {
  return new Difference(
    `The counts of ${table.label} are off: the snapshot has ${counted(inSnapshot, "row")}, and the target got ${loaded}.\n` +
      `Copy the table again with: ${commandLine("bulk-copy", "--redo", table.label)}`,
  );
}

/** Pipes rows from the source into the target's table, in the target's open transaction. Returns how many. */
export async function loadRows(
  { source, target }: Sides,
  pair: TablePair,
  { filter, fresh, pace }: LoadOptions = {},
): Promise<number> {
  const columns = storedColumns(pair);
  const name = qualified(pair.table);
  const binary =
    columns.length > 0 && columns.every(({ from, to }) => from.binary && to.binary && from.base === to.base);
  // COPY would round a value into a narrower type without a word, so such rows pass through text columns and a check.
  const checked = columns.some(mayAlter);
  const format = binary && !checked ? "binary" : "text";
  const list = columns.map(({ from }) => from);
  const rows =
    filter || list.length === 0
      ? `(select ${columnList(list, "t.")} from only ${name} t ${filter ?? ""})`
      : `${name} (${columnList(list)})`;

  const { before, after } = suspending(pair, "load");
  const load = checked
    ? `create temporary table rcdml_load (${columns.map((_, index) => `c${index} text`).join(", ")});
       copy pg_temp.rcdml_load from stdin`
    : `${fresh ? `truncate only ${name};` : ""}
       copy ${tableWithColumns(pair)} from stdin (format ${format}${fresh ? ", freeze" : ""}) ${after}`;
  const counts = await relay(
    { connection: source, sql: `copy ${rows} to stdout (format ${format})` },
    { connection: target, sql: before + load },
    pace,
  );
  if (checked) {
    counts.loaded = await target.run(
      `${insertInto(pair)} select ${columns.map((column, index) => convert(`c${index}`, column)).join(", ")} from pg_temp.rcdml_load`,
    );
    await target.run(`drop table pg_temp.rcdml_load ${after}`);
  }
  if (counts.read !== counts.loaded) throw countsDiffer(pair.table, counts.read, counts.loaded);
  return counts.loaded;
}
