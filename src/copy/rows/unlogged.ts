import type { Connection } from "../../postgres/connect/connection.js";
import { cannot } from "../../postgres/connect/sqlstate.js";
import type { ReadTables, Sides } from "../../postgres/connect/workers.js";
import { HOME } from "../../postgres/sql/home.js";
import { type Table, type TablePair, targetRows } from "../../state/tables.js";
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

/** After a crash. The application may be on the target by now, so a table that has rows is left alone, and returned. */
export async function refillUnloggedTables(sides: Sides, pairs: TablePair[]): Promise<Table[]> {
  const { target } = sides;
  const written: Table[] = [];
  for (const pair of pairs)
    await inReplicaMode(target, pair, async () => {
      const rows = targetRows(pair);
      if (await target.value<boolean>(`lock table ${rows} in exclusive mode; select exists (select from ${rows})`))
        written.push(pair.table);
      else await loadRows(sides, pair);
    });
  return written;
}

function copyWhole(sides: Sides, pair: TablePair, empty: boolean): Promise<void> {
  const { target } = sides;
  return inReplicaMode(target, pair, async () => {
    await emptyTable(target, pair);
    const rows = empty ? 0 : await loadRows(sides, pair);
    await target.run(`update ${HOME}.tables set bulk = $1 where oid = $2`, [rows, pair.table.oid]);
  });
}

async function inReplicaMode(target: Connection, pair: TablePair, copy: () => Promise<void>): Promise<void> {
  await target
    .transaction(copy, "begin; set local session_replication_role = replica")
    .catch(cannot(`copy ${pair.table.label}`));
}
