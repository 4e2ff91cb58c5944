import { suspending } from "../../apply/suspensions.js";
import type { Connection } from "../../postgres/connect/connection.js";
import { hasCode, SQLSTATE } from "../../postgres/connect/sqlstate.js";
import { countLocks, lockAllowance } from "../../postgres/locks/lock-table.js";
import { measureTables } from "../../postgres/sql/pages.js";
import { type Destination, type TablePair, targetRows } from "../../state/tables.js";
import { type NewTask, STAGE } from "../../state/tasks.js";

type Emptiable = Destination & Pick<TablePair, "truncatable" | "suspensions">;

/** Call it in replica mode. A table that others refer to cannot be truncated. */
export async function emptyTable(target: Connection, table: Emptiable): Promise<void> {
  await target.run(emptying(table));
}

function emptying(table: Emptiable): string {
  const { before, after } = suspending(table, "merge");
  return `${before} ${table.truncatable ? "truncate" : "delete from"} ${targetRows(table)} ${after}`;
}

/**
 * Empties the tables in the caller's transaction, if it can lock them all. Otherwise it returns tasks for the caller to
 * queue, which empty each table before its rows are loaded.
 */
export async function emptyTables(target: Connection, pairs: TablePair[]): Promise<NewTask[]> {
  const oids = pairs.map(({ into }) => into.oid);
  const locksOf = await countLocks(target, oids);
  if (oids.reduce((sum, oid) => sum + locksOf(oid), 0) <= (await lockAllowance(target))) {
    await emptyTogether(target, pairs);
    return [];
  }
  const sizes = await measureTables(target, oids);
  return pairs.map((pair) => ({
    stage: STAGE.rows,
    step: -1,
    tableOid: pair.table.oid,
    label: `empty ${pair.table.label}`,
    weight: sizes.get(pair.into.oid)?.bytes ?? 0,
    work: { type: "sql", sql: emptying(pair) },
  }));
}

/** Tables that refer only to one another can be truncated together. */
async function emptyTogether(target: Connection, tables: Emptiable[]): Promise<void> {
  if (tables.length > 0 && tables.every(({ suspensions }) => suspensions.every(({ loadOnly }) => loadOnly))) {
    try {
      return void (await target.run(`savepoint together; truncate ${tables.map(targetRows).join(", ")}`));
    } catch (error) {
      if (!hasCode(error, SQLSTATE.featureNotSupported)) throw error;
      await target.run("rollback to together");
    }
  }
  for (const table of tables) await emptyTable(target, table);
}
