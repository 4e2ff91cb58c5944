import { once } from "node:events";
import { setTimeout as sleep } from "node:timers/promises";
import { Interruption, Refusal } from "../errors.js";
import { dropIdleSlots } from "../features/consumers/slots.js";
import { dropIdleRollbackSlot } from "../features/rollback/preparation.js";
import { withRollback } from "../features/rollback/reverse.js";
import { peekFreeze } from "../freeze/freeze-state.js";
import type { Facts } from "../lifecycle/facts.js";
import { admits } from "../lifecycle/rules.js";
import { hasStoppedReplicating, hasTurnedRound } from "../lifecycle/stage.js";
import type { Invocation, Migration } from "../migration/migration.js";
import { becomeRunner, withMigration } from "../migration/opening/open.js";
import { summarize, type Summary } from "../migration/summary.js";
import { followingPass, mergeWaiting, stageWaiting } from "../migration/syncing/catch-up.js";
import { replicate } from "../phases/replicate.js";
import { passes } from "../postgres/connect/retry.js";
import { becomeFollower, tryLockRunner, unlockRunner } from "../state/runner-lock.js";
import { despiteRemoval } from "../state/vanishing.js";
import { keepSequencesClose } from "../unreplicated/sequences.js";
import { say } from "../words.js";

/** From the start of one pass to the start of the next, and the least between two, in milliseconds. */
const [PASS_INTERVAL, REST] = [500, 50];
const SEQUENCE_INTERVAL = 60_000;
const OBSERVING = { exclusive: false, removing: true };

/** Warns of what a deploy has caused, and throws anything else. */
function putUpWith({ emit }: Pick<Invocation, "emit">, error: unknown): void {
  if (!passes.deploy(error)) throw error;
  emit({ type: "warning", code: "retrying", message: say`${error.problem} Trying again.` });
}

/** Runs a follower's first steps until they are done, however long the application's deploys get in their way. */
export async function outlastingDeploys<Result>(
  invocation: Invocation,
  command: () => Promise<Result>,
): Promise<Result> {
  for (;;) {
    try {
      return await command();
    } catch (error) {
      putUpWith(invocation, error);
    }
    await sleep(PASS_INTERVAL);
  }
}

/** Starts replication if it has not started, and stages what is waiting. */
export function startReplication(invocation: Invocation, { stage }: { stage: boolean }): Promise<Summary> {
  return withMigration(invocation, { exclusive: false, monitored: true }, async (migration) => {
    // Once it has started, staging has a lock of its own, and can go on beside any runner.
    if (!migration.hasFinished("replicate")) {
      await becomeRunner(migration);
      await replicate(migration);
    }
    if (stage && !hasStoppedReplicating(migration.facts)) {
      migration.step("replicate.stage");
      await stageWaiting(migration);
    }
    return summarize(migration);
  });
}

/** Keeps staging, beside any other command, until Ctrl-C, Go Live or an abort. */
export async function followSlot(invocation: Invocation): Promise<void> {
  await follow(invocation, withMigration, async (migration) => {
    migration.step("replicate.follow");
    await once(migration.servers.source.signal, "abort");
    migration.servers.source.signal.throwIfAborted();
  });
}

/** Keeps merging, beside any other command, until Go Live. */
export async function keepInSync(invocation: Invocation): Promise<void> {
  await withMigration(invocation, { exclusive: false }, ({ stage }) => Promise.resolve(admits("merge", stage)));
  await follow(invocation, withMigration, keepMerging);
}

/** After that, if there is a rollback. */
export async function keepSourceInSync(invocation: Invocation): Promise<void> {
  if (await turnsRound(invocation)) await follow(invocation, withRollback, keepMerging);
}

/** Says whether there is a rollback, once no consumer reads from the old source any more. */
async function turnsRound(invocation: Invocation): Promise<boolean> {
  const look = async (migration: Migration): Promise<boolean> => {
    if (hasTurnedRound(migration.facts)) await migration.features.consumers.requireOldSlotsGone(migration);
    return hasTurnedRound(migration.facts);
  };
  for (let hasSaid = false; !invocation.signal.aborted; hasSaid = true) {
    try {
      return await despiteRemoval(() => withMigration(invocation, OBSERVING, look));
    } catch (error) {
      if (error instanceof Interruption) break;
      if (!(error instanceof Refusal && ["handover", "other-runner"].includes(error.code))) throw error;
      if (!hasSaid) invocation.emit({ type: "note", code: "handover", message: say`Waiting. ${error.words}` });
    }
    await sleep(2 * PASS_INTERVAL);
  }
  return false;
}

async function follow(
  invocation: Invocation,
  within: typeof withMigration,
  work: (migration: Migration) => Promise<void>,
): Promise<void> {
  // Go Live, abort and cleanup drop the slot from under us, and that is no failure.
  let ended = false;
  const look = (): Promise<boolean> => within(invocation, OBSERVING, factsIn).then(hasStoppedReplicating);
  const hasEnded = async (): Promise<boolean> => (ended ||= await despiteRemoval(look).catch(() => false));
  await within(invocation, { ...OBSERVING, hasEnded, monitored: true }, async (migration) => {
    if (hasStoppedReplicating(migration.facts)) return;
    migration.intake.follow();
    await work(migration);
  }).catch(async (error: unknown) => {
    if (!(error instanceof Interruption) && !(await hasEnded())) throw error;
  });
}

function factsIn({ facts }: Migration): Promise<Facts> {
  return Promise.resolve(facts);
}

/** It is the runner only for the length of each pass, and stands back from a cutover or a copy. */
async function keepMerging(migration: Migration): Promise<void> {
  const { source, target, servers } = migration;
  migration.step("merge.follow");
  await becomeFollower(target);
  for (let sequencesAt = performance.now(); ;) {
    const began = performance.now();
    const freezeState = await peekFreeze(source);
    if (freezeState.sealedAt !== null) return;
    if (!freezeState.frozen && (await tryLockRunner(target))) {
      await migration.load();
      if (migration.stage.is === "syncing") {
        await dropIdleRollbackSlot(migration);
        await dropIdleSlots(migration);
        await migration.features.adoption.refit(migration);
        if (began - sequencesAt > SEQUENCE_INTERVAL && !migration.tenant) {
          sequencesAt = began;
          await keepSequencesClose(migration);
        }
        await followingPass(migration, () => mergeWaiting(migration)).catch((error: unknown) =>
          putUpWith(migration, error),
        );
      }
      await unlockRunner(target);
    }
    await servers.source.sleep(Math.max(REST, PASS_INTERVAL - (performance.now() - began)));
  }
}
