import { suspending } from "../apply/suspensions.js";
import type { Connection } from "../postgres/connection.js";
import { hasCode, SQLSTATE } from "../postgres/sqlstate.js";
import { type Destination, type TablePair, targetRows } from "../state/tables.js";

type Emptiable = Destination & Pick<TablePair, "truncatable" | "suspensions">;

/** Call it in replica mode. A table that others refer to cannot be truncated. */
export async function emptyTable(target: Connection, table: Emptiable): Promise<void> {
  const { before, after } = suspending(table, "merge");
  await target.run(`${before} ${table.truncatable ? "truncate" : "delete from"} ${targetRows(table)} ${after}`);
}

/** Tables that refer only to one another can be truncated together. */
export async function emptyTables(target: Connection, tables: Emptiable[]): Promise<void> {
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
