import type { Connection } from "../postgres/connect/connection.js";
import { columnList } from "../postgres/sql/columns.js";
import { qualified } from "../postgres/sql/identifiers.js";
import { type Loadable, storedColumns } from "../state/tables.js";

/** Triggers, rules and cascades have already acted on the source. Their effects arrive as changes of their own. */
export async function enterReplicaMode(target: Connection): Promise<void> {
  await target.run("set session_replication_role = replica");
}

/** The target's table with its list of stored columns, and any `more`, as INSERT and COPY want it. */
export function tableWithColumns(pair: Loadable, more: string[] = []): string {
  const columns = [...storedColumns(pair).map(({ to }) => to), ...more.map((name) => ({ name }))];
  return qualified(pair.into) + (columns.length > 0 ? ` (${columnList(columns)})` : "");
}

export function insertInto(pair: Loadable, more?: string[]): string {
  return `insert into ${tableWithColumns(pair, more)} overriding system value`;
}

/** Each subscript of an array that is stored out of line would fetch it whole again. This fetches it once. */
export function unpacked(array: string): string {
  return `${array} || '{}'::text[]`;
}

export const NOTHING_UPDATED = "updated as (select where false)";

/** What a merge's DELETE and INSERT give back. */
export type Returning = Record<"deleted" | "inserted", string>;
export const ONES: Returning = { deleted: "returning 1", inserted: "returning 1" };
export const PLACES: Returning = { ...ONES, inserted: "returning ctid as place" };
export const WHOLE_ROWS: Returning = { deleted: "returning t.*", inserted: "returning *" };
