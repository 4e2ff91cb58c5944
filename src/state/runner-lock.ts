import { randomInt } from "node:crypto";
import { Refusal } from "../errors.js";
import type { Connection } from "../postgres/connection.js";
import type { Sides } from "../postgres/crew.js";
import { hasCode, SQLSTATE } from "../postgres/sqlstate.js";

/** The first half of each of our advisory locks: "rcdm" in ASCII. */
const SPACE = 0x7263646d;

/** As arguments for the advisory lock functions. */
export const LOCK = {
  runner: `${SPACE}, 1`,
  staging: `${SPACE}, 2`,
  freeze: `${SPACE}, 3`,
  suspension: `${SPACE}, 4`,
} as const;

/** Keeps a second runner out for as long as the connection lives. A killed runner's backend needs a moment to go. */
export async function lockRunner(connection: Connection): Promise<void> {
  try {
    await connection.run(`set local lock_timeout = '5s'; select pg_advisory_lock(${LOCK.runner})`);
  } catch (error) {
    if (!hasCode(error, SQLSTATE.lockNotAvailable)) throw error;
    const holders = await connection.values<string>(`
      select format('pid %s, from %s', pid, coalesce(host(client_addr), 'its own host'))
      from pg_locks join pg_stat_activity using (pid)
      where locktype = 'advisory' and granted and (classid, objid) = (${LOCK.runner}) and datname = current_database()`);
    throw new Refusal(
      `Another rcdml is working on this migration (on the ${connection.side}: ${holders.join("; ") || "just ended"}).\n` +
        `Nothing was changed. Let it finish, or stop it, then run the same command again.`,
    );
  }
}

export async function unlockRunner(connection: Connection): Promise<void> {
  await connection.run(`select pg_advisory_unlock(${LOCK.runner})`);
}

/** Two addresses can spell one database in many ways, but an advisory lock is only ever seen in its own database. */
export async function requireTwoDatabases({ source, target }: Sides): Promise<void> {
  const key = `${SPACE}, ${randomInt(100, 2 ** 31)}`;
  await source.run(`select pg_advisory_lock(${key})`);
  const different = await target.value<boolean>(`select pg_try_advisory_xact_lock(${key})`);
  await source.run(`select pg_advisory_unlock(${key})`);
  if (!different) {
    throw new Refusal(
      "The source and the target are the same database.\nNothing was changed. Give the new database as the target.",
    );
  }
}
