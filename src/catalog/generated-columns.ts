import { belongsToExtension, isUserSchema } from "../postgres/identifiers.js";
import { FIRST_USER_OID } from "./catalogs.js";

const USERS_FUNCTIONS = `
  pg_proc p join pg_namespace home on home.oid = pronamespace
  where p.oid >= ${FIRST_USER_OID} and prorettype <> 'trigger'::regtype and ${isUserSchema("home.nspname")}
    and not ${belongsToExtension("p.oid", "pg_proc")}`;

/** SQL for the stored generated columns of a table that call a function of the user's. That can be replaced, and no row changes. */
export function columnsThatCall(table: string): string {
  return String.raw`
    pg_attrdef join pg_attribute generated on (attrelid, attnum) = (adrelid, adnum)
    where adrelid = ${table} and attgenerated = 's' and exists (
      select from regexp_matches(adbin::text, ':(?:op)?funcid (\d+)', 'g') called, ${USERS_FUNCTIONS} and p.oid = called[1]::oid)`;
}

/** SQL for `Storage.routines`. The catalog does not say what a function calls in turn, so they all count. */
export function routinesOf(table: string): string {
  return `case when exists (select from ${columnsThatCall(table)}) then (select sum(p.xmin::text::int8)::text from ${USERS_FUNCTIONS}) end`;
}
