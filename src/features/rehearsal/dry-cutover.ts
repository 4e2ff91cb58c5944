import { Refusal } from "../../errors.js";
import { afterWriters } from "../../freeze/writers.js";
import { prepareFreeze } from "../../migration/before-freeze.js";
import { carryWritten, lookAtSource } from "../../migration/before-seal.js";
import { readCutover, requireNoOrphans } from "../../migration/cutover.js";
import type { Migration } from "../../migration/migration.js";
import { proveTarget, UNPROVED } from "../../migration/schema/definitions.js";
import { following } from "../../migration/schema/schema-changes.js";
import { type Mark, markWithToken, mergeUpTo, requireSameSchemaAt } from "../../migration/syncing/catch-up.js";
import { requireNoBlockers } from "../../report/finding.js";
import { oidsOf, readDoubted } from "../../state/tables.js";

/**
 * Does the work of `run`'s Downtime, Merge and Go Live, in as many round trips, while the source goes on taking writes. It records
 * as the pause how long the part that would be frozen took. A commit on the source stands in for the seal.
 */
export function dryCutover(migration: Migration): Promise<void> {
  return following(migration, () => timeCutover(migration));
}

async function timeCutover(migration: Migration): Promise<void> {
  const { target, intake } = migration;
  requireNoBlockers(await migration.features.rollback.check(migration));
  let began = migration.begin("downtime");
  const { ahead, proved } = await prepareFreeze(migration, { proved: UNPROVED });
  const { sequences } = await readCutover(migration);

  migration.step("rehearse.cutover");
  migration.isAsIfFrozen = true;
  const frozenAt = performance.now();
  const mark = await markAfterWriters(migration);
  await requireSameSchemaAt(migration, mark);
  await migration.end("downtime", began);

  began = migration.begin("merge");
  await mergeUpTo(migration, mark.position, { last: true });
  await migration.end("merge", began);

  began = migration.begin("go-live");
  let look = await lookAtSource(migration);
  if (await carryWritten(migration, ahead, look)) look = await lookAtSource(migration);
  await proveTarget(migration, proved, look.targetToken);
  await Promise.all([
    sequences.write(look.sequences),
    readDoubted(target),
    intake.findsNothingBefore(look.secondMarker.position),
  ]);
  await requireNoOrphans(migration);
  await Promise.all([migration.mark(), sequences.read(), migration.settle()]);
  migration.isAsIfFrozen = false;
  await migration.end("go-live", began, { pauseMs: Math.round(performance.now() - frozenAt) });
}

async function markAfterWriters(migration: Migration): Promise<Mark> {
  const tables = oidsOf((await readCutover(migration)).writable);
  const mark = (): Promise<Mark> => markWithToken(migration);
  return afterWriters(migration.source, tables, migration.plan.wait.writers, mark).catch((error: unknown) => {
    if (!(error instanceof Refusal)) throw error;
    migration.emit({
      type: "warning",
      message: `The real run would have stopped here. ${error.message.split("\n")[0]}`,
    });
    return mark();
  });
}
