import { findAbsentStandby } from "../../changes/slot-health.js";
import { withThrottle, type Work } from "../../copy/queue/throttle.js";
import { Busy, Refusal } from "../../errors.js";
import type { Plan } from "../../plan/plan.js";
import { Patience } from "../../postgres/connect/patience.js";
import { passes, Setbacks } from "../../postgres/connect/retry.js";
import type { Servers } from "../../postgres/connect/workers.js";
import { Evicted, LockWatch } from "../../postgres/locks/lock-watch.js";
import {
  despiteRewrites,
  type PositionedSnapshot,
  type Snapshot,
  SnapshotExpired,
  takePositionedSnapshot,
} from "../../postgres/wal/snapshot.js";
import { say } from "../../words.js";
import type { Migration, Using } from "../migration.js";

/** A snapshot that the application's rows are read from. */
export interface RowSnapshot extends PositionedSnapshot {
  /** As `performance.now()` had it. */
  takenAt: number;
}

/** On the standby if there is one, and otherwise on the source. */
export async function takeRowSnapshot(migration: Migration): Promise<RowSnapshot> {
  const { source, servers, plan, features, record } = migration;
  // The snapshot would be held for as long as the slot stands still. The monitor tells the operator.
  while (await findAbsentStandby(servers.source, source, record.name)) await servers.source.sleep(500);
  const snapshot =
    (await features.standby.snapshot(migration)) ??
    (await takePositionedSnapshot(servers.source, plan.wait.transactions).catch((error: unknown) => {
      // Work that gave its snapshot up for a deploy must not end because of that.
      if (!(error instanceof Busy) || !hurries.has(migration)) throw error;
      migration.emit({ type: "warning", code: "busy", message: say`${error.problem} Still waiting.` });
    }));
  return snapshot ? { ...snapshot, takenAt: performance.now() } : takeRowSnapshot(migration);
}

/** The servers for work that reads in this snapshot. */
export function serversFor({ servers }: Using<"servers">, { server }: Snapshot): Servers {
  return { source: server, target: servers.target };
}

/** When no more work is to be begun in a snapshot, so that the last ends at about `snapshot.max`. Some always gets done. */
export function expiryOf({ plan }: Using<"plan">, { takenAt }: { takenAt: number }): number {
  return Math.max(takenAt + 0.75 * plan.snapshot.max, performance.now() + 0.25 * plan.snapshot.max);
}

/** While rounds keep giving way: how far the work has got, and what life to cut it for. It outlasts the schema changes that they end in. */
const hurries = new WeakMap<Migration, { at: number; life: number }>();

/** A single deploy changes nothing. From the second on, the work is cut smaller until some of it gets done. */
function hurry(migration: Migration, at: number, lived: number): void {
  const last = hurries.get(migration);
  const life = last ? Math.min(lived, at > last.at ? last.life : last.life / 4) : Infinity;
  hurries.set(migration, { at, life });
}

/** The plan with a `snapshot.max` that the application allows, if it keeps ending snapshots sooner. */
export function hurriedPlan(migration: Migration): Plan | undefined {
  const { life = Infinity } = hurries.get(migration) ?? {};
  return life < migration.plan.snapshot.max ? { ...migration.plan, snapshot: { max: life } } : undefined;
}

export interface Rounds {
  work: Work;
  /** SQL for a number on the target that grows as the work gets on. */
  progress: string;
  /** The application uses the target too. */
  watchesTarget?: boolean;
}

/**
 * Runs `round`, which takes a snapshot and lets it go, until it has a result. No snapshot is taken while the work is
 * paused. Another round is also called for by a table that is rewritten, an application that waits for the snapshot, or a
 * query that a standby's recovery cancels.
 */
export async function inRounds<Result>(
  migration: Migration,
  { work, progress, watchesTarget = work !== "copy" }: Rounds,
  round: () => Promise<Result | undefined>,
): Promise<Result> {
  const { source, target, servers, plan, emit, command } = migration;
  const best = { at: 0, revisions: migration.record.revisions };
  // A schema change that was followed is progress too, though it takes the number back.
  const hasAdvanced = async (): Promise<boolean> => {
    const now = { at: await target.value<number>(progress), revisions: migration.record.revisions };
    const advanced = now.at > best.at || now.revisions > best.revisions;
    if (advanced) Object.assign(best, now);
    return advanced;
  };
  const patience = new Patience(servers.source, "snapshot");
  const name = work === "copy" ? "copy the rows" : "compare the rows";
  const watched = watchesTarget ? [servers.source, servers.target] : [servers.source];
  const cancellations = new Setbacks("cancellation", plan.wait.transactions);
  for (let cancelledAt = -1; ;) {
    const began = performance.now();
    try {
      const result = await despiteRewrites({ emit, patience: plan.wait.transactions, hasAdvanced }, () =>
        LockWatch.evicting(watched, "snapshot", round),
      );
      hurries.delete(migration);
      if (result !== undefined) return result;
      cancelledAt = -1;
    } catch (error) {
      if (error instanceof Evicted) {
        hurry(migration, await target.value<number>(progress), performance.now() - began);
        if (await hasAdvanced()) patience.finished(name);
        await patience.gaveWay(name, error.eviction);
      } else if (passes.cancellation(error) && command.standby && !servers.source.signal.aborted) {
        const at = await target.value<number>(progress);
        // A table that starts over takes the number back, and getting as far again is no progress.
        if (at > cancelledAt) cancellations.forget();
        cancelledAt = Math.max(at, cancelledAt);
        if (!cancellations.bear())
          throw new Refusal(
            "standby",
            `The standby's recovery has cancelled the ${work} ${cancellations.count} times in a row.`,
            "What is finished is kept. On the standby, set hot_standby_feedback = on or raise max_standby_streaming_delay; " +
              "or lower chunk in the plan. Then run the same command again.",
          );
        if (cancellations.count === 1)
          emit({ type: "note", code: "new-snapshot", message: say`${error.problem} Taking a new snapshot.` });
      } else if (!(error instanceof SnapshotExpired)) throw error;
    }
    await withThrottle({ source, target, servers, plan, emit, work }, (throttle) => throttle.whilePaused());
  }
}
