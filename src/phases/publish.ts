import { identityClause, neededIdentity } from "../catalog/identity.js";
import type { Chosen } from "../catalog/selection.js";
import { addToPublication, createPublication } from "../changes/publication.js";
import { qualified } from "../postgres/identifiers.js";
import { alterPolitely } from "../postgres/locks.js";
import { type SourceNotes, writeSourceNotes } from "../state/source-notes.js";
import type { Migration } from "./migration.js";

export function isPublished({ tables }: Chosen): boolean {
  return tables.every((table) => !table.logged || (table.membership !== null && !neededIdentity(table)));
}

/** Publishes the chosen tables that are not yet. A table with no identity gets one first, or its updates would fail. */
export async function publishTables(migration: Migration, { tables }: Chosen): Promise<void> {
  const { source, record, plan } = migration;
  const notes = migration.notes as SourceNotes;
  const lacking = tables.flatMap((table) => {
    const replacement = neededIdentity(table);
    return replacement ? [{ table, replacement }] : [];
  });

  if (lacking.length > 0) {
    // Noted before it is done, so that `abort` knows of it wherever we are killed.
    const known = new Map(notes.identities.map((altered) => [altered.oid, altered]));
    for (const { table, replacement } of lacking) {
      const earlier = known.get(table.oid);
      const original = earlier?.replacement.kind === table.identity.kind ? earlier.original : table.identity;
      known.set(table.oid, { oid: table.oid, original, replacement });
    }
    notes.identities = [...known.values()];
    await source.run(writeSourceNotes(notes));
  }
  for (const { table, replacement } of lacking) {
    await alterPolitely(
      source,
      table,
      `alter table only ${qualified(table)} ${identityClause(replacement)}`,
      plan.wait.transactions,
    );
  }

  await createPublication(source, record.name, migration.servers.source.version);
  const unpublished = tables.filter(({ logged, membership }) => logged && membership === null);
  await addToPublication(source, record.name, unpublished, {
    slotExists: migration.hasFinished("replicate"),
    patience: plan.wait.transactions,
  });
}
