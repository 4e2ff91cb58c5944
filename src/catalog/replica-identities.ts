import type { Connection } from "../postgres/connect/connection.js";
import { alterEach } from "../postgres/locks/locks.js";
import { qualified } from "../postgres/sql/identifiers.js";
import { readResidents } from "../state/homes.js";
import type { AlteredIdentity, ReplicaIdentity } from "../state/source-notes.js";
import { readStreamNotes } from "../state/stream-notes.js";
import { oidsOf } from "../state/tables.js";
import { identityClause, neededIdentity } from "./identity.js";
import { type CatalogTable, readCatalogTables } from "./relations.js";

/** Adds to `known` the identities that these tables are about to get. Note it first, so that a kill loses nothing. */
export function withNeededIdentities(known: AlteredIdentity[], tables: CatalogTable[]): AlteredIdentity[] {
  const byOid = new Map(known.map((altered) => [altered.oid, altered]));
  for (const table of tables) {
    const replacement = neededIdentity(table);
    if (!replacement) continue;
    const earlier = byOid.get(table.oid);
    const original = earlier?.replacement.kind === table.identity.kind ? earlier.original : table.identity;
    byOid.set(table.oid, { oid: table.oid, original, replacement });
  }
  return [...byOid.values()];
}

/** Before a table is published: with no identity, its updates would then fail. */
export async function giveIdentities(source: Connection, tables: CatalogTable[], patience: number): Promise<void> {
  const changes = tables.flatMap((table) => {
    const replacement = neededIdentity(table);
    return replacement ? [setting(table, replacement)] : [];
  });
  await alterEach(source, changes, patience);
}

/** One that a stream relies on, other than `leaving`, or another tenant's move, is left for that to put back. */
export async function restoreIdentities(
  source: Connection,
  identities: AlteredIdentity[],
  patience: number,
  leaving?: string,
): Promise<void> {
  const streams = (await readStreamNotes(source)).filter(({ stream }) => stream !== leaving);
  const published = await source.values<number>(
    "select prrelid from pg_publication_rel join pg_publication p on p.oid = prpubid where pubname = any ($1)",
    [(await readResidents(source)).flatMap(({ notes }) => (notes?.tenant ? notes.name : []))],
  );
  const inUse = new Set([...streams.flatMap((notes) => oidsOf(notes.identities)), ...published]);
  const unused = identities.filter(({ oid }) => !inUse.has(oid));
  await alterEach(source, restoringIdentities(unused, await readCatalogTables(source)), patience);
}

/** The statements that give these tables their own identities back. */
export function restoringIdentities(
  identities: AlteredIdentity[],
  tables: CatalogTable[],
): { table: CatalogTable; sql: string }[] {
  const byOid = new Map(tables.map((table) => [table.oid, table]));
  return identities.flatMap(({ oid, original, replacement }) => {
    const table = byOid.get(oid);
    // One that the operator has set since is theirs.
    if (table?.identity.kind !== replacement.kind) return [];
    const index = table.indexes.some(({ name }) => name === original.index) ? original.index : null;
    return [setting(table, { ...original, index })];
  });
}

function setting(table: CatalogTable, to: ReplicaIdentity): { table: CatalogTable; sql: string } {
  return { table, sql: `alter table only ${qualified(table)} ${identityClause(to)}` };
}
