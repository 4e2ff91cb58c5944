import type { Throttle } from "../../copy/queue/throttle.js";
import { loadRows } from "../../copy/rows/load.js";
import { refusal } from "../../errors.js";
import type { Connection } from "../../postgres/connect/connection.js";
import { isBreach, ServerError } from "../../postgres/connect/sqlstate.js";
import type { Sides } from "../../postgres/connect/workers.js";
import { LOCK } from "../../postgres/locks/advisory.js";
import { identifier } from "../../postgres/sql/identifiers.js";
import type { Loadable } from "../../state/tables.js";
import { type Method, type RowSql, rowSql } from "../../verify/row-sql.js";
import { say } from "../../words.js";
import { COLLISION, type Demands } from "./fit.js";
import type { Layout, Node } from "./layout.js";
import type { Condition } from "./membership.js";

/** Both databases, once they are known to be alike. The `layout` is the source's, and its SQL serves on both. */
export interface Survey {
  layout: Layout;
  onTarget: Layout;
  method: Method;
  demandsOf(node: Node): Demands;
}

/** Two connections, each in a transaction: the source's reads one snapshot. */
export interface Workplace extends Sides, Survey {
  throttle?: Throttle | undefined;
}

/** The lock waits out a killed runner's last transaction, which may yet commit. */
export const BEGIN_WRITING = `
  begin; set local session_replication_role = replica; select pg_advisory_xact_lock(${LOCK.rows})`;

const BATCH = 5000;
let cursors = 0;

/** In a transaction. A query with few rows takes one round trip. */
export async function inBatches<Row>(
  database: Connection,
  sql: string,
  use: (rows: Row[]) => Promise<void>,
  batch: number = BATCH,
): Promise<void> {
  const name = `rows_${++cursors}`;
  const declaring = `set local cursor_tuple_fraction = 1; declare ${name} cursor for ${sql};`;
  for (let opening = declaring; ; opening = "") {
    const rows = await database.rows<Row>(`${opening} fetch ${batch} from ${name}`);
    if (rows.length > 0) await use(rows);
    if (rows.length < batch) return;
  }
}

export function loadableOf(node: Node, { pins }: Pick<Demands, "pins"> = { pins: [] }): Loadable {
  const { table } = node;
  const columns = table.columns.filter(({ generated }) => !generated).map((column) => ({ from: column, to: column }));
  return { table, into: table, partitioned: table.partitioned === true, columns, suspensions: pins };
}

/** The row `t` as text, and its hash. A generated column follows from the others. */
export function imageOf({ method }: Survey, node: Node): RowSql & { hash: string } {
  const sql = rowSql(loadableOf(node), "source", method);
  return { ...sql, hash: method.hash(sql.row) };
}

/** Of the row `t` as it is stored, without reading its large values. */
export function sizeOf({ table }: Node): string {
  return ["24", ...table.columns.map(({ name }) => `coalesce(pg_column_size(t.${identifier(name)}), 0)`)].join(" + ");
}

/** Copies the source's rows that meet the condition into the target's table, and returns how many. */
export function insertRows(place: Workplace, node: Node, condition: Condition): Promise<number> {
  const options = { filter: `where ${condition("t")}`, pace: place.throttle?.pace };
  return loadRows(place, loadableOf(node, place.demandsOf(node)), options).catch((error: unknown) => {
    if (!(error instanceof ServerError)) throw error;
    if (error.sqlstate === "23514")
      throw refusal(
        "table-misfit",
        say`Cannot copy ${node.table.label}. ${error.problem}.`,
        "Give it the same checks and partitions on both sides, or correct that row. Then run the same command again.",
      );
    if (!isBreach(error)) throw error.within(`Cannot copy ${node.table.label}`);
    throw refusal(
      "tenant-collision",
      say`A row of ${node.table.label} collides. ${error.problem}.`,
      say`${COLLISION} Then run the same command again.`,
    );
  });
}
