import type { PassResult } from "../apply/pass.js";
import { readFreeze, peekFreeze } from "../freeze/freeze-state.js";
import { requireEqual } from "../migration/comparing/verify.js";
import type { Migration } from "../migration/migration.js";
import { following } from "../migration/schema/schema-changes.js";
import { stageWaiting } from "../migration/syncing/catch-up.js";
import { bulkCopy } from "../phases/bulk-copy.js";
import { downtime, type DowntimeOptions } from "../phases/downtime.js";
import { goLive } from "../phases/go-live.js";
import { merge } from "../phases/merge.js";
import { replicate } from "../phases/replicate.js";
import { hasFinished, type Phase, isVerified } from "../state/record.js";

export interface RunOptions extends DowntimeOptions {
  until: Phase;
}

/** How often one command freezes the source, when the schema changes inside each freeze. */
const FREEZES = 3;

/** The five phases, from wherever the migration stands. */
export async function run(migration: Migration, options: RunOptions): Promise<void> {
  const includes = (phase: Phase): boolean => hasFinished({ phase: options.until }, phase);
  // Said now, and not after hours of copying.
  if (includes("downtime")) await migration.features.traffic.requirePlanned(migration, options);
  await replicate(migration);
  if (includes("bulk-copy")) await bulkCopy(migration);
  if (!includes("downtime")) return;
  await freezing(migration, options, async () => {
    // Also when the freeze is an earlier command's: from here on, Ctrl-C and failures lift it.
    const inherits = !migration.freeze.isHeld && !migration.hasFinished("go-live");
    if (inherits && (await readFreeze(migration.source)).sealedAt === null) migration.freeze.takeOver();
    if (includes("merge")) await merge(migration);
    if (includes("go-live")) await goLive(migration, options);
  });
}

/** Downtime, and what comes after it. A schema change lifts the freeze; it is followed, and the source is frozen again. */
export function freezing(migration: Migration, options: DowntimeOptions, after?: () => Promise<void>): Promise<void> {
  const attempt = async (followed: PassResult | undefined): Promise<void> => {
    const verify = followed && options.verify === "always" ? "unless it has passed" : options.verify;
    await downtime(migration, { ...options, verify });
    await after?.();
  };
  return following(migration, attempt, { most: FREEZES });
}

/** All that comes before the freeze, and grows with the data. */
export async function runUpToFreeze(migration: Migration, { compares }: { compares: boolean }): Promise<void> {
  await replicate(migration);
  await bulkCopy(migration);
  const { frozen, sealedAt } = await peekFreeze(migration.source);
  if (sealedAt !== null) return;
  if (frozen)
    return migration.emit({
      type: "warning",
      message: "The source is frozen, and this command does not cut over. To do that: rcdml run",
    });
  migration.intake.follow();
  // Either finds a slot that is lost.
  if (compares && !isVerified(migration.record)) await requireEqual(migration);
  else await stageWaiting(migration);
}
