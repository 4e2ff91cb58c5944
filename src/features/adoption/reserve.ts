import { randomUUID } from "node:crypto";
import { chooseTables, readSourceCatalog } from "../../catalog/source.js";
import { TableRewritten } from "../../errors.js";
import { createSourceSchema } from "../../freeze/source-schema.js";
import { admits } from "../../lifecycle/rules.js";
import type { Migration } from "../../migration/migration.js";
import { findLostReservation, isReservedServer, sightOf } from "../../migration/opening/reserved.js";
import { isPublished, publishTables } from "../../migration/syncing/capture.js";
import { requireWholeTables } from "../../plan/combinations.js";
import { describeAddress } from "../../postgres/connect/address.js";
import { releasingLocks } from "../../postgres/locks/lock-table.js";
import { dumpSchema, majorOf } from "../../postgres/programs/pg-dump.js";
import { formatLsn } from "../../postgres/wal/lsn.js";
import { createSlot, dropSlot } from "../../postgres/wal/slots.js";
import { despiteRewrites, takePositionedSnapshot } from "../../postgres/wal/snapshot.js";
import { preflightSource } from "../../preflight/preflight.js";
import { asEvent, requireNoBlockers } from "../../report/finding.js";
import { amendSourceNotes, type Reserved } from "../../state/source-notes.js";
import { checkPlan } from "./check.js";
import { fingerprintOf, outline, sumStatements, writeReservation } from "./reservation.js";

/** Replicate, as far as it concerns the source. The changes wait in the slot. */
export async function reserve(migration: Migration): Promise<void> {
  const { source, servers, plan, emit, command, notes } = migration;
  admits("reserve", migration.stage);
  if (notes?.reserved && !isReservedServer(notes.reserved, servers.source)) {
    await command.confirm(
      `The source was reserved at ${notes.reserved.address}. Is ${describeAddress(servers.source.address)} now the database that the application writes to, and not a copy of it?`,
    );
    await amend(migration, sightOf(servers.source));
  }
  const lost = await findLostReservation(migration);
  if (notes?.reserved?.position && !lost) return;
  if (lost) emit({ type: "warning", code: "slot-lost", message: lost.problem });

  const id = notes?.id ?? randomUUID();
  const began = performance.now();
  emit({ type: "began", part: "replicate", migration: notes?.id });
  requireWholeTables(plan, "reserve");
  migration.step("replicate.check");
  const { name, selection } = migration.scope;
  const started = notes !== undefined;
  const findings = [...checkPlan(plan), ...(await preflightSource(migration, plan, migration.scope, { started }))];
  requireNoBlockers(findings);
  findings.forEach((finding) => emit(asEvent(finding)));

  migration.step("replicate.notes");
  const reserved = { selection, ...sightOf(servers.source) };
  if (notes) await amend(migration, { position: undefined });
  else
    await createSourceSchema(source, {
      id,
      name,
      identities: [],
      tables: selection.tables,
      scratch: command.scratch,
      group: command.peers?.group,
      reserved,
    });
  await migration.load();
  await despiteRewrites({ emit, patience: plan.wait.transactions }, async () => {
    migration.step("replicate.publish");
    await publishTables(migration, await chooseTables(source, migration.scope));
    migration.step("replicate.slot");
    await dropSlot(source, name);
    const failover = command.scratch === undefined;
    await createSlot(servers.source, name, selection.plugin, plan.wait.transactions, { failover });
    migration.step("reserve.record");
    await record(migration);
  });
  emit({ type: "ended", part: "replicate", migration: id, milliseconds: Math.round(performance.now() - began) });
}

async function record(migration: Migration): Promise<void> {
  const { source, servers, scope, plan } = migration;
  const { holder, name, position } = await takePositionedSnapshot(servers.source, plan.wait.transactions);
  try {
    const catalog = await releasingLocks(holder, () => readSourceCatalog(holder, scope));
    if (!isPublished(catalog.chosen)) throw new TableRewritten("The set of tables");
    const request = { snapshot: name, excluded: catalog.chosen.excluded, dumper: majorOf(servers.source) };
    const archive = scope.selection.schema === "clone" && (await dumpSchema(servers.source, request));
    await source.run(
      writeReservation({
        token: randomUUID(),
        tables: Object.fromEntries(catalog.tables.map((table) => [table.oid, fingerprintOf(table)])),
        statements: archive ? sumStatements(await outline(archive, source, catalog.dependents)) : {},
      }),
    );
  } finally {
    holder.close();
  }
  await amend(migration, { position: formatLsn(position) });
}

async function amend(migration: Migration, changes: Partial<Reserved>): Promise<void> {
  await amendSourceNotes(migration.source, (notes) => ({
    ...notes,
    reserved: { ...(notes.reserved as Reserved), ...changes },
  }));
  await migration.load();
}
