import pg from "pg";
import { LOCK } from "../../postgres/advisory.js";

/** What any role can see of one database's part in a migration. */
export interface Standing {
  /** It has no guard, so it can be neither frozen nor sealed. */
  plain: boolean;
  /** It refuses writes: for the moment, or with `sealedAt` for good. */
  frozen: boolean;
  /** By the server's clock. It stays when a rollback unseals the database. */
  sealedAt: number | null;
  /** New sessions are read-only, as `switch.hosts` has it. */
  closed: boolean;
  /** The server's clock, and `performance.now()` when that was learned. */
  now: number;
  learnedAt: number;
}

const STANDING = `
  select pg_catalog.to_regclass('rcdml.deadline') is null as plain, coalesce(deadline > now, false) as frozen, now::float8,
         pg_catalog.pg_sequence_last_value(pg_catalog.to_regclass('rcdml.sealed'))::float8 as "sealedAt",
         exists (
           select from pg_catalog.pg_db_role_setting join pg_catalog.pg_database d on d.oid = setdatabase
           where datname = current_database() and setrole = 0 and 'default_transaction_read_only=on' = any (setconfig)
         ) as closed
  from (select extract(epoch from clock_timestamp()) * 1000 as now,
               pg_catalog.pg_sequence_last_value(pg_catalog.to_regclass('rcdml.deadline')) as deadline) facts`;

/** The application may have set type parsers of its own. */
export const AS_JSON: pg.CustomTypesConfig = { getTypeParser: () => JSON.parse };

/** With `known`, the time of a seal that it has seen before. Any other is believed only once its transaction has ended. */
export async function readStanding(pool: pg.Pool, known: number | null | undefined): Promise<Standing> {
  const read = async (): Promise<Standing> => {
    const text = `select pg_catalog.to_json(standing) as standing from (${STANDING}) standing`;
    const { rows } = await pool.query<{ standing: Standing }>({ text, types: AS_JSON });
    return { ...(rows[0]?.standing as Standing), learnedAt: performance.now() };
  };
  const standing = await read();
  if (standing.sealedAt === null || standing.sealedAt === known) return standing;
  await pool.query(`select pg_catalog.pg_advisory_xact_lock_shared(${LOCK.freeze})`);
  return read();
}
