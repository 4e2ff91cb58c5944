import { randomUUID } from "node:crypto";
import { chooseTables } from "../catalog/source.js";
import { admits } from "../lifecycle/rules.js";
import { check } from "../migration/check.js";
import type { Migration } from "../migration/migration.js";
import { beginWatch } from "../migration/schema/watching.js";
import { createNotes, publishTables, startSlot } from "../migration/syncing/capture.js";
import { describeAddress } from "../postgres/connect/address.js";
import { STAGING } from "../postgres/sql/home.js";
import { lsnLiteral } from "../postgres/wal/lsn.js";
import { despiteRewrites } from "../postgres/wal/snapshot.js";
import { hasOtherTenants } from "../preflight/neighbours.js";
import { asEvent, requireNoBlockers } from "../report/finding.js";
import { createRecord } from "../state/record.js";
import { databaseIdentity } from "../state/source-notes.js";

/** Starts changes flowing into staging, before any row is copied. */
export async function replicate(migration: Migration): Promise<void> {
  if (!admits("replicate", migration.stage)) return;
  const began = migration.begin("replicate");

  migration.step("replicate.check");
  const findings = await check(migration, { cutsOver: false });
  requireNoBlockers(findings);
  findings.forEach((finding) => migration.emit(asEvent(finding)));

  migration.step("replicate.state");
  await createState(migration);
  migration.step("replicate.notes");
  await createNotes(migration);
  migration.step("replicate.publish");
  await despiteRewrites({ emit: migration.emit, patience: migration.plan.wait.transactions }, async () =>
    migration.tenant
      ? migration.tenant.publish()
      : publishTables(migration, await chooseTables(migration.source, migration.record)),
  );
  if (!migration.isClone) await beginWatch(migration, { made: false });
  migration.step("replicate.slot");
  const position = await startSlot(migration);

  migration.step("replicate.record");
  await migration.target.run(`update ${STAGING}.position set lsn = ${lsnLiteral(position)}`);
  await migration.finish("replicate", began);
}

async function createState(migration: Migration): Promise<void> {
  if (migration.stored) return;
  const sourceIdentity = await databaseIdentity(migration.source);
  const sourceAddress = describeAddress(migration.servers.source.address);
  const rehearsal = migration.command.scratch !== undefined;
  const { name, selection } = migration.scope;
  const { tables, ancestors } = await chooseTables(migration.source, migration.scope);
  const amongOthers =
    selection.schemas?.rename !== undefined || (await hasOtherTenants(migration.target, [...tables, ...ancestors]));
  await createRecord(migration.target, {
    name,
    selection: { ...selection, ...(amongOthers && { amongOthers }) },
    id: randomUUID(),
    sourceIdentity,
    sourceAddress,
    rehearsal,
    back: false,
  });
  await migration.load();
  for (const feature of migration.features.all) await feature.takeOver?.(migration, { removing: false });
}
