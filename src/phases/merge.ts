import type { PassResult } from "../apply/pass.js";
import type { Cutover } from "../cutover/cutover.js";
import { drain } from "../cutover/steps.js";
import { admits } from "../lifecycle/rules.js";
import { noteExpiry } from "../migration/freeze.js";
import type { Migration } from "../migration/migration.js";
import { catchUp, followingPass } from "../migration/syncing/catch-up.js";
import { parseLsn } from "../postgres/wal/lsn.js";

export interface MergeResult extends PassResult {
  /** It was the merge inside the freeze, and not a catch-up pass. */
  final: boolean;
}

/** Replaces copied rows with staged ones. Before Downtime it is a catch-up pass, to be run as often as wanted. */
export async function merge(cutover: Cutover): Promise<MergeResult> {
  const { migration } = cutover;
  const stage = await noteExpiry(migration);
  if (!admits("merge", stage) || (stage.is === "frozen" && stage.due === "go-live"))
    return { changes: 0, tables: [], final: true };
  const { downtime } = migration.record;
  if (!downtime) return { ...(await catchUpOnce(migration)), final: false };

  const began = migration.begin("merge");
  migration.freeze.takeOver();
  migration.step("merge.apply");
  const result = await drain(cutover, parseLsn(downtime.marker));
  migration.step("merge.record");
  await migration.finish("merge", began, { downtime: { ...downtime, unchecked: migration.unchecked } });
  return { ...result, final: true };
}

async function catchUpOnce(migration: Migration): Promise<PassResult> {
  const began = migration.begin("catch-up");
  const result = await followingPass(migration, () => catchUp(migration));
  await migration.end("catch-up", began);
  return result;
}
