import { createIdentityTrigger } from "../../catalog/identity-trigger.js";
import { neededIdentity } from "../../catalog/identity.js";
import type { CatalogTable } from "../../catalog/relations.js";
import { giveIdentities, withNeededIdentities } from "../../catalog/replica-identities.js";
import type { Chosen } from "../../catalog/selection.js";
import type { SourceTables } from "../../catalog/source.js";
import { addToPublication, createPublication, removeFromPublication } from "../../changes/publication.js";
import { TableRewritten } from "../../errors.js";
import { createSourceSchema } from "../../freeze/source-schema.js";
import type { Connection } from "../../postgres/connect/connection.js";
import { hasCode, SQLSTATE } from "../../postgres/connect/sqlstate.js";
import { withClaims } from "../../postgres/locks/advisory.js";
import type { Lsn } from "../../postgres/wal/lsn.js";
import { createSlot, dropSlot } from "../../postgres/wal/slots.js";
import { checkFilter } from "../../preflight/filter.js";
import { findRivals } from "../../preflight/neighbours.js";
import { checkTables } from "../../preflight/source-tables.js";
import { requireNoBlockers } from "../../report/finding.js";
import { amendSourceNotes } from "../../state/source-notes.js";
import { listedTables } from "../../state/tables.js";
import type { Migration, Using } from "../migration.js";

export function isPublished({ tables }: Chosen): boolean {
  return tables.every((table) => !table.logged || (table.membership !== null && !neededIdentity(table)));
}

function unpublished(tables: CatalogTable[]): CatalogTable[] {
  return tables.filter(({ logged, membership }) => logged && membership === null);
}

/** Publishes the chosen tables that are not yet. A table with no identity gets one first, or its updates would fail. */
export async function publishTables(migration: Migration, chosen: Chosen): Promise<void> {
  const { source } = migration;
  const due = unpublished(chosen.tables);
  // Two migrations that began together have not seen each other in preflight.
  const claim = async (): Promise<void> => {
    requireNoBlockers(await findRivals(source, due, migration.scope.selection.tenant));
    await publish(migration, chosen);
  };
  await (due.length > 0 ? withClaims(source, claim) : publish(migration, chosen)).catch((error: unknown) => {
    // A deploy has dropped or renamed one of them since they were read.
    throw hasCode(error, SQLSTATE.undefinedTable, SQLSTATE.unknownSchema)
      ? new TableRewritten("The set of tables")
      : error;
  });
}

async function publish(migration: Migration, { tables, excluded }: Chosen): Promise<void> {
  const { source, scope, plan } = migration;
  await giveNeededIdentities(migration, source, tables, plan.wait.transactions);
  await createPublication(source, scope.name, migration.servers.source.version);
  if (migration.mayFollowSchema) await createIdentityTrigger(source, scope.name);
  const strays = excluded.filter(({ membership }) => membership !== null);
  await removeFromPublication(source, scope.name, strays, plan.wait.transactions);
  if (strays.length > 0)
    migration.emit({
      type: "warning",
      code: "left-out",
      message: `The plan leaves out ${listedTables(strays)} under that name, so it is no longer moved.`,
    });
  await addToPublication(source, scope.name, unpublished(tables), {
    slotExists: migration.hasFinished("replicate"),
    patience: plan.wait.transactions,
  });
}

export async function giveNeededIdentities(
  migration: Using<"reading">,
  source: Connection,
  tables: CatalogTable[],
  patience: number,
): Promise<void> {
  if (!tables.some(neededIdentity)) return;
  const notes = await amendSourceNotes(source, (found) => ({
    ...found,
    identities: withNeededIdentities(found.identities, tables),
  }));
  if (!notes || notes.ending) return;
  migration.reading.notes = notes;
  await giveIdentities(source, tables, patience);
}

/** Takes in the tables that were made since `replicate`. */
export async function admitTables(migration: Migration, catalog: SourceTables): Promise<void> {
  const { source, servers, record } = migration;
  requireNoBlockers([
    ...(await checkTables(source, catalog.chosen, servers.source.version)),
    ...checkFilter(catalog, record.selection.schema === "clone"),
  ]);
  await publishTables(migration, catalog.chosen);
}

export async function createNotes(
  migration: Using<"source" | "record" | "command" | "notes" | "reading">,
  backTo?: string,
): Promise<void> {
  if (migration.notes) return;
  const { id, name, selection } = migration.record;
  const { scratch, peers } = migration.command;
  const notes = {
    id,
    name,
    identities: [],
    tables: selection.tables,
    tenant: selection.tenant,
    backTo,
    scratch,
    group: peers?.group,
  };
  await createSourceSchema(migration.source, notes);
  migration.reading.notes = notes;
}

/** Until its position is recorded nothing relies on the slot, so one left by a killed run is made again. After that, only `repair` may. */
export async function startSlot(migration: Using<"source" | "servers" | "record" | "plan" | "mark">): Promise<Lsn> {
  const { source, servers, record, plan } = migration;
  await migration.mark();
  await dropSlot(source, record.name);
  return createSlot(servers.source, record.name, record.selection.plugin, plan.wait.transactions, {
    failover: !record.rehearsal,
  });
}
