import { readTargetPins } from "../apply/pins.js";
import { copyClusterMarks } from "../copy/definitions/cluster-marks.js";
import { copyUserMappings } from "../copy/definitions/user-mappings.js";
import { checkJobs } from "../copy/objects/cron.js";
import { refreshViews, viewsToRefresh } from "../copy/objects/materialized-views.js";
import { analyzeNewExpressions } from "../copy/rows/statistics.js";
import { installGuards } from "../freeze/guard.js";
import { listed } from "../plan/quantities.js";
import { checkUserMappings } from "../preflight/clone.js";
import { checkCrossingKeys } from "../preflight/crossing-keys.js";
import { checkEventTriggers } from "../preflight/event-triggers.js";
import { checkSequences } from "../preflight/sequences.js";
import { checkSubscriptions } from "../preflight/source-server.js";
import { requireNoBlockers } from "../report/finding.js";
import type { Downtime, TargetProof } from "../state/record.js";
import { oidsOf } from "../state/tables.js";
import { verifyDoubtedTables } from "./comparing/verify.js";
import { carryExtensionRows, witnessExtensionRows } from "./copying/extension-rows.js";
import { carryLargeObjects } from "./copying/large-objects.js";
import { readCutover, requireNoOrphans } from "./cutover.js";
import type { Migration } from "./migration.js";
import { proveTarget, requireConstraintsHold } from "./schema/definitions.js";
import { following } from "./schema/schema-changes.js";
import { catchUpUntilClose, requireSameSchema } from "./syncing/catch-up.js";
import { leaveFollower } from "./syncing/follower.js";

export interface Preparing {
  /** What was found of the target before the question. Without it, the target's definitions are not looked at. */
  proved: TargetProof | undefined;
  /** A later command will seal the source. */
  staysFrozen?: boolean;
}

export type Prepared = Pick<Downtime, "ahead" | "proved">;

/** Everything that grows with the data, done while the source still takes writes. */
export function prepareFreeze(migration: Migration, preparing: Preparing): Promise<Prepared> {
  return following(migration, () => prepareOnce(migration, preparing));
}

async function prepareOnce(migration: Migration, { proved, staysFrozen }: Preparing): Promise<Prepared> {
  const { source, plan, emit, features, isClone } = migration;
  migration.intake.follow();
  await requireSameSchema(migration);
  await verifyDoubtedTables(migration);
  const { writable, sequences, unlogged, extensionTables, jobsStay, orphans, excluded, filled } =
    await readCutover(migration);
  const { back, selection } = migration.record;
  const layout = { moved: writable, excluded, filled, filter: selection.tables, inFile: false, begun: true };
  const jobs = await checkJobs(migration, { installed: true, stay: jobsStay });
  requireNoBlockers([
    ...(await checkSubscriptions(source, oidsOf(writable))),
    ...(await checkEventTriggers(migration.servers.source, source)),
    ...(isClone ? await checkUserMappings(source) : []),
    ...jobs,
    ...(await checkCrossingKeys(migration.target, orphans.keys)),
    // A sequence that only the target has is no reason to refuse a way back.
    ...(isClone || back ? [] : await checkSequences(migration, layout)),
  ]);
  // No `check` comes before a rollback.
  if (back) for (const { problem, fix } of jobs) emit({ type: "warning", message: `${problem} ${fix}` });
  const extensionRows = await witnessExtensionRows(source, extensionTables.source);
  await carryExtensionRows(migration, { trial: true });
  const targetsExtensionRows = await witnessExtensionRows(migration.target, extensionTables.target);
  for (const { problem, fix } of await features.prepare.check(migration))
    emit({ type: "warning", message: `${problem} ${fix}` });
  // With no guard, a rehearsal could not freeze the source even by mistake.
  if (!migration.record.rehearsal) {
    migration.step("downtime.guard");
    await installGuards(source, writable, plan.wait.transactions);
    await features.rollback.prepare(migration);
    await features.traffic.prepare(migration);
  }

  if (sequences.unmatched.length > 0)
    emit({
      type: "warning",
      message: `The target has no sequence for ${listed(sequences.unmatched)}, so none is set.`,
    });
  migration.step("downtime.carry");
  await sequences.copy();
  const ahead = {
    extensionRows,
    targetsExtensionRows,
    largeObjects: await carryLargeObjects(migration),
    unlogged: await unlogged.copyAhead(),
  };
  if (isClone) {
    await copyClusterMarks(migration);
    await copyUserMappings(migration);
  }

  await analyzeNewExpressions(migration.target);

  const views = await viewsToRefresh(migration);
  if (views.length > 0) {
    await catchUpUntilClose(migration);
    migration.step("downtime.views");
    const pins = (await readTargetPins(migration.target)).filter(({ inViews }) => inViews);
    await refreshViews(migration.servers.target, views, migration.record.selection.session, pins);
  }
  proved &&= await proveTarget(migration, proved);
  await catchUpUntilClose(migration);
  if (orphans.keys.length > 0) {
    // The second search is of what came in during the first.
    migration.unchecked = undefined;
    await requireNoOrphans(migration);
    await catchUpUntilClose(migration);
    await requireNoOrphans(migration);
  }
  const checked = await requireConstraintsHold(migration);
  const handedOver = await (staysFrozen ? leaveFollower(migration) : migration.intake.claim());
  if (checked || handedOver) await catchUpUntilClose(migration);
  return { ahead, proved };
}
