import { readTablesLeftBehind } from "../catalog/left-behind.js";
import type { Sides } from "../postgres/connect/workers.js";
import { globOf } from "../postgres/sql/identifiers.js";
import type { Selection } from "../state/record.js";
import { findProvider } from "./providers.js";

/**
 * Whether a part of the application stays on the source. Nothing tells which tables a job of pg_cron's needs, so all of
 * them then stay. A provider's schemas are no such part: they are known by their names, or a clone's target has their tables.
 */
export async function doJobsStay({ source, target }: Sides, selection: Selection): Promise<boolean> {
  // A rollback goes by what the move did.
  if (selection.forward) return selection.jobsStayed ?? false;
  const left = await readTablesLeftBehind(source, selection);
  if (left.length === 0 || left.some(({ withSchema }) => !withSchema)) return left.length > 0;
  const own = (await findProvider(source))?.ownSchemas.map(globOf) ?? [];
  const schemas = new Set(left.map(({ schema }) => schema).filter((schema) => !own.some((glob) => glob.test(schema))));
  const furnished = await target.values<string>(
    "select distinct nspname::text from pg_class join pg_namespace n on n.oid = relnamespace where relkind = 'r' and nspname = any ($1)",
    [selection.schema === "clone" ? [...schemas] : []],
  );
  return furnished.length < schemas.size;
}
