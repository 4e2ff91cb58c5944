import type pg from "pg";
import { Outpaced } from "../../errors.js";
import type { Emit } from "../../events.js";
import type { Connection } from "../connect/connection.js";
import type { Server } from "../connect/server.js";
import { hasCode, ServerError, SnapshotGone, SQLSTATE } from "../connect/sqlstate.js";
import type { Statement } from "../driver/script.js";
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

/** A table got a new file or other names after the snapshot was taken, so it cannot be read as the snapshot has it. */
export class TableRewritten extends Error {
  constructor(readonly label: string) {
    super(`${label} was rewritten`);
  }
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

/** A snapshot with an exact log position. Its slot holds WAL, so the snapshot moves on to an ordinary transaction. */
export async function takePositionedSnapshot(server: Server, patience: number): Promise<PositionedSnapshot> {
  const holder = await server.connect("snapshot");
  return withSlotSnapshot(server, patience, async ({ name, position }) => ({
    holder,
    server,
    position,
    name: await holder.value<string>(`${importing(name)}; select pg_export_snapshot()`),
  }));
}

/**
 * Reads a table as a snapshot saw it. A rewrite moves rows even under a snapshot, and a truncate hides them, so the
 * table is locked and its file compared with the one that the snapshot's own `pg_class` still shows. So are its name and
 * its columns', since a query goes by the names of the moment.
 */
export async function inSnapshot<Result>(
  connection: Connection,
  snapshot: string,
  table: QualifiedName & { label: string },
  read: () => Promise<Result>,
): Promise<Result> {
  const name = qualified(table);
  try {
    const sameFile = await connection
      .rows<{ same: boolean; inlines: boolean }>(
        entering(snapshot, table, { more: `, ${hasInlinedIndex("c.oid")} as inlines` }),
      )
      .catch((error: unknown) => {
        if (hasCode(error, SQLSTATE.undefinedTable, SQLSTATE.unknownSchema)) return [];
        if (!hasCode(error, SQLSTATE.invalidParameterValue, SQLSTATE.undefinedObject)) throw error;
        throw new SnapshotGone(`The snapshot on the ${connection.name} is gone.`, { cause: error });
      });
    if (!sameFile[0]?.same) throw new TableRewritten(table.label);
    if (sameFile[0].inlines) await parseIndexExpressions(connection, `array[${literal(name)}::regclass]`);
    return await read();
  } finally {
    await connection.run("rollback").catch(() => undefined);
  }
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
           ) as same ${more}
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
  const [[entry, results] = []] = await Promise.all([
    connection
      .script([{ sql: entering(snapshot, table, { settings: "set local lock_timeout = '20ms'" }) }, read])
      .catch((error: unknown) => {
        if (error instanceof ServerError) return undefined;
        throw error;
      }),
    connection.run("rollback"),
  ]);
  return (entry?.at(-1)?.rows[0] as { same: boolean } | undefined)?.same ? results : undefined;
}

/** A rewrite, such as `VACUUM FULL`, spoils a snapshot for that table. The answer is a newer snapshot, until the work has not advanced for `patience` milliseconds. */
export async function despiteRewrites<Result>(
  { emit, patience, hasAdvanced }: { emit: Emit; patience: number; hasAdvanced?: () => Promise<boolean> },
  attempt: () => Promise<Result>,
): Promise<Result> {
  for (let tries = 1, since = 0; ; tries++) {
    try {
      return await attempt();
    } catch (error) {
      if (!(error instanceof TableRewritten)) throw error;
      if (await hasAdvanced?.()) [tries, since] = [1, 0];
      since ||= Date.now();
      if (tries >= 10 && Date.now() - since >= patience)
        throw new Outpaced(
          `${error.label} is truncated or rewritten faster than it can be read.\nPause whatever does that, then run the same command again.`,
        );
      if (tries < 10) emit({ type: "note", message: `${error.label} changed under the snapshot. Taking a new one.` });
    }
  }
}
