import type { Connection } from "../postgres/connect/connection.js";
import type { Server } from "../postgres/connect/server.js";
import { OUR_SEARCH_PATH, VALUE_STYLES } from "../postgres/connect/settings.js";
import { withBothNames } from "../postgres/sql/renames.js";
import { literal, ROLE_SETTINGS } from "../postgres/sql/identifiers.js";
import type { UserSession } from "../state/record.js";

/** The application's role is taken to be the one, of those that may write, that has the most sessions here. */
const STYLES = `
  with settings as ${ROLE_SETTINGS},
  application as (
    select r.oid from pg_roles r
    where rolcanlogin and exists (
      select from pg_class c where c.oid >= 16384 and relkind in ('r', 'p') and has_table_privilege(r.oid, c.oid, 'insert, update'))
    order by rolsuper,
             (select count(*) from pg_stat_activity where usesysid = r.oid and datname = current_database() and application_name !~ '^rcdml ') desc,
             rolname = current_user, exists (select from settings where setrole = r.oid and name = any ($1)) desc, r.oid
    limit 1
  )
  select style as name, coalesce(
    (select value from settings where name = style and (setrole = 0 or setrole = (table application)) order by setrole desc, setdatabase desc limit 1),
    current_setting(style)) as value
  from unnest($1::text[]) style`;

/** The search path has that of every role with one of its own, since any of them may be the application's. */
export function readUserSession(source: Server): Promise<UserSession> {
  const read = async (connection: Connection): Promise<UserSession> => {
    const own = await connection.value<string>("select pg_catalog.current_setting('search_path')");
    await connection.run(`set ${OUR_SEARCH_PATH}`);
    const others = await connection.values<string>(
      `select value from ${ROLE_SETTINGS} settings where name = 'search_path' order by setdatabase desc, setrole`,
    );
    const styles = await connection.rows<{ name: string; value: string }>(STYLES, [
      ["TimeZone", ...Object.keys(VALUE_STYLES)],
    ]);
    return {
      searchPath: withBothNames(connection, [...new Set([own, ...others])].filter(Boolean).join(", ")),
      styles: Object.fromEntries(styles.map(({ name, value }) => [name, value])),
    };
  };
  return source.withConnection("zone", read, { nativeFormats: true });
}

/** SQL that takes on the application's time zone and styles, for the rest of a transaction. */
export function takingStyles({ styles }: UserSession): string {
  return Object.entries(styles)
    .map(([name, value]) => `set local ${name} = ${literal(value)};`)
    .join("");
}
