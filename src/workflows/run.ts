import { readLease } from "../cutover/lease.js";
import { amend } from "../errors.js";
import { bulkCopy } from "../phases/bulk-copy.js";
import { downtime } from "../phases/downtime.js";
import { goLive } from "../phases/go-live.js";
import { merge, standingDowntime } from "../phases/merge.js";
import type { Migration } from "../phases/migration.js";
import { replicate } from "../phases/replicate.js";
import { describeDifferences, differenceOf, verify } from "../phases/verify.js";
import { type Phase, PHASES } from "../state/record.js";

const WORK: Record<Phase, (migration: Migration) => Promise<unknown>> = {
  replicate,
  "bulk-copy": bulkCopy,
  downtime: verifyThenFreeze,
  merge,
  "go-live": goLive,
};

/** The five phases, from wherever the migration stands. */
export async function run(migration: Migration, until: Phase): Promise<void> {
  for (const phase of PHASES.slice(0, PHASES.indexOf(until) + 1)) await WORK[phase](migration);
}

async function verifyThenFreeze(migration: Migration): Promise<void> {
  if (migration.hasFinished("go-live")) return;
  const lease = await readLease(migration.source);
  if (!lease.frozen && lease.sealedAt === null) {
    await standingDowntime(migration, lease);
    migration.intake.follow();
    const began = performance.now();
    const found = await verify(migration, {
      checksums: migration.plan.verify === "checksums",
      alone: (take) => take(),
    });
    if (!found.equal) throw amend(differenceOf(found), { before: `${describeDifferences(found).join("\n")}\n` });
    await migration.save({ phaseMs: { ...migration.record.phaseMs, verify: Math.round(performance.now() - began) } });
  }
  await downtime(migration);
  // Also when the freeze is an earlier command's: from here on, Ctrl-C and failures lift it.
  migration.command.ownsFreeze = lease.sealedAt === null;
}
