import { identityClause } from "../catalog/identity.js";
import { readCatalogTables } from "../catalog/relations.js";
import { dropPublication } from "../changes/publication.js";
import { removeGuards } from "../cutover/guard.js";
import { dropSourceSchema } from "../cutover/source-schema.js";
import type { Command } from "../phases/migration.js";
import type { Connection } from "../postgres/connection.js";
import { qualified } from "../postgres/identifiers.js";
import { alterPolitely } from "../postgres/locks.js";
import { dropSlot } from "../postgres/slots.js";
import { DROP_STATE } from "../state/schema.js";
import type { SourceNotes } from "../state/source-notes.js";

/** Undoes what `replicate` did to the source. The slot goes first, since it is what can fill a disk. */
export async function stopReplication({ emit, plan }: Command, source: Connection, notes: SourceNotes): Promise<void> {
  emit({ type: "step", step: "remove.slot" });
  await dropSlot(source, notes.name);
  await dropPublication(source, notes.name);

  emit({ type: "step", step: "remove.tables" });
  const tables = new Map((await readCatalogTables(source)).map((table) => [table.oid, table]));
  for (const { oid, original, replacement } of notes.identities) {
    const table = tables.get(oid);
    // One that the operator has set since is theirs.
    if (table?.identity.kind !== replacement.kind) continue;
    const index = table.indexes.some(({ name }) => name === original.index) ? original.index : null;
    await alterPolitely(
      source,
      table,
      `alter table only ${qualified(table)} ${identityClause({ ...original, index })}`,
      plan.wait.transactions,
    );
  }
}

/** Takes the guards, and the schema that they rely on, off the source. */
export async function removeSourceSchema({ plan }: Command, source: Connection): Promise<void> {
  await removeGuards(source, plan.wait.transactions);
  await dropSourceSchema(source);
}

export async function removeState({ emit }: Command, target: Connection): Promise<void> {
  emit({ type: "step", step: "remove.state" });
  await target.run(DROP_STATE);
}
