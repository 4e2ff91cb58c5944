import type { SequenceState } from "../copy/objects/sequences.js";
import { unseal } from "../freeze/freeze-state.js";
import { finishTarget } from "../migration/after-switch.js";
import { carryWhatIsNotLogged, proveNothingSlippedIn } from "../migration/before-seal.js";
import { readCutover } from "../migration/cutover.js";
import type { SwitchOptions } from "../migration/features.js";
import { freezeExpired, standingDowntime } from "../migration/freeze.js";
import type { Migration } from "../migration/migration.js";
import { afterRollback, summarize } from "../migration/summary.js";
import { dropSlot } from "../postgres/wal/slots.js";

/** Sets the sequences, seals the source and switches traffic. */
export async function goLive(migration: Migration, options: SwitchOptions): Promise<void> {
  if (migration.hasFinished("go-live")) await requireNoRollback(migration);
  await migration.features.traffic.requirePlanned(migration, options);
  if (!migration.hasFinished("go-live")) {
    const began = migration.begin("go-live");
    const { sealedAt, learnedAt, values, liveXid } = await sealSource(migration);

    migration.step("go-live.record");
    const { sequences, eventTriggers } = await readCutover(migration);
    await Promise.all([
      sequences.write(values, { onlyOnward: true }),
      migration.target.batch(eventTriggers.map((sql) => ({ sql, onError: "Cannot enable an event trigger" }))),
    ]);
    const pauseMs = Math.round(
      sealedAt - (migration.record.downtime?.frozenAt ?? sealedAt) + performance.now() - learnedAt,
    );
    await migration.finish("go-live", began, { liveXid, pauseMs });
  }
  if (migration.record.back) {
    migration.step("go-live.unseal");
    await unseal(migration.target);
  }
  migration.step("go-live.switch");
  try {
    await migration.features.traffic.switch(migration);
  } finally {
    migration.step("go-live.release");
    await migration.stopIntake();
    await dropSlot(migration.source, migration.record.name);
    await finishTarget(migration);
  }
}

interface Sealed {
  /** The source's time of the seal, and what `performance.now()` was then. */
  sealedAt: number;
  learnedAt: number;
  /** Nothing stops nextval, so the sequences are read once more. */
  values: SequenceState[];
  liveXid: string;
}

async function sealSource(migration: Migration): Promise<Sealed> {
  migration.requireFinished("replicate", "go-live");
  const freezeState = await migration.freeze.read(migration);
  if (freezeState.sealedAt !== null) {
    const learnedAt = performance.now() - (freezeState.now - freezeState.sealedAt);
    return { sealedAt: freezeState.sealedAt, learnedAt, ...(await readAfterSeal(migration)) };
  }
  const downtime = await standingDowntime(migration, freezeState);
  if (!downtime && migration.record.expired && !freezeState.frozen) throw freezeExpired();
  migration.requireFinished("merge", "go-live");
  migration.freeze.takeOver();
  migration.intake.follow();

  migration.step("go-live.carry");
  const look = await carryWhatIsNotLogged(migration);
  // The proof opens the target's guard, so the rollback must be capturing by then.
  await migration.features.rollback.startCapture(migration);
  migration.step("go-live.prove");
  await proveNothingSlippedIn(migration, look);
  migration.step("go-live.seal");
  const [sealedAt, after] = await Promise.all([
    migration.freeze.seal(migration, freezeState.deadline),
    readAfterSeal(migration),
  ]);
  return { sealedAt, learnedAt: performance.now(), ...after };
}

async function readAfterSeal(migration: Migration): Promise<Pick<Sealed, "values" | "liveXid">> {
  const [values, liveXid] = await Promise.all([
    (await readCutover(migration)).sequences.read(),
    migration.target.value<string>("select pg_snapshot_xmax(pg_current_snapshot())::text"),
  ]);
  return { values, liveXid };
}

async function requireNoRollback(migration: Migration): Promise<void> {
  if (await migration.features.rollback.hasHappened(migration)) throw afterRollback(await summarize(migration));
}
