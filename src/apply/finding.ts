import { type TablePair, targetRows } from "../state/tables.js";
import { KeySql } from "./key-sql.js";
import type { Pending } from "./survey.js";

/** Looking a row up by its index costs about as much as scanning this many. */
export const ROWS_PER_PROBE = 20;

/** Staging has no statistics, so the planner cannot be left to choose: inside the freeze it must never scan a large table. */
export function isWorthProbing({ finder }: TablePair, { changes, rows }: Pending): boolean {
  return finder !== undefined && changes * ROWS_PER_PROBE < rows;
}

/** The rest of a FROM clause: each of the `keys` beside the target's row `t` that has it. */
export function rowsAt(
  pair: TablePair,
  keys: string,
  { probe, columns = "*" }: { probe: boolean; columns?: string },
): string {
  const matches = new KeySql(pair).matches(keys);
  return probe
    ? `${keys}, lateral (select ${columns} from ${targetRows(pair)} t where ${matches} offset 0) t`
    : `${keys} join ${targetRows(pair)} t on ${matches}`;
}

/** Parts of a WITH, the last of them `deleted`, that delete the rows whose keys are in `overlap`. */
export function deleteOverlap(pair: TablePair, { probe, returning }: { probe: boolean; returning: string }): string {
  const key = new KeySql(pair);
  const among = key.isAmong();
  if (probe && !among)
    return deleteFound(
      pair,
      `select t.* from ${rowsAt(pair, "overlap", { probe, columns: "tableoid, ctid" })}`,
      returning,
    );
  const rows = probe ? `where ${among}` : `using overlap where ${key.matches("overlap")}`;
  return `deleted as (delete from ${targetRows(pair)} t ${rows} ${returning})`;
}

/** As `deleteOverlap`, for the rows whose `tableoid` and `ctid` a query gives. */
export function deleteFound(pair: TablePair, query: string, returning: string): string {
  return `
    doomed (part, place) as materialized (${query}),
    deleted as (
      delete from ${targetRows(pair)} t where ctid = any (array(select doomed.place from doomed))
      ${pair.partitioned ? "and (t.tableoid, t.ctid) in (table doomed)" : ""}
      ${returning}
    )`;
}
