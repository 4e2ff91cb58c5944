import { ANY_HOME, HOME, OUR_SCHEMAS } from "./home.js";

export interface QualifiedName {
  schema: string;
  name: string;
}

export function identifier(name: string): string {
  return `"${name.replaceAll('"', '""')}"`;
}

export function unquoted(name: string): string {
  return name.slice(1, -1).replaceAll('""', '"');
}

/** For a name as a server has quoted it. A newer one may take a word for a keyword, and quote it where an older one does not. */
export function comparableName(label: string): string {
  return label.replace(/"((?:[^"]|"")*)"/g, (quoted, name: string) => (/^[a-z_][a-z\d_]*$/.test(name) ? name : quoted));
}

/** Gives a name in the spelling that it has among these, if it is there. */
export function spelledAs(labels: string[]): (label: string) => string {
  const spellings = new Map(labels.map((label) => [comparableName(label), label]));
  return (label) => spellings.get(comparableName(label)) ?? label;
}

export function qualified({ schema, name }: QualifiedName): string {
  return `${identifier(schema)}.${identifier(name)}`;
}

/** For statements that take no parameters. Every connection pins `standard_conforming_strings`. */
export function literal(text: string): string {
  return `'${text.replaceAll("'", "''")}'`;
}

/** An array constant, still to be cast to its type. */
export function arrayLiteral(values: readonly (string | number)[]): string {
  return literal(`{${values.map((value) => `"${String(value).replace(/["\\]/g, "\\$&")}"`).join(",")}}`);
}

/** Patterns of names. `*` and `?` are wildcards. */
export type LeftOut = Record<"schemas" | "extensions", string[]>;

/** For JavaScript and for PostgreSQL alike. */
export function globToRegex(pattern: string): string {
  return pattern
    .replace(/[\\^$.+()[\]{}|]/g, "\\$&")
    .replace(/\*+/g, ".*")
    .replaceAll("?", ".");
}

export function globOf(pattern: string): RegExp {
  return new RegExp(`^${globToRegex(pattern)}$`, "su");
}

/** SQL that tells a session what is left out, so that no query of the catalog can forget to. */
export function leavingOut(leftOut: LeftOut): string {
  return Object.entries(leftOut)
    .filter(([, patterns]) => patterns.length > 0)
    .map(([kind, patterns]) => `set rcdml.${kind}_left_out = ${literal(`^(${patterns.map(globToRegex).join("|")})$`)};`)
    .join("");
}

export function isLeftOut(kind: keyof LeftOut, name: string): string {
  return `coalesce(${name} ~ nullif(current_setting('rcdml.${kind}_left_out', true), ''), false)`;
}

/** SQL that is true for a schema name that holds the user's own objects, and is not left out. */
export function isUserSchema(name: string): string {
  return `(${name} !~ '^pg_' and ${name} <> 'information_schema' and ${name} !~ '${OUR_SCHEMAS}' and not ${isLeftOut("schemas", name)})`;
}

/** A table expression. An extension stays behind with its schema, too. */
export const MOVED_EXTENSIONS = `(
  select e.tableoid, e.*, nspname as extschema from pg_extension e join pg_namespace n on n.oid = extnamespace
  where not ${isLeftOut("extensions", "extname")} and not ${isLeftOut("schemas", "nspname")})`;

/** SQL that is true for an event trigger `e` that the user made, and whose function is not left out. */
export const IS_USERS_EVENT_TRIGGER = `
  not exists (select from pg_depend where classid = e.tableoid and objid = e.oid and deptype = 'e')
  and exists (select from pg_proc p join pg_namespace n on n.oid = pronamespace where p.oid = evtfoid
              and nspname !~ '${OUR_SCHEMAS}' and not ${isLeftOut("schemas", "nspname")})`;

/** The name of the trigger that keeps writes off the target until Go Live. */
export const TARGET_GUARD = `${HOME}_target_guard`;

/** The source of a regular expression for the names of our triggers, on either side and in any home. */
export const OUR_TRIGGERS = `${ANY_HOME}_(target_)?guard(_rows)?`;

/** What ALTER ROLE and ALTER DATABASE have set for sessions in this database. A role or a database of 0 stands for all. */
export const ROLE_SETTINGS = `(
  select setrole, setdatabase, setting, split_part(setting, '=', 1) as name, substr(setting, strpos(setting, '=') + 1) as value
  from pg_db_role_setting, unnest(setconfig) setting
  where setdatabase in (0, (select oid from pg_database where datname = current_database())))`;

export const READS_HASHES = "select has_column_privilege('pg_authid', 'rolpassword', 'select')";

/** SQL that is true for a row of a catalog that an extension's script made. */
export function belongsToExtension(oid: string, catalog = "pg_class"): string {
  return `exists (select from pg_depend where classid = '${catalog}'::regclass and objid = ${oid} and deptype = 'e')`;
}

/** SQL that is true for a foreign table, or one above it. Reading that waits for another server, for as long as it likes. */
export function hasForeignHeir(table: string): string {
  return `${table} in (
    with recursive above (relation) as (select ftrelid from pg_foreign_table union select inhparent from above join pg_inherits on inhrelid = relation)
    table above)`;
}

/** SQL that is true for a schema in which no user has made an operator, or a function with the name of a built-in one or an extension's, but for those that are `trusted`. */
export function isSafeOnPath(namespace: string, trusted = "false"): string {
  return `(
    not exists (select from pg_operator made where made.oprnamespace = ${namespace} and made.oid >= 16384 and not ${belongsToExtension("made.oid", "pg_operator")})
    and not exists (
      select from pg_proc made where made.pronamespace = ${namespace} and made.oid >= 16384 and not ${belongsToExtension("made.oid", "pg_proc")} and not (${trusted})
        and exists (select from pg_proc other where other.proname = made.proname
                      and (other.pronamespace = 'pg_catalog'::regnamespace or ${belongsToExtension("other.oid", "pg_proc")}))))`;
}

/**
 * SQL to run before an extension is put into a schema; both names are quoted already. A new schema is the migrating role's,
 * even if another role has to run this, since the copy gives it to its owner.
 */
export function makingExtensionSchema(schema: string, role: string): string {
  return /^("?)(pg_catalog|public)\1$/.test(schema)
    ? ""
    : `create schema if not exists ${schema} authorization ${role}; `;
}
