import { setTimeout as sleep } from "node:timers/promises";
import { Busy } from "../../errors.js";
import { say, SOURCE } from "../../words.js";
import type { Connection } from "../connect/connection.js";
import { passes, Setbacks } from "../connect/retry.js";
import { hasCode, SQLSTATE } from "../connect/sqlstate.js";
import { qualified, type QualifiedName } from "../sql/identifiers.js";
import { batchSize, inBatchesOf } from "./lock-table.js";

/** The longest that the application queues behind a request of ours. The rest of its 100 ms is for our statement. */
export const QUEUE_LIMIT = "80ms";

/** For a request that is followed at once by others. */
export const BRIEF_WAIT = "5ms";

export interface Activity {
  pid: number | null;
  /** The application's name, or a prepared transaction's id. */
  name: string;
  seconds: number;
}

export function describeActivity({ pid, name, seconds }: Activity): string {
  return pid === null
    ? `prepared transaction '${name}', ${seconds} s old`
    : `pid ${pid}${name && `, ${name}`}, open for ${seconds} s`;
}

/** SQL for the columns of an `Activity`, and the joins that give them, for a `pg_locks` row called `held`. */
export const LOCK_HOLDER = {
  columns: `held.pid, coalesce(prepared.gid, activity.application_name, '') as name,
            coalesce(extract(epoch from clock_timestamp() - coalesce(prepared.prepared, activity.xact_start)), 0)::int as seconds`,
  joins: `left join pg_stat_activity activity on activity.pid = held.pid
          left join lateral (
            select gid, prepared from pg_prepared_xacts join pg_locks own on own.transactionid = transaction
            where held.pid is null and own.pid is null and own.virtualtransaction = held.virtualtransaction
          ) prepared on true`,
};

/**
 * Alters a table that the application is using. A lock that we wait for makes every later statement wait too, so each
 * try gives up quickly, and the application runs freely between tries.
 *
 * `sql` must ask for its strongest lock first. Were we to wait for it while holding a weaker one, a transaction that has
 * used the table and then truncates it would get "deadlock detected" at once.
 */
export async function alterPolitely(
  connection: Connection,
  table: QualifiedName & { oid: number; label: string },
  sql: string,
  patience: number,
): Promise<void> {
  const setbacks = new Setbacks("tableLock", patience);
  const alter = (): Promise<boolean> => runUnlessBusy(connection, sql, QUEUE_LIMIT);
  while (!(await alter())) {
    // Autovacuum gives way to whoever has waited for deadlock_timeout. This lock blocks no reads or writes meanwhile.
    const displaced =
      (await isAutovacuumed(connection, table.oid)) &&
      (await runUnlessBusy(connection, `lock table only ${qualified(table)} in share update exclusive mode`, "2s"));
    if (displaced && (await alter())) return;
    if (!setbacks.bear()) throw await busyRefusal(connection, table);
    await sleep(setbacks.pause);
  }
}

/** Each in a transaction of its own, and many to a round trip. A table that is busy is then tried alone. */
export async function alterEach(
  connection: Connection,
  changes: { table: QualifiedName & { oid: number; label: string }; sql: string }[],
  patience: number,
): Promise<void> {
  for (const batch of inBatchesOf(50, changes)) {
    const done = await Promise.all(batch.map(({ sql }) => runUnlessBusy(connection, sql, BRIEF_WAIT)));
    for (const { table, sql } of batch.filter((_, index) => !done[index]))
      await alterPolitely(connection, table, sql, patience);
  }
}

/**
 * Runs statements as one transaction, unless one of them waits too long for a lock. A commit keeps its locks while it waits
 * for the disk and for a synchronous standby, so this one waits for neither. The next ordinary commit makes it last.
 */
export async function runUnlessBusy(connection: Connection, sql: string, limit: string): Promise<boolean> {
  try {
    await connection.run(`set local synchronous_commit = off; set local lock_timeout = '${limit}'; ${sql}`);
    return true;
  } catch (error) {
    if (hasCode(error, SQLSTATE.lockNotAvailable, SQLSTATE.deadlock)) return false;
    throw error;
  }
}

/** A plain role cannot see what kind another backend is, but it can see that one has no user. */
function isAutovacuumed(connection: Connection, table: number): Promise<boolean> {
  return connection.value<boolean>(
    `select exists (
       select from pg_stat_activity vacuum
       where datname = current_database() and usesysid is null
         and exists (select from pg_locks where pid = vacuum.pid and relation = $1 and granted)
     )`,
    [table],
  );
}

/**
 * Runs a query that locks one sequence for each item, in batches that take a few milliseconds each, and returns all
 * their rows. A batch that meets a locked sequence lets go of the others, and is tried again.
 */
export async function overSequences<Item, Row>(
  connection: Connection,
  items: Item[],
  query: (batch: Item[]) => string,
  patience: number,
): Promise<Row[]> {
  const setbacks = new Setbacks("sequenceLock", patience);
  const run = async (batch: Item[]): Promise<Row[]> => {
    for (;;) {
      try {
        return await connection.rows<Row>(`set local lock_timeout = '20ms'; ${query(batch)}`);
      } catch (error) {
        if (!passes.lock(error)) throw error;
        if (!setbacks.bear()) await refuseLockedSequence(connection);
        await sleep(setbacks.pause);
      }
    }
  };
  const batches = inBatchesOf(await batchSize(connection, { most: 500, locks: 1 }), items);
  return (await Promise.all(batches.map(run))).flat();
}

async function refuseLockedSequence(connection: Connection): Promise<void> {
  const [sequence] = await connection.rows<{ oid: number; label: string }>(`
    select c.oid, c.oid::regclass::text as label from pg_locks join pg_class c on c.oid = relation
    where relkind = 'S' and relpersistence <> 't' and mode in ('ShareRowExclusiveLock', 'AccessExclusiveLock')
      and database = (select oid from pg_database where datname = current_database())
    limit 1`);
  if (sequence) throw await busyRefusal(connection, sequence);
}

async function busyRefusal(connection: Connection, table: { oid: number; label: string }): Promise<Busy> {
  const holders = await connection.rows<Activity>(
    `select distinct ${LOCK_HOLDER.columns}
     from pg_locks held ${LOCK_HOLDER.joins}
     where held.relation = $1 and held.granted
       and held.database = (select oid from pg_database where datname = current_database())
     order by seconds desc limit 3`,
    [table.oid],
  );
  return new Busy(
    "busy",
    `Cannot lock ${table.label} without making the application wait: it is held by ` +
      `${holders.map(describeActivity).join("; ") || "one transaction after another"}.`,
    say`The ${SOURCE} is taking writes. End that transaction, or raise wait.transactions, then run the same command again.`,
  );
}
