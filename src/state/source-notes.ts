import type { Connection } from "../postgres/connect/connection.js";
import { LOCK } from "../postgres/locks/advisory.js";
import { atHome, HOME } from "../postgres/sql/home.js";
import { literal } from "../postgres/sql/identifiers.js";
import { requireOnlooker } from "./onlookers.js";
import type { Selection } from "./record.js";
import { FORMAT, requireKnownFormat } from "./schema.js";

/** `pg_class.relreplident`, with the index's name for `i`. */
export interface ReplicaIdentity {
  kind: "d" | "n" | "f" | "i";
  index: string | null;
}

export interface AlteredIdentity {
  oid: number;
  original: ReplicaIdentity;
  replacement: ReplicaIdentity;
}

/**
 * What the source itself knows of the migration: enough to undo it with the target gone. It is the comment on the schema
 * `rcdml`, and not a table, because a `FOR ALL TABLES` publication would send a table to subscribers that lack it.
 */
export interface SourceNotes {
  id: string;
  /** Of the slot and the publication. */
  name: string;
  identities: AlteredIdentity[];
  /** For `purge`, which may come after `cleanup`. Before format 3 they did not have it. */
  tables?: Selection["tables"];
  tenant?: Selection["tenant"];
  /** Only in a rollback, where these notes are on the target: the identity of the old source. */
  backTo?: string;
  /** With `switch.hosts`: once it is sealed, we make this database show as read-only. */
  hosts?: true;
  /** The tenant's old rows here are partly deleted. */
  deleting?: true | undefined;
  /** Its removal has begun. */
  ending?: true;
  /** Until the next cutover: one that failed, perhaps with no command there to say so. */
  failedHook?: "after-lift" | undefined;
  /** Only in a rehearsal: the name of its scratch database. */
  scratch?: string;
  /** The last command ended on one. */
  fullDisk?: FullDisk | undefined;
  /** With `databases`. */
  group?: Group | undefined;
  /** From `reserve` until a copy is adopted. */
  reserved?: Reserved | undefined;
}

/**
 * Databases that are sealed as one. The leader's seal decides, and makes the cell: a physical slot that keeps no WAL, which every
 * database's guard sees at once, under any snapshot. It stays until all the others are sealed too.
 */
export interface Group {
  leader: string;
  cell: string;
}

export interface Reserved {
  selection: Selection;
  /** Where the source was reached, and when its server had been started. */
  address: string;
  started: string;
  /** Once `reserve` has finished: the slot has every change from here on. */
  position?: string | undefined;
}

export interface FullDisk {
  /** As the operator names them, in a rollback too. */
  whose: "source" | "target" | "host";
  at: string;
}

/**
 * With a table's oid, the name of a domain whose comment is that table's `AlteredIdentity`. The event trigger makes one for
 * each table: if it wrote to the notes themselves, one deploy would have to wait for another, and could deadlock.
 */
export const IDENTITY_NOTE = "identity_";
export const IDENTITY_NOTES = `pg_type where typnamespace = to_regnamespace('${HOME}') and typtype = 'd' and starts_with(typname, '${IDENTITY_NOTE}')`;

/** Adds those that the event trigger has altered. */
export async function withTriggersIdentities(
  source: Connection,
  noted: AlteredIdentity[],
  home = source.home,
): Promise<AlteredIdentity[]> {
  const later = await source.values<AlteredIdentity>(
    atHome(`select obj_description(oid, 'pg_type')::json from ${IDENTITY_NOTES}`, home),
  );
  return [...new Map([...noted, ...later].map((altered) => [altered.oid, altered])).values()];
}

export async function readSourceNotes(connection: Connection): Promise<SourceNotes | undefined> {
  const found = await peekNotes(connection);
  if (!found) return undefined;
  if (found.stranger !== null) await requireOnlooker(connection, found.stranger, "notes");
  const { format, ...notes } = found.notes;
  requireKnownFormat(format, connection.side);
  return notes;
}

/** It is the source of a migration, or has been left sealed by one. Any role can tell. */
export async function isMovingAway(connection: Connection): Promise<boolean> {
  const found = await peekNotes(connection);
  return found !== undefined && found.notes.backTo === undefined;
}

export async function isReserved(connection: Connection): Promise<boolean> {
  return (await peekNotes(connection))?.notes.reserved !== undefined;
}

/** If it is a rollback's source: the identity of the database that this leads back to. Any role can tell. */
export async function readBackTo(connection: Connection): Promise<string | undefined> {
  return (await peekNotes(connection))?.notes.backTo;
}

/** `stranger` is their owner, if this role lacks its rights. */
async function peekNotes(
  connection: Connection,
): Promise<{ notes: SourceNotes & { format: number }; stranger: string | null } | undefined> {
  const [schema] = await connection.rows<{ comment: string | null; stranger: string | null }>(`
    select obj_description(oid, 'pg_namespace') as comment,
           case when not pg_has_role(nspowner, 'usage') then nspowner::regrole::text end as stranger
    from pg_namespace where nspname = '${HOME}'`);
  const notes = schema && parseNotes(schema.comment);
  return notes && { notes, stranger: schema.stranger };
}

export function parseNotes(comment: string | null): (SourceNotes & { format: number }) | undefined {
  return comment?.startsWith('{"format":') ? (JSON.parse(comment) as SourceNotes & { format: number }) : undefined;
}

export function writeSourceNotes(notes: SourceNotes): string {
  return `comment on schema ${HOME} is ${literal(JSON.stringify({ format: FORMAT, ...notes }))}`;
}

/** Changes the notes as they stand now, since any running command may have added to them. Undefined if there are none. */
export function amendSourceNotes(
  source: Connection,
  change: (notes: SourceNotes) => SourceNotes,
): Promise<SourceNotes | undefined> {
  return source.transaction(async () => {
    const found = await readSourceNotes(source);
    const notes = found && change(found);
    if (notes) await source.run(writeSourceNotes(notes));
    return notes;
  }, `begin; select pg_advisory_xact_lock(${LOCK.notes})`);
}

/** Tells this database from any other, but for a copy of its server's files. */
export async function databaseIdentity(connection: Connection): Promise<string> {
  const allowed = await connection.value<boolean>("select has_function_privilege('pg_control_system()', 'execute')");
  const system = allowed ? "(select system_identifier from pg_control_system())" : "0";
  return connection.value<string>(
    `select concat(${system}, '/', oid) from pg_database where datname = current_database()`,
  );
}
