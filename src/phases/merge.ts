import type { PassResult } from "../apply/pass.js";
import { standingDowntime } from "../migration/freeze.js";
import type { Migration } from "../migration/migration.js";
import { catchUp, followingPass, mergeUpTo } from "../migration/syncing/catch-up.js";
import { parseLsn } from "../postgres/wal/lsn.js";

export interface MergeResult extends PassResult {
  /** It was the merge inside the freeze, and not a catch-up pass. */
  final: boolean;
}

/** Replaces copied rows with staged ones. Before Downtime it is a catch-up pass, to be run as often as wanted. */
export async function merge(migration: Migration): Promise<MergeResult> {
  migration.requireFinished("bulk-copy", "merge");
  const nothing = { changes: 0, tables: [], final: true };
  if (migration.hasFinished("go-live")) return nothing;
  const freezeState = await migration.freeze.read(migration);
  if (freezeState.sealedAt !== null) return nothing;

  const downtime = await standingDowntime(migration, freezeState);
  if (!downtime) return { ...(await catchUpOnce(migration)), final: false };
  if (migration.hasFinished("merge")) return nothing;

  const began = migration.begin("merge");
  migration.freeze.takeOver();
  migration.step("merge.apply");
  const result = await mergeUpTo(migration, parseLsn(downtime.marker), { last: true });
  migration.step("merge.record");
  await migration.finish("merge", began, { downtime: { ...downtime, unchecked: migration.unchecked } });
  return { ...result, final: true };
}

async function catchUpOnce(migration: Migration): Promise<PassResult> {
  const began = migration.begin("catch-up");
  await migration.features.rollback.dropIdleSlot(migration);
  const result = await followingPass(migration, () => catchUp(migration));
  await migration.end("catch-up", began);
  return result;
}
