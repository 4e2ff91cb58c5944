import { setAwaitsRepair } from "../../apply/awaiting-repair.js";
import { toTable } from "../../catalog/identity.js";
import { chooseTables, readSourceTables } from "../../catalog/source.js";
import { findLostChanges } from "../../changes/continuity.js";
import { slotDamage } from "../../changes/slot-health.js";
import { unfinishedTables } from "../../copy/rows/cut.js";
import { commitMarker } from "../../freeze/freeze-state.js";
import type { Migration, Using } from "../../migration/migration.js";
import { admitTables, createNotes, startSlot } from "../../migration/syncing/capture.js";
import type { Connected } from "../../postgres/connect/workers.js";
import { endHolder, LOCK } from "../../postgres/locks/advisory.js";
import { HOME, STAGING } from "../../postgres/sql/home.js";
import { type Lsn, lsnLiteral } from "../../postgres/wal/lsn.js";
import { readSlot } from "../../postgres/wal/slots.js";
import { readTimeline } from "../../postgres/wal/timeline.js";
import { closeRound } from "../../state/controls.js";
import { updateRecord } from "../../state/record.js";
import { readStagingPosition } from "../../state/staging.js";
import { oidsOf, readStoredTables, saveTables } from "../../state/tables.js";
import { REPLAN } from "../../state/tasks.js";
import { say, SOURCE, type Text } from "../../words.js";

/** Why the slot cannot take the target any further. */
export interface Break {
  problem: Text;
  /** The target may have rows that the source has lost. */
  diverged: boolean;
}

export async function findBreak(
  migration: Connected & Using<"record" | "acceptSource" | "notes">,
): Promise<Break | undefined> {
  const { source, target, servers, record, notes } = migration;
  if (!notes) return { problem: say`The ${SOURCE} has no trace of this migration.`, diverged: true };
  const lost = await findLostChanges(migration, servers, record);
  if (lost) return { problem: lost.problem, diverged: true };
  await migration.acceptSource();
  const problem = slotDamage(record.name, await readSlot(source, record.name), (await readStagingPosition(target)).lsn);
  return problem === undefined ? undefined : { problem, diverged: false };
}

/**
 * Gives up on the old slot's changes, holds every table for repair, and starts from a new slot. Until the last step, staging's
 * position lies before any slot's. So whatever a kill leaves is a lost slot too.
 */
export async function renewSlot(migration: Migration): Promise<void> {
  const { source, target, servers, features } = migration;
  migration.step("repair.forget");
  await closeRound(target);
  await features.transforms.dropUnbuilt(target);
  const life = { started: servers.source.started, timeline: (await readTimeline(servers.source)).id };
  // Whoever stages now is still reading the old slot.
  while (!(await target.value<boolean>(`select pg_try_advisory_lock(${LOCK.staging})`)))
    await endHolder(target, LOCK.staging);
  await target.transaction(async () => {
    const unfinished = (await unfinishedTables(target)).map(({ state }) => state.table.oid);
    const whole = (await readStoredTables(target)).filter(({ oid, logged }) => logged && !unfinished.includes(oid));
    await holdForRepair(migration, oidsOf(whole));
    // A row may have moved from a finished chunk to another, unseen. With no file on record, such a table is cut anew.
    await target.run(`update ${HOME}.tables set file = null where oid = any ($1)`, [unfinished]);
    await target.run(`${EMPTY_STAGING}; ${standingAt(0n)}`);
    await updateRecord(target, { sourceLife: life, catalogToken: null, failedLsn: null });
  }, REPLAN);
  await migration.load();

  migration.step("repair.slot");
  await createNotes(migration);
  await republish(migration);
  const position = await startSlot(migration);
  await commitMarker(source);

  migration.step("repair.position");
  await target.run(standingAt(position));
  await target.run(`select pg_advisory_unlock(${LOCK.staging})`);
  await migration.load();
}

/** An onlooker's open transaction must not hold this up. */
const EMPTY_STAGING = `
  do $$ begin
    lock table ${STAGING}.changes, ${STAGING}.kept nowait;
    truncate ${STAGING}.changes, ${STAGING}.kept;
  exception when lock_not_available then
    delete from ${STAGING}.changes;
    delete from ${STAGING}.kept;
  end $$`;

function standingAt(position: Lsn): string {
  const lsn = lsnLiteral(position);
  return `
    update ${STAGING}.position set lsn = ${lsn};
    delete from ${STAGING}.pieces;
    update ${HOME}.tables set position = ${lsn} where position is not null;
    update ${HOME}.migration set merged_lsn = ${lsn}, merged_at = null, schema_lsn = ${lsn}`;
}

/** A table that has been out of the publication has missed changes, and that no longer calls for a new copy: they all have. */
async function republish(migration: Migration): Promise<void> {
  const { source, target, servers, record, tenant } = migration;
  if (tenant) return tenant.publish();
  await admitTables(migration, await readSourceTables(source, record));
  const stored = new Map((await readStoredTables(target)).map((table) => [table.oid, table]));
  const rejoined = (await chooseTables(source, record)).tables.flatMap((found) => {
    const before = stored.get(found.oid);
    const { membership = found.membership } = before?.storage ?? {};
    if (membership === found.membership) return [];
    const [then, now] = [{ ...found, membership }, found].map((each) => toTable(each, servers.source.version));
    if (!before || !now || then?.stamp !== before.stamp) return [];
    return { ...before, stamp: now.stamp, storage: { ...before.storage, membership: found.membership } };
  });
  await saveTables(target, rejoined);
}

/** In the target's open transaction. An extract cannot be brought up to date past changes that were not merged, so it loses these tables. */
export async function holdForRepair(migration: Migration, oids: number[]): Promise<void> {
  await setAwaitsRepair(migration.target, oids);
  const extract = migration.features.extract.of(migration);
  await extract?.begin({ anew: true });
  await extract?.forget(migration.target, oids);
}
