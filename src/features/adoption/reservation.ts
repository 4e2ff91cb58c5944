import { checksum } from "../../catalog/objects.js";
import type { SourceTables } from "../../catalog/source.js";
import { readArchive } from "../../copy/definitions/archive.js";
import { type DefinitionTask, definitionTasks } from "../../copy/definitions/definitions.js";
import { RESERVATION } from "../../freeze/source-schema.js";
import type { Connection } from "../../postgres/connect/connection.js";
import { withoutDefaults } from "../../postgres/sql/default-privileges.js";
import { literal } from "../../postgres/sql/identifiers.js";
import { loadParser } from "../../postgres/sql/syntax.js";
import type { Table } from "../../state/tables.js";

/**
 * How the source stood when it was reserved. It is the body of a function, which a dump takes in its snapshot and cannot leave out
 * as it can a comment. So a copy that has it has every commit before its position.
 */
export interface Reservation {
  /** Tells it from any other. */
  token: string;
  /** By each table's oid. */
  tables: Record<number, string>;
  /** Where the definitions are cloned: a checksum of each statement of a dump, by its key. */
  statements: Record<string, string>;
}

/** It stays the same for as long as the slot tells every change to the table's values. A new file alone is maintenance. */
export function fingerprintOf({ stamp, storage }: Table): string {
  return checksum([stamp, JSON.stringify({ ...storage, file: 0 })]);
}

export function writeReservation(reservation: Reservation): string {
  return withoutDefaults(`
    drop function if exists ${RESERVATION};
    create function ${RESERVATION} returns json language sql as ${literal(`select ${literal(JSON.stringify(reservation))}::json`)};
    revoke all on function ${RESERVATION} from public`);
}

export function readReservation(source: Connection): Promise<Reservation> {
  return source.value<Reservation>(`select ${RESERVATION}`);
}

/** A database's own reservation, or the one that it was copied with. */
export interface Trace {
  token: string;
  /** The same on two servers only if one has the other's catalog, byte for byte. */
  row: string;
  /** The same if one has the other's tables and indexes, as after `pg_upgrade` too. */
  relation: number;
}

/** It runs nothing that the copy holds. */
export async function readTrace(database: Connection): Promise<Trace | undefined> {
  const [trace] = await database.rows<Trace>(`
    select substring(prosrc from '"token":"([^"]*)"') as token, concat(oid, '/', xmin) as row,
           (select oid from pg_class where (relname, relnamespace) = ('deadline', pronamespace)) as relation
    from pg_proc where oid = to_regprocedure('${RESERVATION}')`);
  return trace;
}

/** A dump's statements by their keys, as no plan and no target has changed them. */
export async function outline(
  archive: Buffer,
  database: Connection,
  leftOut: SourceTables["dependents"] = [],
): Promise<Map<string, DefinitionTask>> {
  await loadParser();
  const entries = readArchive(archive, { source: database, target: database });
  const tasks = definitionTasks(entries, { weights: new Map(), leftOut, attachLast: true, self: undefined });
  return new Map(tasks.map((task) => [task.work.key, task]));
}

export function sumStatements(tasks: Map<string, DefinitionTask>): Reservation["statements"] {
  return Object.fromEntries([...tasks].map(([key, { work }]) => [key, checksum([work.sql])]));
}
