import { randomInt } from "node:crypto";
import { refusal } from "../errors.js";
import type { Connection } from "../postgres/connect/connection.js";
import { processOf, describeProcess } from "../postgres/connect/process-name.js";
import { hasCode, SQLSTATE } from "../postgres/connect/sqlstate.js";
import type { Sides } from "../postgres/connect/workers.js";
import { LOCK, LOCK_SPACE } from "../postgres/locks/advisory.js";
import { joined, nameOf, say, SOURCE, TARGET } from "../words.js";

/** Keeps a second runner out for as long as the connection lives. A killed runner's backend needs a moment to go. */
export async function lockRunner(connection: Connection, lock: string = LOCK.runner): Promise<void> {
  try {
    await connection.run(`set local lock_timeout = '5s'; select pg_advisory_lock(${lock})`);
  } catch (error) {
    if (!hasCode(error, SQLSTATE.lockNotAvailable)) throw error;
    const holders = await connection.rows<{ name: string; pid: number; host: string; follower: boolean }>(`
      select application_name as name, application_name like 'rcdml follower %' as follower,
             pid, coalesce(host(client_addr), 'its own host') as host
      from pg_locks join pg_stat_activity using (pid)
      where locktype = 'advisory' and granted and (classid, objid) = (${lock}) and datname = current_database()`);
    // A follower lets go at the end of its pass, however long that is.
    if (holders.every(({ follower }) => follower)) return lockRunner(connection, lock);
    const who = holders.map(({ name, pid, host }) =>
      processOf(name).pid === null
        ? say`backend ${pid} on the ${nameOf(connection.side)}, from ${host}`
        : describeProcess(processOf(name)),
    );
    throw refusal(
      "other-runner",
      say`Another rcdml is working on this migration: ${joined(who, "; ")}.`,
      `Let it finish, or stop it, then run the same command again.`,
    );
  }
}

/** It fails if anyone is waiting for the lock, too. */
export function tryLockRunner(connection: Connection): Promise<boolean> {
  return connection.value<boolean>(`select pg_try_advisory_lock(${LOCK.runner})`);
}

/** Tells other runners that this connection is worth waiting for. */
export async function becomeFollower(connection: Connection): Promise<void> {
  await connection.run(
    "select set_config('application_name', replace(current_setting('application_name'), ' main ', ' follower '), false)",
  );
}

export async function unlockRunner(connection: Connection): Promise<void> {
  await connection.run(`select pg_advisory_unlock(${LOCK.runner})`);
}

/** A rehearsal holds its lock on the source from before it makes anything until it has removed it all. */
export function isRehearsing(source: Connection): Promise<boolean> {
  return source.value<boolean>(`
    select exists (
      select from pg_locks join pg_database on pg_database.oid = database
      where locktype = 'advisory' and granted and (classid, objid) = (${LOCK.rehearsal}) and datname = current_database()
    )`);
}

/** Two addresses can spell one database in many ways, but an advisory lock is only ever seen in its own database. */
export async function isOneDatabase(first: Connection, second: Connection): Promise<boolean> {
  const key = `${LOCK_SPACE}, ${randomInt(2 ** 20, 2 ** 31)}`;
  await first.run(`select pg_advisory_lock(${key})`);
  const different = await second.value<boolean>(`select pg_try_advisory_xact_lock(${key})`);
  await first.run(`select pg_advisory_unlock(${key})`);
  return !different;
}

export async function requireTwoDatabases({ source, target }: Sides): Promise<void> {
  if (await isOneDatabase(source, target)) {
    throw refusal(
      "same-database",
      say`The ${SOURCE} and the ${TARGET} are the same database.`,
      say`Give the new database as the ${TARGET}.`,
    );
  }
}
