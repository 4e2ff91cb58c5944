import type { Connection } from "../connect/connection.js";
import { OUR_SEARCH_PATH } from "../connect/settings.js";
import { literal } from "./identifiers.js";

/** SQL that is true for a table with an index that calls a SQL function of the user's. */
export function hasInlinedIndex(table: string): string {
  return `exists (
    select from pg_index join pg_depend on classid = 'pg_class'::regclass and objid = indexrelid and refclassid = 'pg_proc'::regclass
    join pg_proc p on p.oid = refobjid
    where indrelid = ${table} and p.oid >= 16384 and proconfig is null and prolang = (select oid from pg_language where lanname = 'sql'))`;
}

/**
 * To plan any query on such a table, the server parses that function, which may need the usual search path. It then keeps the
 * result. So it is made to do that here, as the table's owner, and our own query needs no such path.
 */
export async function parseIndexExpressions(connection: Connection, tables: string): Promise<void> {
  const found = await connection.rows<{ owner: string; table: string; path: string }>(`
    select relowner::regrole::text as owner, oid::regclass::text as table,
           coalesce(current_setting('rcdml.user_path', true), (select reset_val from pg_settings where name = 'search_path')) as path
    from pg_class c where oid = any (${tables}::oid[]) and ${hasInlinedIndex("c.oid")}
      and has_schema_privilege(relowner, relnamespace, 'usage')`);
  for (const { owner, table, path } of found)
    await connection.run(`
      set local role ${owner}; select set_config('search_path', ${literal(path)}, true);
      explain select from only ${table};
      reset role; set local ${OUR_SEARCH_PATH}`);
}

/** SQL that tells a session the application's search path, which the target's database may not have yet. */
export function notingUserPath(path: string | undefined): string {
  return path === undefined ? "" : `set rcdml.user_path = ${literal(path)};`;
}
