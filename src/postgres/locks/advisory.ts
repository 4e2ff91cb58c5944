import type { Connection } from "../connect/connection.js";

/** The first half of each of our advisory locks: "rcdm" in ASCII. */
export const LOCK_SPACE = 0x7263646d;

/** As arguments for the advisory lock functions. */
export const LOCK = {
  runner: `${LOCK_SPACE}, 1`,
  staging: `${LOCK_SPACE}, 2`,
  freeze: `${LOCK_SPACE}, 3`,
  suspension: `${LOCK_SPACE}, 4`,
  rehearsal: `${LOCK_SPACE}, 5`,
  defaults: `${LOCK_SPACE}, 6`,
  marker: `${LOCK_SPACE}, 7`,
  notes: `${LOCK_SPACE}, 8`,
  identities: `${LOCK_SPACE}, 9`,
  readers: `${LOCK_SPACE}, 10`,
  hooks: `${LOCK_SPACE}, 20`,
} as const;

/** The first half of the lock on one of `verify`'s readings. Its id is the second. */
export const READING_LOCKS = LOCK_SPACE + 1;

/** Ends the backend that holds one of these locks, and gives it a moment to go. */
export async function endHolder(connection: Connection, lock: string): Promise<void> {
  await connection.run(`
    select pg_terminate_backend(pid) from pg_locks join pg_database on pg_database.oid = database
    where locktype = 'advisory' and granted and (classid, objid) = (${lock}) and datname = current_database();
    select pg_sleep(0.02)`);
}
