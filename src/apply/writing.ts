import { columnList } from "../postgres/columns.js";
import type { Connection } from "../postgres/connection.js";
import { qualified } from "../postgres/identifiers.js";
import { LOCK } from "../state/runner-lock.js";
import { storedColumns, type TablePair } from "../state/tables.js";

/** Triggers, rules and cascades have already acted on the source. Their effects arrive as changes of their own. */
export async function enterReplicaMode(target: Connection): Promise<void> {
  await target.run("set session_replication_role = replica");
}

/**
 * SQL to run before and after writing a table, in one transaction. No other connection ever sees the table's
 * triggers off, and a crash has nothing to put back.
 */
export function suspending(pair: TablePair, purpose: "load" | "merge"): { before: string; after: string } {
  const suspensions = pair.suspensions.filter(({ loadOnly }) => purpose === "load" || !loadOnly);
  if (suspensions.length === 0) return { before: "", after: "" };
  // Tables can share a constraint, and two workers that both dropped it would deadlock.
  const lock = `do 'begin perform pg_advisory_xact_lock(${LOCK.suspension}); end';`;
  return {
    before: lock + suspensions.map(({ off }) => `${off};`).join(""),
    after: suspensions.map(({ on }) => `;${on}`).join(""),
  };
}

/** The target's table with its list of stored columns, as INSERT and COPY want it. */
export function tableWithColumns(pair: TablePair): string {
  const columns = storedColumns(pair).map(({ to }) => to);
  return qualified(pair.table) + (columns.length > 0 ? ` (${columnList(columns)})` : "");
}

export function insertInto(pair: TablePair): string {
  return `insert into ${tableWithColumns(pair)} overriding system value`;
}

/** Each subscript of an array that is stored out of line would fetch it whole again. This fetches it once. */
export function unpacked(array: string): string {
  return `${array} || '{}'::text[]`;
}
