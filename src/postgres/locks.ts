import { setTimeout as sleep } from "node:timers/promises";
import { Refusal } from "../errors.js";
import type { Connection } from "./connection.js";
import { qualified, type QualifiedName } from "./identifiers.js";
import { hasCode, SQLSTATE } from "./sqlstate.js";

/** The longest that the application queues behind one of our locks. */
const QUEUE_LIMIT = "100ms";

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
 */
export async function alterPolitely(
  connection: Connection,
  table: QualifiedName & { oid: number; label: string },
  sql: string,
  patience: number,
): Promise<void> {
  const giveUpAt = Date.now() + patience;
  for (let pause = 100; ; pause = Math.min(pause * 2, 1000)) {
    try {
      // The first lock blocks no reads or writes. Waiting for it past deadlock_timeout makes autovacuum give way.
      await connection.run(`
        set local synchronous_commit = off;
        set local lock_timeout = '2s';
        lock table only ${qualified(table)} in share update exclusive mode;
        set local lock_timeout = '${QUEUE_LIMIT}';
        ${sql}`);
      return;
    } catch (error) {
      if (!hasCode(error, SQLSTATE.lockNotAvailable, SQLSTATE.deadlock)) throw error;
      if (Date.now() >= giveUpAt) throw await busyRefusal(connection, table);
      await sleep(pause);
    }
  }
}

async function busyRefusal(connection: Connection, table: { oid: number; label: string }): Promise<Refusal> {
  const holders = await connection.rows<Activity>(
    `select distinct ${LOCK_HOLDER.columns}
     from pg_locks held ${LOCK_HOLDER.joins}
     where held.relation = $1 and held.granted
       and held.database = (select oid from pg_database where datname = current_database())
     order by seconds desc limit 3`,
    [table.oid],
  );
  return new Refusal(
    `Cannot lock ${table.label} without making the application wait: it is held by ` +
      `${holders.map(describeActivity).join("; ") || "one transaction after another"}.\n` +
      `The source is taking writes. End that transaction, or raise wait.transactions, then run the same command again.`,
  );
}
