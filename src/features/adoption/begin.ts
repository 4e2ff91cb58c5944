import { readUserSession } from "../../apply/user-session.js";
import { admits } from "../../lifecycle/rules.js";
import { finishing } from "../../lifecycle/transitions.js";
import { check } from "../../migration/check.js";
import type { Migration } from "../../migration/migration.js";
import { describeAddress } from "../../postgres/connect/address.js";
import { commitMarker } from "../../freeze/freeze-state.js";
import { HOME, STAGING } from "../../postgres/sql/home.js";
import { formatLsn, lsnLiteral, parseLsn } from "../../postgres/wal/lsn.js";
import { readSlot } from "../../postgres/wal/slots.js";
import { asEvent, requireNoBlockers } from "../../report/finding.js";
import { type Adopted, insertRecord, updateRecord } from "../../state/record.js";
import { amendSourceNotes, databaseIdentity, type Reserved, type SourceNotes } from "../../state/source-notes.js";
import { readBuilder } from "./indexes.js";
import { readWritten, removeInherited, stopTwins } from "./inheritance.js";
import { boundPosition } from "./position.js";
import { readTrace } from "./reservation.js";

/** Makes a copy the target of the migration that `reserve` began. Bulk Copy then brings it up to date. */
export async function beginAdoption(migration: Migration): Promise<void> {
  const { source, target, servers, emit, command } = migration;
  if (!admits("adopt", migration.stage)) return;
  const { id, name, reserved } = migration.notes as SourceNotes;
  const { selection, position = "" } = reserved as Reserved;
  migration.step("replicate.check");
  const findings = await check(migration, { cutsOver: false });
  requireNoBlockers(findings);
  findings.forEach((finding) => emit(asEvent(finding)));

  migration.step("adopt.inherited");
  await stopTwins(migration);
  await removeInherited(migration);

  migration.step("replicate.state");
  const [ours, theirs, sourceIdentity, identity, now] = await Promise.all([
    readTrace(source),
    readTrace(target),
    databaseIdentity(source),
    databaseIdentity(target),
    commitMarker(source),
  ]);
  const isPhysical = identity === sourceIdentity && ours?.row === theirs?.row;
  const hasFiles = ours?.relation === theirs?.relation;
  const bound = isPhysical ? await boundPosition(migration, parseLsn(position)) : undefined;
  const adopted: Adopted = {
    builder: await readBuilder(hasFiles ? source : target),
    pending: {
      after: position,
      before: formatLsn(bound && bound.before < now ? bound.before : now),
      position: bound?.isLikely ? "likely" : bound ? "near" : "unknown",
      written: isPhysical ? await readWritten(target) : [],
      isRestored: !hasFiles,
    },
  };
  const [session, slot] = await Promise.all([readUserSession(servers.source), readSlot(source, name)]);
  await target.transaction(async () => {
    await target.run(`drop schema ${HOME} cascade`);
    await insertRecord(target, {
      id,
      name,
      sourceIdentity,
      selection: { ...selection, session, adopted },
      sourceAddress: describeAddress(servers.source.address),
      rehearsal: command.scratch !== undefined,
      back: false,
    });
    await target.run(`update ${STAGING}.position set lsn = ${lsnLiteral(slot?.confirmed ?? 0n)}`);
    await updateRecord(target, finishing("replicate"));
  });
  await migration.load();
  for (const feature of migration.features.all) await feature.takeOver?.(migration, { removing: false });
}

/** Before the slot is read. From then on it lacks what another copy would need. */
export async function endReservation({ source, stored, notes }: Migration): Promise<void> {
  if (stored && notes?.reserved) await amendSourceNotes(source, (found) => ({ ...found, reserved: undefined }));
}
