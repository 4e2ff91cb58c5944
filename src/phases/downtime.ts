import { amend } from "../errors.js";
import { readFreeze } from "../freeze/freeze-state.js";
import { afterWriters } from "../freeze/writers.js";
import { prepareFreeze } from "../migration/before-freeze.js";
import { requireSameTransforms } from "../migration/check.js";
import { requireEqual, verifyDoubtedTables } from "../migration/comparing/verify.js";
import { describeCutover, readCutover } from "../migration/cutover.js";
import type { SwitchOptions } from "../migration/features.js";
import { freezeExpired, standingDowntime } from "../migration/freeze.js";
import type { Migration } from "../migration/migration.js";
import { proveTarget, UNPROVED } from "../migration/schema/definitions.js";
import { following } from "../migration/schema/schema-changes.js";
import { guardTarget } from "../migration/schema/target-guard.js";
import { requireNoneAwaitsRepair } from "../migration/syncing/awaiting-repair.js";
import { markWithToken, requireSameSchema, requireSameSchemaAt } from "../migration/syncing/catch-up.js";
import { formatLsn } from "../postgres/wal/lsn.js";
import { requireNoBlockers, those } from "../report/finding.js";
import { type Downtime, isVerified, type Phase, type TargetProof } from "../state/record.js";
import { oidsOf } from "../state/tables.js";

export const FREEZE_QUESTION = "Freeze the source now? It will refuse every write until Go Live.";

const UNTIL_THEN =
  "\nUntil then, keep this running, or WAL piles up on the source: rcdml run --follow\nTo give up: rcdml abort";

export interface DowntimeOptions extends SwitchOptions {
  /** When to compare the two sides before the freeze. */
  verify: "always" | "unless it has passed" | "never";
  /** The last phase that this command runs. */
  until?: Phase;
}

/** Compares the two sides; and once the backlog is small, stops the source's writes and stages the last of them. */
export async function downtime(migration: Migration, options: DowntimeOptions): Promise<void> {
  migration.requireFinished("bulk-copy", "downtime");
  if (migration.hasFinished("go-live")) return;
  const { source, plan, freeze } = migration;
  const freezeState = await readFreeze(source);
  if (freezeState.sealedAt !== null) return;
  await migration.features.traffic.requirePlanned(migration, options);
  if (await standingDowntime(migration, freezeState)) return;
  requireSameTransforms(migration);
  requireNoneAwaitsRepair(migration);
  // A freeze that a killed run left behind is carried on with at once. The target is then looked at before the seal.
  let proved = options.verify === "never" ? undefined : UNPROVED;
  if (!freezeState.frozen) {
    migration.command.requireAnswerable(FREEZE_QUESTION);
    proved = await requireReady(migration, options);
    await migration.features.readiness.warm(migration);
    await migration.features.traffic.survey(migration);
    migration.emit({ type: "note", message: describeCutover(migration) });
    await migration.command
      .confirm(FREEZE_QUESTION)
      .catch((error: unknown) => Promise.reject(amend(error, { after: migration.record.back ? "" : UNTIL_THEN })));
  }
  const began = migration.begin("downtime");
  const { until = "downtime" } = options;
  const ready = freezeState.frozen
    ? { proved }
    : await prepareFreeze(migration, { proved, staysFrozen: until !== "go-live" });
  const { writable } = await readCutover(migration);

  // All three are sent at once, and the source does them in this order.
  const freezing = freeze.begin(migration, await freeze.prepare(migration, freezeState));
  migration.step("downtime.writers");
  const marking = afterWriters(source, oidsOf(writable), plan.wait.writers, () => markWithToken(migration));
  const [deadline, mark] = await Promise.all([freezing, marking]);

  migration.step("downtime.marker");
  await requireSameSchemaAt(migration, mark);
  // If this command merges too, the last changes go straight from the slot into the tables.
  if (until === "downtime") await migration.intake.reach(mark.position);

  migration.step("downtime.record");
  const recorded: Downtime = {
    deadline,
    ...ready,
    unchecked: migration.unchecked,
    marker: formatLsn(mark.position),
    frozenAt: deadline - plan.downtime.max,
    verified: isVerified(migration.record),
  };
  await migration.finish("downtime", began, { downtime: recorded, expired: false });
  if (!(await freeze.read(migration)).frozen) throw freezeExpired();
}

async function requireReady(migration: Migration, { verify }: DowntimeOptions): Promise<TargetProof | undefined> {
  await migration.features.traffic.requireCommandStarts(migration.plan);
  requireNoBlockers(await migration.features.rollback.check(migration));
  requireNoBlockers(those(await migration.features.standby.findPromotion(migration)));
  migration.intake.follow();
  const proved = await following(migration, async () => {
    await requireSameSchema(migration);
    if (verify === "never") return undefined;
    await guardTarget(migration);
    return proveTarget(migration);
  });
  // Where a doubted table is copied again by itself, the comparison of all the tables settles it.
  if (!migration.followsSchema) await verifyDoubtedTables(migration);
  if (verify === "always" || (verify !== "never" && !isVerified(migration.record))) await requireEqual(migration);
  return proved;
}
