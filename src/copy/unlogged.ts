import { amend } from "../errors.js";
import type { Sides } from "../postgres/crew.js";
import { ServerError } from "../postgres/sqlstate.js";
import type { TablePair } from "../state/tables.js";
import { emptyTable } from "./empty.js";
import { loadRows } from "./load.js";

/** The log has nothing of an unlogged table, so it is copied whole, and is exact only if the source is frozen. */
export async function copyUnloggedTables(sides: Sides, pairs: Map<number, TablePair>): Promise<void> {
  const { target } = sides;
  for (const pair of [...pairs.values()].filter(({ table }) => !table.logged)) {
    const copy = async (): Promise<void> => {
      await emptyTable(target, pair);
      await target.run("update rcdml.tables set bulk = $1 where oid = $2", [
        await loadRows(sides, pair),
        pair.table.oid,
      ]);
    };
    await target.transaction(copy, "begin; set local session_replication_role = replica").catch((error: unknown) => {
      throw error instanceof ServerError ? amend(error, { before: `Cannot copy ${pair.table.label}: ` }) : error;
    });
  }
}
