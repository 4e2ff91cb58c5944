import { suspending } from "../apply/suspensions.js";
import { insertInto, tableWithColumns } from "../apply/writing.js";
import { commandLine, Difference } from "../errors.js";
import { counted } from "../plan/quantities.js";
import { columnList, convert, mayAlter } from "../postgres/columns.js";
import type { Connection } from "../postgres/connection.js";
import { copyIn, type Write } from "../postgres/copy-in.js";
import { copyOut } from "../postgres/copy-out.js";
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
  /** Is given the rows too, as text: that can be loaded into any type that they fit. */
  keep?: Write;
}

export function countsDiffer(table: Table, inSnapshot: number, loaded: number): Difference {
  return new Difference(
    `The counts of ${table.label} are off: the snapshot has ${counted(inSnapshot, "row")}, and the target got ${loaded}.\n` +
      `Copy the table again with: ${commandLine("bulk-copy", "--redo", table.label)}`,
  );
}

/** Pipes rows from the source into the target's table, untouched, in the target's open transaction. Returns how many. */
export async function loadRows(
  { source, target }: Sides,
  pair: TablePair,
  { filter, fresh, pace, keep }: LoadOptions = {},
): Promise<number> {
  const columns = storedColumns(pair);
  const name = qualified(pair.table);
  const binary =
    columns.length > 0 && columns.every(({ from, to }) => from.binary && to.binary && from.base === to.base);
  const format = binary && !keep && !columns.some(mayAlter) ? "binary" : "text";
  const list = columns.map(({ from }) => from);
  const rows =
    filter || list.length === 0
      ? `(select ${columnList(list, "t.")} from only ${name} t ${filter ?? ""})`
      : `${name} (${columnList(list)})`;

  let read = 0;
  const loaded = await writeRows(target, pair, { format, fresh }, async (write) => {
    read = await copyOut(source, `copy ${rows} to stdout (format ${format})`, async (pieces) => {
      await pace?.(pieces.reduce((sum, piece) => sum + piece.length, 0));
      await Promise.all([write(pieces), keep?.(pieces)]);
    });
  });
  if (read !== loaded) throw countsDiffer(pair.table, read, loaded);
  return loaded;
}

/** Loads the COPY data that `produce` writes, and returns the target's count of its rows. */
export async function writeRows(
  target: Connection,
  pair: TablePair,
  { format, fresh }: { format: "binary" | "text"; fresh?: boolean },
  produce: (write: Write) => Promise<void>,
): Promise<number> {
  const columns = storedColumns(pair);
  const { before, after } = suspending(pair, "load");
  if (!columns.some(mayAlter)) {
    const copy = `copy ${tableWithColumns(pair)} from stdin (format ${format}${fresh ? ", freeze" : ""})`;
    return copyIn(
      target,
      `${before} ${fresh ? `truncate only ${qualified(pair.into)};` : ""} ${copy} ${after}`,
      produce,
    );
  }
  // COPY would round a value into a narrower type without a word, so such rows pass through text columns and a check.
  const texts = columns.map((_, index) => `c${index} text`).join(", ");
  await copyIn(
    target,
    `${before} create temporary table rcdml_load (${texts}); copy pg_temp.rcdml_load from stdin`,
    produce,
  );
  const loaded = await target.run(
    `${insertInto(pair)} select ${columns.map((column, index) => convert(`c${index}`, column)).join(", ")} from pg_temp.rcdml_load`,
  );
  await target.run(`drop table pg_temp.rcdml_load ${after}`);
  return loaded;
}
