import pg from "pg";
import { POOL_NAME, readingMovedNotice } from "../../freeze/moved-notices.js";
import { rollbackName } from "../../plan/names.js";
import { LOCK } from "../../postgres/locks/advisory.js";
import { ANY_HOME, atHome } from "../../postgres/sql/home.js";
import { literal } from "../../postgres/sql/identifiers.js";

/** What any role can see of one database's part in a migration. */
export interface Standing {
  home: number;
  /** Of the migration or the rollback that leaves it. */
  id: string | null;
  name: string | null;
  /** It has no guard, so it can be neither frozen nor sealed. */
  plain: boolean;
  /** It refuses writes: for the moment, or with `sealedAt` for good. */
  frozen: boolean;
  /** That of the freeze which is in force, or in which it was sealed. It tells one freeze from another. */
  deadline: number | null;
  /** By the server's clock. It stays when a rollback unseals the database. */
  sealedAt: number | null;
  /** Its guard is for the rollback, and not for a later migration. */
  leadsBack: boolean;
  /** It has the state that a target has, which on the source is the rollback's. */
  hasState: boolean;
  /** The id of the migration that it is the source of, until that is cleaned up; and of the one whose state it has. */
  sourceOf: string | null;
  targetOf: string | null;
  /** The ids on its notices. */
  movedAway: string | null;
  movedHere: string | null;
  /** New sessions are read-only, as `switch.hosts` has it. */
  closed: boolean;
  /** The server's clock, and `performance.now()` when that was learned. */
  now: number;
  learnedAt: number;
}

function lastValue(sequence: string): string {
  return `pg_catalog.pg_sequence_last_value(pg_catalog.to_regclass(schema || '.${sequence}'))`;
}

function commentOn(schema: string): string {
  return `pg_catalog.obj_description(pg_catalog.to_regnamespace(${schema}), 'pg_namespace')`;
}

/** Which of a database's migrations a pool follows. */
export interface Wanted {
  /** As the pool was told. */
  name: string | undefined;
  /** As the source has shown it. */
  seen: Pick<Standing, "id" | "name"> | undefined;
}

/** A pool that was told no name takes the one that its source is in, or else the first. A tenant's is none of its business. */
function homeOf({ name, seen }: Wanted): string {
  const names = [name ?? seen?.name ?? ""].flatMap((each) => [each, rollbackName(each)]);
  const isWanted = `
    coalesce(substring(${commentOn("nspname")} from '"name":"([^"]*)"') in (${names.map(literal).join(", ")}), false)
    or coalesce(${commentOn("nspname || '_staging'")}, case nspname when 'rcdml' then ${literal(seen?.id ?? "")} end) = ${literal(seen?.id ?? "none")}
       and pg_catalog.to_regclass(nspname || '.migration') is not null`;
  return `(
    select nspname::text from pg_catalog.pg_namespace, lateral (select coalesce(${isWanted}, false)) found (wanted)
    where nspname ~ '^${ANY_HOME}$' and (wanted or ${name === undefined})
      and coalesce(${commentOn("nspname")}, '') not like '%"tenant":{%' order by not wanted, nspname limit 1)`;
}

/** The name is set here because one in a connection string would win over an option. */
function standingOf(wanted: Wanted): string {
  return `
  select pg_catalog.set_config('application_name', '${POOL_NAME}', false),
         coalesce(substring(schema from '[0-9]+$'), '0')::int as home,
         substring(notes from '"id":"([^"]*)"') as id, substring(notes from '"name":"([^"]*)"') as name,
         pg_catalog.to_regclass(schema || '.deadline') is null as plain, coalesce(deadline > now, false) as frozen, now::float8,
         ${lastValue("sealed")} as "sealedAt", coalesce(${lastValue("sealed_freeze")}, deadline) as deadline,
         coalesce(notes like '%"backTo":%', false) as "leadsBack",
         case when notes !~ '"(ending|scratch|backTo)":' then substring(notes from '"id":"([^"]*)"') end as "sourceOf",
         ${commentOn("schema || '_staging'")} as "targetOf",
         pg_catalog.to_regclass(schema || '.migration') is not null as "hasState",
         ${readingMovedNotice("away", wanted.name)} as "movedAway", ${readingMovedNotice("here", wanted.name)} as "movedHere",
         coalesce((
           select setrole = 0 and setting = 'default_transaction_read_only=on'
           from pg_catalog.pg_db_role_setting, unnest(setconfig) setting
           where starts_with(setting, 'default_transaction_read_only=')
             and setdatabase in (0, (select oid from pg_catalog.pg_database where datname = current_database()))
             and setrole in (0, (select oid from pg_catalog.pg_roles where rolname = session_user))
           order by setrole desc, setdatabase desc limit 1
         ), false) as closed
  from (select extract(epoch from clock_timestamp()) * 1000 as now, ${lastValue("deadline")} as deadline, ${commentOn("schema")} as notes, schema
        from (select ${homeOf(wanted)} offset 0) home (schema)) facts`;
}

/** The application may have set type parsers of its own. */
export const AS_JSON: pg.CustomTypesConfig = { getTypeParser: () => JSON.parse };

/** With `known`, the time of a seal that it has seen before. Any other is believed only once its transaction has ended. */
export async function readStanding(pool: pg.Pool, wanted: Wanted, known: number | null | undefined): Promise<Standing> {
  const read = async (before = ""): Promise<Standing> => {
    const text = `${before} select pg_catalog.to_json(standing) as standing from (${standingOf(wanted)}) standing`;
    const results = await pool.query<{ standing: Standing }>({ text, types: AS_JSON });
    return { ...([results].flat().at(-1)?.rows[0]?.standing as Standing), learnedAt: performance.now() };
  };
  const standing = await read();
  if (standing.sealedAt === null || standing.sealedAt === known) return standing;
  return read(`select from pg_catalog.pg_advisory_xact_lock_shared(${atHome(LOCK.freeze, standing.home)});`);
}

/** A state that an earlier release made does not say whose it is. */
export function isTargetOf(id: string, { targetOf, hasState, movedHere }: Standing): boolean {
  return targetOf === id || movedHere === id || (hasState && targetOf === null);
}
