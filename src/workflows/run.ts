import type { PassResult } from "../apply/pass.js";
import { Cutover } from "../cutover/cutover.js";
import { handOver } from "../features/consumers/handover.js";
import { requirePlannedSwitch, type SwitchOptions } from "../features/traffic/planned-switch.js";
import { admits } from "../lifecycle/rules.js";
import { hasSealed } from "../lifecycle/stage.js";
import { requireEqual } from "../migration/comparing/verify.js";
import type { Migration } from "../migration/migration.js";
import { following } from "../migration/schema/schema-changes.js";
import { stageWaiting } from "../migration/syncing/catch-up.js";
import { bulkCopy } from "../phases/bulk-copy.js";
import { downtime, type DowntimeOptions } from "../phases/downtime.js";
import { goLive } from "../phases/go-live.js";
import { merge } from "../phases/merge.js";
import { replicate } from "../phases/replicate.js";
import { hasFinished, isVerified, type Phase } from "../state/record.js";
import { rcdml, say, SOURCE } from "../words.js";

export type CutoverOptions = DowntimeOptions & SwitchOptions;

export interface RunOptions extends CutoverOptions {
  until: Phase;
}

/** How often one command freezes the source, when the schema changes inside each freeze. */
const FREEZES = 3;

/** The five phases, from wherever the migration stands. */
export async function run(migration: Migration, options: RunOptions): Promise<void> {
  const includes = (phase: Phase): boolean => hasFinished({ phase: options.until }, phase);
  // Said now, and not after hours of copying.
  if (includes("downtime")) await requirePlannedSwitch(migration, options);
  await migration.inTurn(() => replicate(migration));
  if (includes("bulk-copy")) await migration.inTurn(() => bulkCopy(migration));
  if (!includes("downtime")) return;
  await freezing(migration, options, async (cutover) => {
    if (migration.stage.is === "frozen") migration.freeze.takeOver();
    if (includes("merge")) await merge(cutover);
    if (includes("go-live")) await goLive(cutover);
  });
  if (includes("go-live")) await handOver(migration);
}

export async function runDowntime(migration: Migration, options: CutoverOptions): Promise<void> {
  if (!admits("downtime", migration.stage)) return;
  await requirePlannedSwitch(migration, options);
  await freezing(migration, options);
}

export async function runGoLive(migration: Migration, options: SwitchOptions): Promise<void> {
  await requirePlannedSwitch(migration, options);
  await goLive(new Cutover(migration));
  await handOver(migration);
}

/** Downtime, and what comes after it. A schema change lifts the freeze; it is followed, and the source is frozen again. */
function freezing(
  migration: Migration,
  options: DowntimeOptions,
  after?: (cutover: Cutover) => Promise<void>,
): Promise<void> {
  const attempt = async (followed: PassResult | undefined): Promise<void> => {
    const verify = followed && options.verify === "always" ? "unless it has passed" : options.verify;
    const cutover = new Cutover(migration);
    await downtime(cutover, { ...options, verify });
    await after?.(cutover);
  };
  return following(migration, attempt, { most: FREEZES });
}

/** All that comes before the freeze, and grows with the data. */
export async function runUpToFreeze(migration: Migration, { compares }: { compares: boolean }): Promise<void> {
  await migration.inTurn(() => replicate(migration));
  await migration.inTurn(() => bulkCopy(migration));
  if (hasSealed(migration.facts)) return;
  if (migration.stage.is === "frozen")
    return migration.emit({
      type: "warning",
      code: "frozen",
      message: say`The ${SOURCE} is frozen, and this command does not cut over. To do that: ${rcdml("run")}`,
    });
  migration.intake.follow();
  // Either finds a slot that is lost.
  if (compares && !isVerified(migration.record)) await migration.inTurn(() => requireEqual(migration));
  else await stageWaiting(migration);
}
