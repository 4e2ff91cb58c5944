import type { Connection } from "../connect/connection.js";
import { HOME_NUMBER } from "../sql/home.js";

/** The first half of each of our advisory locks: "rcdm" in ASCII. */
export const LOCK_SPACE = 0x7263646d;

/** As arguments for the advisory lock functions. Most are one home's, and the others the whole database's. */
export const LOCK = {
  runner: `${LOCK_SPACE}, ${HOME_NUMBER}01`,
  staging: `${LOCK_SPACE}, ${HOME_NUMBER}02`,
  freeze: `${LOCK_SPACE}, ${HOME_NUMBER}03`,
  suspension: `${LOCK_SPACE}, 4`,
  rehearsal: `${LOCK_SPACE}, 5`,
  defaults: `${LOCK_SPACE}, 6`,
  marker: `${LOCK_SPACE}, ${HOME_NUMBER}07`,
  notes: `${LOCK_SPACE}, ${HOME_NUMBER}08`,
  identities: `${LOCK_SPACE}, ${HOME_NUMBER}09`,
  readers: `${LOCK_SPACE}, ${HOME_NUMBER}10`,
  hooks: `${LOCK_SPACE}, ${HOME_NUMBER}20`,
  claims: `${LOCK_SPACE}, 11`,
  /** Of the transactions that write a tenant's rows, and of those that add shared rows. */
  rows: `${LOCK_SPACE}, ${HOME_NUMBER}12`,
  sharedRows: `${LOCK_SPACE}, 13`,
  /** Shared by the transactions that bring a row into the tenant. */
  entries: `${LOCK_SPACE}, ${HOME_NUMBER}14`,
  /** Every connection to a home but the first shares it. */
  presence: `${LOCK_SPACE}, ${HOME_NUMBER}99`,
} as const;

/** The first half of the lock on one of `verify`'s readings. Its id is the second. */
export const READING_LOCKS = LOCK_SPACE + 1;

/** The first half of the lock of a migration that has no home yet. A hash of its name is the second. */
export const NAME_LOCKS = LOCK_SPACE + 2;

/** A table expression: the rows of `pg_stat_activity` for the connections of any `rcdml` to this home. */
export const OUR_SESSIONS = `(
  select a.* from pg_stat_activity a
  left join pg_locks l on l.pid = a.pid and locktype = 'advisory' and classid = ${LOCK_SPACE} and objid::int8 % 100 = 99
  where datname = current_database() and application_name like 'rcdml %' and coalesce(objid::int8 / 100, 0) = ${HOME_NUMBER}) sessions`;

/** While no other migration of this database publishes tables, or gives them their own replica identities back. */
export async function withClaims(source: Connection, work: () => Promise<void>): Promise<void> {
  await source.run(`select pg_advisory_lock(${LOCK.claims})`);
  await work().finally(() => source.run(`select pg_advisory_unlock(${LOCK.claims})`).catch(() => undefined));
}

/** Ends the backend that holds one of these locks, and gives it a moment to go. */
export async function endHolder(connection: Connection, lock: string): Promise<void> {
  await connection.run(`
    select pg_terminate_backend(pid) from pg_locks join pg_database on pg_database.oid = database
    where locktype = 'advisory' and granted and (classid, objid) = (${lock}) and datname = current_database();
    select pg_sleep(0.02)`);
}
