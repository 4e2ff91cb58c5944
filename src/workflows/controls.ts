import { withRollback } from "../features/rollback/reverse.js";
import { hasTurnedRound } from "../lifecycle/stage.js";
import type { Invocation, Migration } from "../migration/migration.js";
import { explainFewerJobs } from "../plan/sizing.js";
import { readRoom, tightest } from "../postgres/connect/room.js";
import { type Controls, countLanes, countReaders, readControls, setControls } from "../state/controls.js";
import { busyAmong, readWorking } from "../state/processes.js";
import { readCopyProgress } from "../state/progress.js";
import { say } from "../words.js";
import { observe } from "./observe.js";

export interface ControlResult extends Controls {
  /** False once the copy has finished. */
  copying: boolean;
  /** A comparison of the two sides is running or unfinished, and that is what was steered. */
  verifying: boolean;
  /** A merge has lanes, which are steered too. */
  merging: boolean;
  /** Those that were connected at the time. */
  workers: number;
  /** No command is at work, so the change holds for the next. */
  idle: boolean;
}

/** Tells the workers of the copy or of a comparison, on whatever host they run. It holds for a copy that starts later, too. */
export function control(invocation: Invocation, changes: Partial<Controls>): Promise<ControlResult> {
  const work = (migration: Migration): Promise<ControlResult> => steer(migration, changes);
  return observe(
    invocation,
    async (migration) =>
      hasTurnedRound(migration.facts) ? withRollback(migration.command, { exclusive: false }, work) : work(migration),
    { onlookers: false },
  );
}

async function steer(migration: Migration, changes: Partial<Controls>): Promise<ControlResult> {
  const { target, servers } = migration;
  const command = changes.jobs ? "jobs" : changes.paused ? "pause" : "resume";
  migration.requireFinished("replicate", command);
  const { record } = migration;
  const copying = !migration.hasFinished("bulk-copy");
  const workers = copying
    ? (await readCopyProgress(target, servers.target.version)).workers
    : await countReaders(target);
  // Between two snapshots, a comparison has no worker.
  const verifying = !copying && (workers > 0 || record.comparison === "open" || record.repairing.length > 0);
  const merging = (await countLanes(target)) > 0;
  const standing = {
    workers,
    copying,
    verifying,
    merging,
    idle: workers === 0 && !busyAmong(await readWorking(target)),
  };
  // A pause may have been left behind.
  if (!copying && !verifying && !merging && changes.paused !== false)
    return { ...(await readControls(target)), ...standing };
  if (changes.jobs) await warnOfFewerJobs(migration, changes.jobs);
  migration.sign(command);
  return { ...(await setControls(target, changes)), ...standing };
}

async function warnOfFewerJobs({ source, target, emit }: Migration, jobs: number): Promise<void> {
  const room = tightest(await Promise.all([source, target].map((side) => readRoom(side, { planning: true }))));
  if (room.jobs >= jobs) return;
  const { problem, fix } = explainFewerJobs(room, jobs);
  emit({ type: "warning", code: "connection-limit", message: say`${problem} ${fix}` });
}
