import { nameOf, say, type Text } from "../../words.js";
import type { Connection } from "../connect/connection.js";

/** All of a server's sessions share one table of locks. When it is full, any of them gets "out of shared memory". */
export interface LockTable {
  /** How many locks it is sure to hold. */
  size: number;
  /** It has `max_locks_per_transaction` locks for each of these. */
  processes: number;
}

const tables = new WeakMap<Connection, LockTable>();

/** Only a restart changes it, so each connection asks once. */
async function readLockTable(connection: Connection): Promise<LockTable> {
  const table =
    tables.get(connection) ??
    (await connection.row<LockTable>(`
      select processes, processes * current_setting('max_locks_per_transaction')::int8 as size
      from (
        select sum(current_setting(name)::int) as processes
        from unnest('{max_connections, max_prepared_transactions, max_worker_processes, max_wal_senders, autovacuum_max_workers}'::text[]) name
      ) server`));
  tables.set(connection, table);
  return table;
}

/** How many locks our transactions may hold together. The other half of the table is left to everyone else. */
export async function lockAllowance(connection: Connection): Promise<number> {
  return Math.floor((await readLockTable(connection)).size / 2);
}

/** How many items go in one transaction, if each takes about `locks` and `sharers` such transactions run at once. */
export async function batchSize(
  connection: Connection,
  { most, locks, sharers = 1 }: { most: number; locks: number; sharers?: number },
): Promise<number> {
  return Math.max(1, Math.min(most, Math.floor((await lockAllowance(connection)) / locks / sharers)));
}

export function inBatchesOf<Item>(size: number, items: Item[]): Item[][] {
  return Array.from({ length: Math.ceil(items.length / size) }, (_, index) =>
    items.slice(index * size, (index + 1) * size),
  );
}

/** Cuts items, in their order, into batches that stay within the allowance. One that exceeds it goes alone. */
export function inBatchesWithin<Item>(allowance: number, items: Item[], locksOf: (item: Item) => number): Item[][] {
  const batches: Item[][] = [];
  let held = Infinity;
  for (const item of items) {
    const locks = locksOf(item);
    if (held + locks > allowance) {
      batches.push([]);
      held = 0;
    }
    batches.at(-1)?.push(item);
    held += locks;
  }
  return batches;
}

/**
 * For each table, the locks that writing or emptying it can take: its own, its indexes', two for out-of-line values, and
 * the same for each partition. `pg_partition_tree` would itself lock them all.
 */
export async function countLocks(connection: Connection, oids: number[]): Promise<(oid: number) => number> {
  const counts = await connection.rows<{ oid: number; locks: number }>(
    `with recursive family (top, member) as (
       select oid, oid from pg_class where oid = any ($1)
       union all
       select top, inhrelid from family join pg_inherits on inhparent = member join pg_class c on c.oid = inhrelid where relispartition
     )
     select top as oid, sum(1 + (select count(*) from pg_index where indrelid = member) + 2 * (reltoastrelid <> 0)::int)::int8 as locks
     from family join pg_class c on c.oid = member group by top`,
    [oids],
  );
  const byOid = new Map(counts.map(({ oid, locks }) => [oid, locks]));
  return (oid) => byOid.get(oid) ?? 1;
}

/** Cuts items that each write one table into batches that one transaction can lock. */
export async function inBatchesOfTables<Item>(
  connection: Connection,
  items: Item[],
  tableOf: (item: Item) => number,
  locksBesides = 0,
): Promise<Item[][]> {
  if (items.length < 2) return inBatchesOf(1, items);
  const locksOf = await countLocks(connection, items.map(tableOf));
  return inBatchesWithin(await lockAllowance(connection), items, (item) => locksOf(tableOf(item)) + locksBesides);
}

export interface Shortage {
  /** The locks do not fit. Otherwise they do, but take more than our allowance. */
  certain: boolean;
  problem: Text;
  fix: Text;
}

/** The arithmetic for work that cannot be cut into batches. It is named as in `Reading the schema`. */
export async function findShortage(connection: Connection, work: Text, locks: number): Promise<Shortage | undefined> {
  if (locks <= (await lockAllowance(connection))) return undefined;
  const { size, processes } = await readLockTable(connection);
  const figure = (count: number): string => count.toLocaleString("en-US");
  return {
    // The other sessions need some too.
    certain: locks > 0.9 * size,
    problem: say`${work} takes about ${figure(locks)} locks in one transaction, and the ${nameOf(connection.side)} has room for ${figure(size)} in all its sessions together. When they run out, any session can fail with "out of shared memory".`,
    fix: say`Set max_locks_per_transaction = ${Math.ceil((2 * locks) / processes)} on the ${nameOf(connection.side)}, first on its standbys, and restart it.`,
  };
}

/** Runs reads inside an open transaction, and lets go of the locks that they took. */
export async function releasingLocks<Result>(connection: Connection, read: () => Promise<Result>): Promise<Result> {
  await connection.run("savepoint reading");
  const result = await read();
  await connection.run("rollback to reading; release reading");
  return result;
}

/** Dropping a table also locks its row type, that type's array, and a default or a constraint or so. */
export const LOCKS_BESIDE_DROPPED_TABLE = 4;
