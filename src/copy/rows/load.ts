import { suspending } from "../../apply/suspensions.js";
import { insertInto, tableWithColumns } from "../../apply/writing.js";
import { Difference, redoCommand } from "../../errors.js";
import { counted } from "../../plan/quantities.js";
import type { Connection } from "../../postgres/connect/connection.js";
import type { Sides } from "../../postgres/connect/workers.js";
import { copyIn, type Write } from "../../postgres/driver/copy-in.js";
import { copyOut } from "../../postgres/driver/copy-out.js";
import { carrier } from "../../postgres/encoding/carrier.js";
import { columnList, convert, copiedValue, isRespelled, mayAlter } from "../../postgres/sql/columns.js";
import { qualified } from "../../postgres/sql/identifiers.js";
import { type Loadable, storedColumns, type Table } from "../../state/tables.js";
import { say, TARGET } from "../../words.js";
import type { Pace } from "../queue/throttle.js";
import type { Keep } from "./row-store.js";

export interface LoadOptions {
  /** Narrows the source's rows, called `t`: a join, a WHERE clause, or both. */
  filter?: string;
  /** Truncate the target's table first, which lets its rows be written frozen. */
  fresh?: boolean;
  pace?: Pace;
  /** Is given the rows too, as text: that can be loaded into any type that they fit. */
  keep?: Keep;
}

export function countsDiffer(table: Table, inSnapshot: number, loaded: number): Difference {
  return new Difference(
    "counts-off",
    say`The counts of ${table.label} are off: the snapshot has ${counted(inSnapshot, "row")}, and the ${TARGET} got ${loaded}.`,
    say`Copy the table again with: ${redoCommand([table.label])}`,
  );
}

type Format = "binary" | "text";

/** The COPY that reads a table's rows on the source. */
export function readingOf(
  pair: Loadable,
  { filter, asText = false }: { filter?: string | undefined; asText?: boolean } = {},
): { sql: string; format: Format } {
  const columns = storedColumns(pair);
  const name = qualified(pair.table);
  const binary =
    columns.length > 0 &&
    columns.every(({ from, to, isRenamed }) => from.binary && to.binary && (isRenamed ?? from.base === to.base));
  const format = binary && !asText && !columns.some(mayAlter) ? "binary" : "text";
  const values = columns.map((column) => copiedValue("t", column));
  const rows =
    filter || columns.length === 0 || columns.some(isRespelled)
      ? `(select ${values.join(", ")} from ${pair.table.partitioned ? "" : "only"} ${name} t ${filter ?? ""})`
      : `${name} (${columnList(columns.map(({ from }) => from))})`;
  return { sql: `copy ${rows} to stdout (format ${format})`, format };
}

/** Pipes rows from the source into the target's table, untouched, in the target's open transaction. Returns how many. */
export async function loadRows(
  { source, target }: Sides,
  pair: Loadable,
  { filter, fresh, pace, keep }: LoadOptions = {},
): Promise<number> {
  const { sql, format } = readingOf(pair, { filter, asText: keep !== undefined });
  let read = 0;
  const sent = carrier(source, target);
  const store = keep?.(sent);
  const loaded = await writeRows(target, pair, { format, fresh, encoding: carrier(target, source) }, async (write) => {
    const pass = async (pieces: Buffer[]): Promise<void> => {
      await pace?.(pieces.reduce((sum, piece) => sum + piece.length, 0));
      await Promise.all([write(pieces), store?.(pieces)]);
    };
    read = await copyOut(source, sql, pass, sent);
  });
  if (read !== loaded) throw countsDiffer(pair.table, read, loaded);
  return loaded;
}

/** Loads the COPY data that `produce` writes, and returns the target's count of its rows. */
export async function writeRows(
  target: Connection,
  pair: Loadable,
  { format, fresh, encoding }: { format: Format; fresh?: boolean; encoding: string },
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
      encoding,
    );
  }
  // COPY would round a value into a narrower type without a word, so such rows pass through text columns and a check.
  const texts = columns.map((_, index) => `c${index} text`).join(", ");
  await copyIn(
    target,
    `${before} create temporary table rcdml_load (${texts}); copy pg_temp.rcdml_load from stdin`,
    produce,
    encoding,
  );
  const loaded = await target.run(
    `${insertInto(pair)} select ${columns.map((column, index) => convert(`c${index}`, column)).join(", ")} from pg_temp.rcdml_load`,
  );
  await target.run(`drop table pg_temp.rcdml_load ${after}`);
  return loaded;
}
