import { belongsToExtension, isUserSchema } from "../postgres/sql/identifiers.js";
import { FIRST_USER_OID } from "./catalogs.js";

const USERS_FUNCTIONS = `
  pg_proc p join pg_namespace home on home.oid = pronamespace
  where p.oid >= ${FIRST_USER_OID} and prorettype <> 'trigger'::regtype and ${isUserSchema("home.nspname")}
    and not ${belongsToExtension("p.oid", "pg_proc")}`;

/**
 * SQL for the stored generated columns of a table that call a function or a text search configuration of the user's. Those can
 * be altered, and no row changes. Before version 15, the dependency is the column's own.
 */
export function columnsThatCall(table: string): string {
  return String.raw`
    pg_attrdef join pg_attribute generated on (attrelid, attnum) = (adrelid, adnum)
    where adrelid = ${table} and attgenerated = 's' and (
      exists (select from regexp_matches(adbin::text, ':(?:op)?funcid (\d+)', 'g') called, ${USERS_FUNCTIONS} and p.oid = called[1]::oid)
      or exists (select from pg_depend where refclassid = 'pg_ts_config'::regclass and refobjid >= ${FIRST_USER_OID}
                   and (classid, objid, objsubid) in ((pg_attrdef.tableoid, pg_attrdef.oid, 0), ('pg_class'::regclass::oid, adrelid, adnum::int))))`;
}

/** SQL for `Storage.routines`. The catalog does not say what a function calls in turn, so they all count. */
export function routinesOf(table: string): string {
  return `case when exists (select from ${columnsThatCall(table)}) then (
    select coalesce(sum(written::text::int8), 0)::text from (
      select p.xmin from ${USERS_FUNCTIONS}
      union all select xmin from pg_ts_config_map where mapcfg >= ${FIRST_USER_OID}
      union all select xmin from pg_ts_dict where oid >= ${FIRST_USER_OID}) computing (written)) end`;
}
