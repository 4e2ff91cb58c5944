import type { Connection } from "../postgres/connect/connection.js";
import { identifier, literal } from "../postgres/sql/identifiers.js";
import { readResidents } from "./homes.js";
import { requireKnownFormat } from "./schema.js";
import { type AlteredIdentity, type SourceNotes, withTriggersIdentities } from "./source-notes.js";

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

export async function readStreamNotes(source: Connection): Promise<StreamNotes[]> {
  return (await source.values<string | null>("select obj_description(oid, 'pg_publication') from pg_publication"))
    .filter((comment): comment is string => /^\{"format":\d+,"stream":/.test(comment ?? ""))
    .map((comment) => {
      const notes = JSON.parse(comment) as StreamNotes & { format: number };
      requireKnownFormat(notes.format, source.side);
      return notes;
    });
}

/** Each migration's slot, and the identities that it has altered. Unlike its state, any role may read this much. */
export async function readMigrationTraces(source: Connection): Promise<Pick<SourceNotes, "name" | "identities">[]> {
  const traces = (await readResidents(source)).map(async ({ notes, home }) =>
    notes ? [{ ...notes, identities: await withTriggersIdentities(source, notes.identities, home) }] : [],
  );
  return (await Promise.all(traces)).flat();
}
