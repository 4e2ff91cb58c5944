import { asError, Refusal } from "../../errors.js";
import type { Connection } from "../../postgres/connect/connection.js";
import { hasCode, SQLSTATE } from "../../postgres/connect/sqlstate.js";
import { isUserSchema } from "../../postgres/sql/identifiers.js";
import { loadParser, nameIn, Sql } from "../../postgres/sql/syntax.js";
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

const VERBS = ["SELECT", "INSERT", "UPDATE", "DELETE", "MERGE", "WITH"];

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
      `
      select query as text, pg_get_userbyid(userid) as role, sum(calls)::int8 as calls,
             sum(coalesce(to_jsonb(s) ->> 'total_exec_time', to_jsonb(s) ->> 'total_time')::float8) as milliseconds,
             (select substr(setting, length('search_path=') + 1) from pg_db_role_setting, unnest(setconfig) setting
              where setrole = userid and setdatabase in (0, dbid) and starts_with(setting, 'search_path=')
              order by setdatabase desc limit 1) as "searchPath"
      from ${schema}.pg_stat_statements s
      where dbid = (select oid from pg_database where datname = current_database()) and query !~* $1
      group by query, userid, dbid order by 3 desc`,
      [OURS],
    )
    .catch((error: unknown) =>
      Promise.reject(hasCode(error, SQLSTATE.notInPrerequisiteState) ? missing : asError(error)),
    );
  const [functions] = await Promise.all([
    source.values<string>("select distinct proname from pg_proc where oid >= 16384 and proname !~ '^pg_'"),
    loadParser(),
  ]);
  const [theirs, statements] = [new Set(functions), [] as HeavyStatement[]];
  for (const each of found) {
    const text = withoutConstants(each.text);
    if (isApplications(Sql.of(text), theirs)) statements.push({ ...each, text });
    if (statements.length === MOST) break;
  }
  const hides = found.some(({ text }) => text === "<insufficient privilege>");
  if (hides && (statements.length === 0 || !(await source.value<boolean>(SEES_THE_WRITERS))))
    throw new NoStatistics(
      "no-statistics",
      "This role may not read the statements of the source's other roles.",
      "On the source, grant it pg_read_all_stats.",
    );
  return statements;
}

/** Whether it can be planned, names a table or calls one of the user's `functions`, and reads no catalog. */
function isApplications(sql: Sql, functions: Set<string>): boolean {
  const verb = sql.tokens.findIndex(({ text }) => text !== "(");
  const after = (...words: string[]): string[] =>
    sql.tokens.filter((_, at) => words.some((word) => sql.isAt(at - 1, word))).map(nameIn);
  return (
    VERBS.some((word) => sql.isAt(verb, word)) &&
    !after("FROM", "JOIN").some((name) => name.startsWith("pg_") || name === "information_schema") &&
    (after("FROM", "INTO", "UPDATE").length > 0 ||
      sql.tokens.some((token, at) => sql.isAt(at + 1, "(") && functions.has(nameIn(token))))
  );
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
