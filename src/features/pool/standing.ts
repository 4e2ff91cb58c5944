import pg from "pg";
import { POOL_NAME, readingMovedNotice } from "../../freeze/moved-notices.js";
import { LOCK } from "../../postgres/locks/advisory.js";

/** What any role can see of one database's part in a migration. */
export interface Standing {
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
  return `pg_catalog.pg_sequence_last_value(pg_catalog.to_regclass('rcdml.${sequence}'))`;
}

function commentOn(schema: string): string {
  return `pg_catalog.obj_description(pg_catalog.to_regnamespace('${schema}'), 'pg_namespace')`;
}

/** The name is set here because one in a connection string would win over an option. */
const STANDING = `
  select pg_catalog.set_config('application_name', '${POOL_NAME}', false),
         pg_catalog.to_regclass('rcdml.deadline') is null as plain, coalesce(deadline > now, false) as frozen, now::float8,
         ${lastValue("sealed")} as "sealedAt", coalesce(${lastValue("sealed_freeze")}, deadline) as deadline,
         coalesce(notes like '%"backTo":%', false) as "leadsBack",
         case when notes !~ '"(ending|scratch|backTo)":' then substring(notes from '"id":"([^"]*)"') end as "sourceOf",
         ${commentOn("rcdml_staging")} as "targetOf",
         pg_catalog.to_regclass('rcdml.migration') is not null as "hasState",
         ${readingMovedNotice("away")} as "movedAway", ${readingMovedNotice("here")} as "movedHere",
         coalesce((
           select setrole = 0 and setting = 'default_transaction_read_only=on'
           from pg_catalog.pg_db_role_setting, unnest(setconfig) setting
           where starts_with(setting, 'default_transaction_read_only=')
             and setdatabase in (0, (select oid from pg_catalog.pg_database where datname = current_database()))
             and setrole in (0, (select oid from pg_catalog.pg_roles where rolname = session_user))
           order by setrole desc, setdatabase desc limit 1
         ), false) as closed
  from (select extract(epoch from clock_timestamp()) * 1000 as now, ${lastValue("deadline")} as deadline, ${commentOn("rcdml")} as notes) facts`;

/** The application may have set type parsers of its own. */
export const AS_JSON: pg.CustomTypesConfig = { getTypeParser: () => JSON.parse };

/** With `known`, the time of a seal that it has seen before. Any other is believed only once its transaction has ended. */
export async function readStanding(pool: pg.Pool, known: number | null | undefined): Promise<Standing> {
  const read = async (before = ""): Promise<Standing> => {
    const text = `${before} select pg_catalog.to_json(standing) as standing from (${STANDING}) standing`;
    const results = await pool.query<{ standing: Standing }>({ text, types: AS_JSON });
    return { ...([results].flat().at(-1)?.rows[0]?.standing as Standing), learnedAt: performance.now() };
  };
  const standing = await read();
  if (standing.sealedAt === null || standing.sealedAt === known) return standing;
  return read(`select from pg_catalog.pg_advisory_xact_lock_shared(${LOCK.freeze});`);
}

/** A state that an earlier release made does not say whose it is. */
export function isTargetOf(id: string, { targetOf, hasState, movedHere }: Standing): boolean {
  return targetOf === id || movedHere === id || (hasState && targetOf === null);
}
