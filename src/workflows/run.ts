import { readLease } from "../cutover/lease.js";
import { bulkCopy } from "../phases/bulk-copy.js";
import { downtime } from "../phases/downtime.js";
import { goLive } from "../phases/go-live.js";
import { merge, standingDowntime } from "../phases/merge.js";
import type { Migration } from "../phases/migration.js";
import { replicate } from "../phases/replicate.js";
import { requireEqual } from "../phases/verify.js";
import { type Phase, PHASES } from "../state/record.js";

export interface RunOptions {
  until: Phase;
  /** An earlier `verify` of this copy will do. */
  reuseVerify?: boolean;
}

const WORK: Record<Phase, (migration: Migration, options: RunOptions) => Promise<unknown>> = {
  replicate,
  "bulk-copy": (migration) => bulkCopy(migration),
  downtime: verifyThenFreeze,
  merge,
  "go-live": goLive,
};

/** The five phases, from wherever the migration stands. */
export async function run(migration: Migration, options: RunOptions): Promise<void> {
  for (const phase of PHASES.slice(0, PHASES.indexOf(options.until) + 1)) await WORK[phase](migration, options);
}

async function verifyThenFreeze(migration: Migration, { reuseVerify }: RunOptions): Promise<void> {
  if (migration.hasFinished("go-live")) return;
  const lease = await readLease(migration.source);
  if (!lease.frozen && lease.sealedAt === null) {
    await standingDowntime(migration, lease);
    migration.intake.follow();
    const { verifiedLsn, schemaLsn } = migration.record;
    if (!reuseVerify || verifiedLsn !== schemaLsn) await requireEqual(migration);
  }
  await downtime(migration);
  // Also when the freeze is an earlier command's: from here on, Ctrl-C and failures lift it.
  migration.command.ownsFreeze = lease.sealedAt === null;
}
