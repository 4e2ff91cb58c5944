import type pg from "pg";
import { Outpaced, TableRewritten } from "../../errors.js";
import type { Emit } from "../../events.js";
import { nameOf, say } from "../../words.js";
import type { Connection } from "../connect/connection.js";
import { Patience } from "../connect/patience.js";
import { passes, Setbacks } from "../connect/retry.js";
import type { Server } from "../connect/server.js";
import { hasCode, ServerError, SnapshotGone, SQLSTATE } from "../connect/sqlstate.js";
import type { Statement } from "../driver/script.js";
import { Evicted, LockWatch } from "../locks/lock-watch.js";
import { literal, qualified, type QualifiedName } from "../sql/identifiers.js";
import { hasInlinedIndex, parseIndexExpressions } from "../sql/index-expressions.js";
import type { Lsn } from "./lsn.js";
import { withSlotSnapshot } from "./slots.js";

export interface Snapshot {
  name: string;
  /** The transaction that keeps the snapshot alive. Its queries see the snapshot; closing it lets the snapshot go. */
  holder: Connection;
  /** The only one on which it can be read. */
  server: Server;
}

export interface PositionedSnapshot extends Snapshot {
  position: Lsn;
}

/** Work was paused for so long that its snapshot must go. */
export class SnapshotExpired extends Error {}

export const BEGIN_SNAPSHOT = "begin isolation level repeatable read read only";

/** Begins a transaction that sees what the snapshot does. */
export function importing(name: string): string {
  return `${BEGIN_SNAPSHOT}; set transaction snapshot ${literal(name)}`;
}

export async function takeSnapshot(server: Server): Promise<Snapshot> {
  const holder = await server.connect("snapshot");
  return { holder, server, name: await holder.value<string>(`${BEGIN_SNAPSHOT}; select pg_export_snapshot()`) };
}

/** Lends `use` a snapshot that gives way to the application, and then a new one. `name` is as in `read the schema`. */
export async function withSnapshot<Result>(
  server: Server,
  name: string,
  use: (snapshot: Snapshot) => Promise<Result>,
): Promise<Result> {
  const lend = async (): Promise<Result> => {
    const snapshot = await takeSnapshot(server);
    return use(snapshot).finally(() => snapshot.holder.close());
  };
  for (const patience = new Patience(server, "snapshot"); ;) {
    try {
      return await LockWatch.evicting([server], "snapshot", lend);
    } catch (error) {
      if (!(error instanceof Evicted)) throw error;
      await patience.gaveWay(name, error.eviction);
    }
  }
}

/** A snapshot with an exact log position. Its slot holds WAL, so the snapshot moves on to an ordinary transaction. */
export async function takePositionedSnapshot(server: Server, patience: number): Promise<PositionedSnapshot> {
  const holder = await server.connect("snapshot");
  return withSlotSnapshot(server, patience, async ({ name, position }) => ({
    holder,
    server,
    position,
    name: await holder.value<string>(`${importing(name)}; select pg_export_snapshot()`),
  })).catch((error: unknown) => {
    holder.close();
    throw error;
  });
}

/**
 * Reads a table as a snapshot saw it. A rewrite moves rows even under a snapshot, and a truncate hides them, so the
 * table is locked and its file compared with the one that the snapshot's own `pg_class` still shows. So are its name and
 * its columns', since a query goes by the names of the moment.
 *
 * An index that was built concurrently lacks the rows that only older snapshots see. The build waits for none on a standby, nor for
 * a transaction that imports one while it is already waiting. So a read is void if its table has gained an index, unless it went `byPages`.
 */
export async function inSnapshot<Result>(
  connection: Connection,
  snapshot: string,
  table: QualifiedName & { label: string },
  read: () => Promise<Result>,
  { byPages = false } = {},
): Promise<Result> {
  const name = qualified(table);
  try {
    const [entry] = await connection
      .rows<Entry & { inlines: boolean }>(
        entering(snapshot, table, { more: `, ${hasInlinedIndex("c.oid")} as inlines` }),
      )
      .catch((error: unknown) => {
        if (hasCode(error, SQLSTATE.undefinedTable, SQLSTATE.unknownSchema)) return [];
        if (!hasCode(error, SQLSTATE.invalidParameterValue, SQLSTATE.undefinedObject)) throw error;
        throw new SnapshotGone("snapshot-gone", say`The snapshot on the ${nameOf(connection.name)} is gone.`, "", {
          cause: error,
        });
      });
    if (!entry?.same) throw new TableRewritten(table.label);
    if (entry.inlines) await parseIndexExpressions(connection, `array[${literal(name)}::regclass]`);
    const result = await read();
    if (byPages) await connection.run("rollback").catch(() => undefined);
    else if (hasGainedIndex(entry, await connection.value(leaving(table)))) throw new TableRewritten(table.label);
    return result;
  } catch (error) {
    await connection.run("rollback").catch(() => undefined);
    throw error;
  }
}

/** What the snapshot shows of a table. */
interface Entry {
  same: boolean;
  indexes: number[];
}

function indexesOf(table: QualifiedName): string {
  return `array(select indexrelid from pg_index where indrelid = to_regclass(${literal(qualified(table))}) and indisvalid) as indexes`;
}

function leaving(table: QualifiedName): string {
  return `rollback; select ${indexesOf(table)}`;
}

function hasGainedIndex({ indexes }: Entry, now: number[]): boolean {
  return now.some((oid) => !indexes.includes(oid));
}

function entering(snapshot: string, table: QualifiedName, { settings = "", more = "" }): string {
  return `
    ${importing(snapshot)}; ${settings};
    lock table only ${qualified(table)} in access share mode;
    select relfilenode = coalesce(pg_relation_filenode(oid), 0)
           and (relname, (select nspname from pg_namespace n where n.oid = relnamespace)) = (${literal(table.name)}, ${literal(table.schema)})
           and not exists (
             select from pg_attribute where attrelid = c.oid and attnum > 0 and not attisdropped
               and attname is distinct from (pg_identify_object_as_address(c.tableoid, c.oid, attnum)).object_names[3]::name
           ) as same, ${indexesOf(table)} ${more}
    from pg_class c where oid = ${literal(qualified(table))}::regclass`;
}

/**
 * The same for a small table, with no wait between the steps, so that many share a round trip. Returns the results of
 * `read`, or undefined if anything was amiss: `inSnapshot` then waits, or tells what.
 */
export async function glanceInSnapshot(
  connection: Connection,
  snapshot: string,
  table: QualifiedName,
  read: Statement,
): Promise<pg.QueryResult[] | undefined> {
  const [[entered, results] = [], indexes] = await Promise.all([
    connection
      .script([{ sql: entering(snapshot, table, { settings: "set local lock_timeout = '20ms'" }) }, read])
      .catch((error: unknown) => {
        if (error instanceof ServerError) return undefined;
        throw error;
      }),
    connection.value<number[]>(leaving(table)),
  ]);
  const entry = entered?.at(-1)?.rows[0] as Entry | undefined;
  return entry?.same && !hasGainedIndex(entry, indexes) ? results : undefined;
}

/** A rewrite, such as `VACUUM FULL`, spoils a snapshot for that table. The answer is a newer snapshot, until the work has not advanced for `patience` milliseconds. */
export async function despiteRewrites<Result>(
  { emit, patience, hasAdvanced }: { emit: Emit; patience: number; hasAdvanced?: () => Promise<boolean> },
  attempt: () => Promise<Result>,
): Promise<Result> {
  for (const setbacks = new Setbacks("rewrite", patience); ;) {
    try {
      return await attempt();
    } catch (error) {
      if (!passes.rewrite(error)) throw error;
      if (await hasAdvanced?.()) setbacks.forget();
      if (!setbacks.bear())
        throw new Outpaced(
          "outpaced",
          `${error.label} is truncated or rewritten faster than it can be read.`,
          "Stop whatever does that, then run the same command again.",
        );
      if (setbacks.areFew)
        emit({
          type: "note",
          code: "new-snapshot",
          message: `${error.label} changed under the snapshot. Taking a new one.`,
        });
    }
  }
}
