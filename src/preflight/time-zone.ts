import { pairTables } from "../catalog/target.js";
import type { Plan } from "../plan/plan.js";
import type { Connection } from "../postgres/connect/connection.js";
import type { Servers } from "../postgres/connect/workers.js";
import { HOME } from "../postgres/sql/home.js";
import { requireNoBlockers } from "../report/finding.js";
import type { MigrationRecord } from "../state/record.js";
import { readStoredTables, type TablePair } from "../state/tables.js";
import { checkZone, findCrossings } from "./values.js";

/**
 * Pairs the copied tables. The first column that gains or loses its time zone fixes that zone for the whole migration.
 * `check` may not have seen it: a schema file, or a later table, can bring it.
 */
export async function pairInZone(
  servers: Servers,
  target: Connection,
  { selection }: MigrationRecord,
  plan: Plan,
): Promise<Map<number, TablePair>> {
  const tables = await readStoredTables(target);
  const pairs = await pairTables(target, tables);
  const columns = findCrossings([...pairs.values()]);
  if (selection.timezone === undefined || columns.length === 0) return pairs;
  if (selection.timezone !== null && columns.every(({ crossing }) => crossing !== "outOfReach")) return pairs;

  const zone = selection.timezone ?? plan.timezone ?? null;
  requireNoBlockers(await checkZone(servers, target, columns, zone));
  selection.timezone = await target.value<string>(
    `update ${HOME}.migration
     set selection = jsonb_set(selection, '{timezone}', to_jsonb(coalesce(selection ->> 'timezone', $1)))
     returning selection ->> 'timezone'`,
    [zone ?? "UTC"],
  );
  return pairTables(target, tables);
}
