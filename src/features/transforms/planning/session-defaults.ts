import type { Connection } from "../../../postgres/connect/connection.js";
import type { Server } from "../../../postgres/connect/server.js";
import { literal } from "../../../postgres/sql/identifiers.js";

/** The settings of the target's own sessions that change what a query means. A rule means what it would there. */
export interface SessionDefaults {
  searchPath: string;
  timeZone: string;
  /** Such as `MDY`. */
  dateOrder: string;
}

/** The plan's `timezone` takes the place of the target's. */
export async function readSessionDefaults(target: Server, timezone?: string): Promise<SessionDefaults> {
  const sql = `
    select current_setting('search_path') as "searchPath", current_setting('TimeZone') as "timeZone",
           split_part(current_setting('DateStyle'), ', ', 2) as "dateOrder"`;
  const own = await target.withConnection("rules", (connection) => connection.row<SessionDefaults>(sql), {
    nativeFormats: true,
  });
  return { ...own, timeZone: timezone ?? own.timeZone };
}

/** SQL that takes them on for the rest of a transaction. It names the schemas, so it means the same for every role. */
export async function settingsOf(
  target: Connection,
  { searchPath, timeZone, dateOrder }: SessionDefaults,
): Promise<string> {
  await target.run("select set_config('search_path', $1, true)", [searchPath]);
  const schemas = await target.value<string>(`
    select pg_catalog.string_agg(pg_catalog.quote_ident(name), ', ') from pg_catalog.unnest(pg_catalog.current_schemas(false)) name;
    set local search_path = pg_catalog`);
  return `set local search_path = ${schemas ?? "pg_catalog"}; set local TimeZone = ${literal(timeZone)}; set local DateStyle = ${literal(`ISO, ${dateOrder}`)}`;
}
