import type { Connection } from "../postgres/connect/connection.js";
import { identifier, literal } from "../postgres/sql/identifiers.js";
import { requireKnownFormat } from "./schema.js";
import { type AlteredIdentity, withTriggersIdentities } from "./source-notes.js";

/** A stream outlasts migrations, so its notes do not follow the format of their state. */
const NOTES_FORMAT = 1;

/** The comment on a publication that `rcdml stream` made. It is how `--drop-slot` knows what to undo. */
export interface StreamNotes {
  /** Of the slot and the publication. */
  stream: string;
  identities: AlteredIdentity[];
}

export function writeStreamNotes(notes: StreamNotes): string {
  return `comment on publication ${identifier(notes.stream)} is ${literal(JSON.stringify({ format: NOTES_FORMAT, ...notes }))}`;
}

export function readStreamNotes(source: Connection): Promise<StreamNotes[]> {
  return readComments(source, `select obj_description(oid, 'pg_publication') from pg_publication`, "stream");
}

/** A migration's slot, and the identities that it has altered. Unlike its state, any role may read this much. */
export async function readMigrationTraces(
  source: Connection,
): Promise<{ name: string; identities: AlteredIdentity[] } | undefined> {
  const sql = `select obj_description(oid, 'pg_namespace') from pg_namespace where nspname = 'rcdml'`;
  const [notes] = await readComments<{ name: string; identities: AlteredIdentity[] }>(source, sql, "id");
  return notes && { ...notes, identities: await withTriggersIdentities(source, notes.identities) };
}

async function readComments<Notes>(source: Connection, sql: string, firstField: string): Promise<Notes[]> {
  const ours = new RegExp(`^\\{"format":\\d+,"${firstField}":`);
  return (await source.values<string | null>(sql))
    .filter((comment): comment is string => ours.test(comment ?? ""))
    .map((comment) => {
      const notes = JSON.parse(comment) as Notes & { format: number };
      requireKnownFormat(notes.format, source.side);
      return notes;
    });
}
