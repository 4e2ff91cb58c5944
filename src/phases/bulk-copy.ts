import { admits } from "../lifecycle/rules.js";
import { requireSameTransforms } from "../migration/check.js";
import {
  addConstraints,
  alignTables,
  type CopyRequest,
  copyRows,
  vacuumCopied,
} from "../migration/copying/copy-rows.js";
import { copyLargeObjects } from "../migration/copying/large-objects.js";
import { planReload, requireReloadable } from "../migration/copying/reload.js";
import type { TenantRows } from "../migration/features.js";
import { liftForCopy } from "../migration/freeze.js";
import type { Migration } from "../migration/migration.js";
import { finishDefinitions } from "../migration/schema/definitions.js";
import { following } from "../migration/schema/schema-changes.js";
import { requireNoneAwaitsRepair } from "../migration/syncing/awaiting-repair.js";
import { setControls } from "../state/controls.js";
import { readCopied } from "../state/progress.js";
import { openToBackups } from "../state/readers.js";
import { hasDump } from "../state/record.js";
import { isSchemaMade } from "../state/tasks.js";
import { keepSequencesClose } from "../unreplicated/sequences.js";

/** Copies one consistent snapshot into the target's tables, then builds their indexes and constraints. */
export async function bulkCopy(migration: Migration, request: CopyRequest = {}): Promise<void> {
  if (!admits(request.redo || request.reload ? "redo" : "bulk-copy", migration.stage))
    return requireSameTransforms(migration);
  if (request.reload) await requireReloadable(migration);
  const began = migration.begin("bulk-copy");
  await liftForCopy(migration);
  await migration.features.rollback.remove(migration);
  // The slot must not pile up WAL for as long as the copy takes.
  migration.intake.follow();
  await (migration.tenant
    ? copyTenant(migration, migration.tenant, request, began)
    : copyTables(migration, request, began));
}

async function copyTenant(
  migration: Migration,
  tenant: TenantRows,
  { redo }: CopyRequest,
  began: number,
): Promise<void> {
  await tenant.copy(redo);
  await finishDefinitions(migration);
  await openToBackups(migration, migration.record);
  migration.step("bulk-copy.record");
  await setControls(migration.target, { paused: false });
  await migration.finish("bulk-copy", began, { catalogToken: null, ...(redo && { verifiedLsn: null }) });
}

async function copyTables(migration: Migration, request: CopyRequest, began: number): Promise<void> {
  if (request.reload || (migration.record.reloading && !request.redo))
    await following(migration, () => planReload(migration));
  request.reload = false;
  await following(migration, async (followed) => {
    // A schema that is half made is planned again.
    if (followed && !(await isSchemaMade(migration.target))) request.redo ??= [];
    await copyRows(migration, request);
    await migration.features.adoption.level(migration);
    // No constraint would hold for them.
    if (migration.record.awaitsRepair) await request.mend?.();
    requireNoneAwaitsRepair(migration);
    migration.step("bulk-copy.align");
    await alignTables(migration);
  });
  await migration.features.transforms.build(migration);
  migration.step("bulk-copy.constraints");
  await addConstraints(migration);
  await finishDefinitions(migration);
  // What takes as long as the data is large is no part of an adoption.
  const { adopted } = migration.record.selection;
  if (!adopted?.pending) await vacuumCopied(migration);
  await openToBackups(migration, migration.record);
  migration.step("bulk-copy.large-objects");
  // They are brought over again before the freeze, so a reload can leave the source alone.
  if (!migration.record.reloading && !adopted?.pending) await copyLargeObjects(migration);
  await keepSequencesClose(migration);

  migration.step("bulk-copy.record");
  migration.forgetPairs();
  await setControls(migration.target, { paused: false });
  migration.emit({ type: "copied", ...(await readCopied(migration.target)) });
  // What the copy does not follow is left for the next pass to find.
  const unseen = hasDump(migration.record.selection) ? {} : { catalogToken: null };
  const selection = { ...migration.record.selection, adopted: adopted && { ...adopted, pending: undefined } };
  await migration.finish("bulk-copy", began, { reloading: false, selection, ...unseen });
}
