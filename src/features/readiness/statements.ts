import { asError, Refusal } from "../../errors.js";
import type { Connection } from "../../postgres/connect/connection.js";
import { hasCode, SQLSTATE } from "../../postgres/connect/sqlstate.js";
import { isUserSchema } from "../../postgres/sql/identifiers.js";
import { withoutConstants } from "./constants.js";
import type { Homes } from "./guesses.js";

/** One of the source's statements, with parameters in place of its constants. */
export interface HeavyStatement {
  text: string;
  calls: number;
  milliseconds: number;
  /** The role that ran it, and its own path if it has one. */
  role: string;
  searchPath: string | null;
}

const MOST = 100;

/** Ours name our schema or a function that hardly anyone else calls, or sample a table. */
const OURS = String.raw`rcdml|hashtextextended\(|sha256\(convert_to|tablesample system|\mfrom only\M`;

const CALLS_THEIRS = String.raw`query ~* '^\s*select' and exists (
  select from pg_proc where oid >= 16384 and proname !~ '^pg_' and strpos(replace(lower(query), '"', ''), lower(proname) || '(') > 0)`;

export class NoStatistics extends Refusal {}

/** Those of this database that have taken the most time. */
export async function readHeavyStatements(source: Connection): Promise<HeavyStatement[]> {
  const [schema] = await source.values<string>(
    "select extnamespace::regnamespace::text from pg_extension where extname = 'pg_stat_statements'",
  );
  const missing = new NoStatistics(
    "no-statistics",
    "The source keeps no statistics of this database's statements.",
    "Add pg_stat_statements to shared_preload_libraries there, and run: create extension pg_stat_statements; Then let the application work for a while.",
  );
  if (schema === undefined) throw missing;
  // An extension that was never updated has the column's old name.
  const found = await source
    .rows<HeavyStatement>(
      String.raw`
      select query as text, pg_get_userbyid(userid) as role, sum(calls)::int8 as calls,
             sum(coalesce(to_jsonb(s) ->> 'total_exec_time', to_jsonb(s) ->> 'total_time')::float8) as milliseconds,
             (select substr(setting, length('search_path=') + 1) from pg_db_role_setting, unnest(setconfig) setting
              where setrole = userid and setdatabase in (0, dbid) and starts_with(setting, 'search_path=')
              order by setdatabase desc limit 1) as "searchPath"
      from ${schema}.pg_stat_statements s
      where dbid = (select oid from pg_database where datname = current_database()) and query !~* $1
        and (query = '<insufficient privilege>' or (query ~* '\m(from|into|update)\M' or ${CALLS_THEIRS}) and query !~* '\m(from|join)\s+(pg_catalog\.|information_schema\.|pg_)')
      group by query, userid, dbid order by 3 desc`,
      [OURS],
    )
    .catch((error: unknown) =>
      Promise.reject(hasCode(error, SQLSTATE.notInPrerequisiteState) ? missing : asError(error)),
    );
  const statements = found
    .map((each) => ({ ...each, text: withoutConstants(each.text) }))
    .filter(({ text }) => /^[(\s]*(select|insert|update|delete|merge|with)\b/i.test(text));
  const hides = found.some(({ text }) => text === "<insufficient privilege>");
  if (hides && (statements.length === 0 || !(await source.value<boolean>(SEES_THE_WRITERS))))
    throw new NoStatistics(
      "no-statistics",
      "This role may not read the statements of the source's other roles.",
      "On the source, grant it pg_read_all_stats.",
    );
  return statements.slice(0, MOST);
}

export async function readHomes(source: Connection): Promise<Homes> {
  const found = await source.rows<{ name: string; schemas: string[] }>(`
    select name, array_agg(nspname::text order by use desc) as schemas
    from (
      select relname, relnamespace, pg_stat_get_blocks_fetched(oid) from pg_class where relkind in ('r', 'p', 'v', 'm', 'f')
      union all select proname, pronamespace, 0 from pg_proc where oid >= 16384
    ) object (name, schema, use) join pg_namespace n on n.oid = schema
    where ${isUserSchema("nspname")} and has_schema_privilege(n.oid, 'usage') group by 1`);
  return new Map(found.map(({ name, schemas }) => [name, schemas]));
}

/** What only a superuser has run, such as a monitor's statements, can be done without. */
const SEES_THE_WRITERS = `
  select not exists (
    select from pg_roles r where rolcanlogin and not rolsuper and not pg_has_role(r.oid, 'usage') and exists (
      select from pg_class c where c.oid >= 16384 and relkind in ('r', 'p') and has_table_privilege(r.oid, c.oid, 'insert, update')))`;
