import { explaining } from "../../postgres/connect/sqlstate.js";
import type { ReadTables, Sides } from "../../postgres/connect/workers.js";
import type { TablePair } from "../../state/tables.js";
import { emptyTable } from "./empty.js";
import { loadRows } from "./load.js";

/** The log has nothing of an unlogged table, so it is copied whole. With `empty`, it is only emptied. */
export async function copyUnloggedTables(read: ReadTables, pairs: TablePair[], { empty = false } = {}): Promise<void> {
  const left = [...pairs];
  if (left.length === 0) return;
  await read("copy the unlogged tables", async (sides) => {
    for (; left[0]; left.shift()) await copyWhole(sides, left[0], empty);
  });
}

async function copyWhole(sides: Sides, pair: TablePair, empty: boolean): Promise<void> {
  const { target } = sides;
  const copy = async (): Promise<void> => {
    await emptyTable(target, pair);
    const rows = empty ? 0 : await loadRows(sides, pair);
    await target.run("update rcdml.tables set bulk = $1 where oid = $2", [rows, pair.table.oid]);
  };
  await target
    .transaction(copy, "begin; set local session_replication_role = replica")
    .catch(explaining({ before: `Cannot copy ${pair.table.label}: ` }));
}
