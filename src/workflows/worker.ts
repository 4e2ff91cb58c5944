import { workQueue } from "../copy/queue/queue.js";
import { withThrottle } from "../copy/queue/throttle.js";
import { Failure } from "../errors.js";
import type { Emit } from "../events.js";
import { folderOf } from "../features/extract/extract.js";
import { readManifest } from "../features/extract/manifest.js";
import { joinStandby } from "../features/standby/standby.js";
import type { Invocation, Migration } from "../migration/migration.js";
import { SnapshotGone } from "../postgres/connect/sqlstate.js";
import { type Servers, withWorkers } from "../postgres/connect/workers.js";
import { readControls, readRound, readThrottle, type Round } from "../state/controls.js";
import { claimReading, peekReading } from "../state/readings.js";
import { holdsRecord } from "../state/record.js";
import { countTasks } from "../state/tasks.js";
import { doReading } from "../verify/readings.js";
import { observe } from "./observe.js";

/** Between looks at an idle queue; and how long a migration that is started at the same time may take to appear. */
const [INTERVAL, HEAD_START] = [200, 10_000];

export interface WorkerOptions {
  jobs: number;
  /** Stay after the copy, for `verify`, a redo or a reload, until Go Live. */
  follow: boolean;
}

export interface WorkDone {
  /** Those that this process finished. */
  tasks: number;
  /** The migration was aborted or cleaned up. */
  ended: boolean;
}

/** Takes tasks from the queue, beside the runner and any number of others. It plans nothing and holds no lock. */
export async function work(invocation: Invocation, options: WorkerOptions): Promise<WorkDone> {
  const started = Date.now();
  let [tasks, joined, waiting] = [0, false, false];
  const emit: Emit = (event) => {
    if (event.type === "task") [tasks, waiting] = [tasks + 1, false];
    invocation.emit(event);
  };
  const look = async (migration: Migration): Promise<boolean | undefined> => {
    if (!migration.stored) {
      if (joined) return true;
      if (Date.now() - started > HEAD_START) migration.requireFinished("replicate", "worker");
    } else {
      joined = true;
      if (await takeTasks(migration, options.jobs)) return undefined;
      if (migration.hasFinished(options.follow ? "go-live" : "bulk-copy")) return false;
    }
    if (!waiting) emit({ type: "step", step: "worker.wait" });
    waiting = true;
    await migration.servers.target.sleep(INTERVAL);
    return undefined;
  };
  const ended = await observe({ ...invocation, emit }, look, { onlookers: false });
  return { tasks, ended };
}

/** Says whether there were any. A failure does not count if the runner has moved on, or the migration is gone. */
async function takeTasks(migration: Migration, jobs: number): Promise<boolean> {
  const { target } = migration;
  let round: Round | undefined;
  try {
    round = await readRound(target);
    const left = round && (await countTasks(target, round.id));
    if (round && left?.parallel) {
      const late = performance.now() >= round.expiresAt;
      if (late && (left.renewable || (await readControls(target)).paused)) return false;
      await joinCopy(migration, round, jobs);
      return true;
    }
    const waiting = await peekReading(target);
    return waiting !== undefined && (await joinVerify(migration, waiting.standby ?? null, jobs));
  } catch (error) {
    if (!(error instanceof Failure)) throw error;
    if (error instanceof SnapshotGone || !(await holdsRecord(target))) return true;
    if (round && (await readRound(target))?.id !== round.id) return true;
    throw error;
  }
}

/** Lends the servers that the runner reads from. */
async function withRunnersServers(
  migration: Migration,
  standby: string | null,
  use: (servers: Servers) => Promise<void>,
): Promise<void> {
  const source = standby === null ? undefined : await joinStandby(migration, standby);
  await use({ ...migration.servers, ...(source && { source }) }).finally(() => source?.close());
}

async function joinCopy(
  migration: Migration,
  { id, throttle, expiresAt, standby }: Round,
  jobs: number,
): Promise<void> {
  await migration.load();
  const { source, target, emit } = migration;
  const [folder, extract] = [folderOf(migration), migration.features.extract.of(migration)];
  if (folder !== undefined) await readManifest(folder, migration.record);
  const pairs = await migration.pairs({ reread: true });
  migration.step("worker.copy");
  await withRunnersServers(migration, standby, (servers) =>
    withThrottle({ source, target, servers, emit, expiresAt, plan: { jobs, throttle }, guest: true }, (throttle) =>
      workQueue(servers, { round: id, pairs, extract, throttle, emit }),
    ),
  );
}

async function joinVerify(migration: Migration, standby: string | null, jobs: number): Promise<boolean> {
  const { source, target, emit } = migration;
  let done = 0;
  const plan = { jobs, throttle: await readThrottle(target) };
  await withRunnersServers(migration, standby, (servers) =>
    withThrottle({ source, target, servers, emit, plan, guest: true, work: "comparison" }, (throttle) =>
      withWorkers(servers, { purpose: "verify", jobs: () => throttle.jobs }, async (sides, member) => {
        for (let reading; !member.dismissed() && (reading = await claimReading(sides.target, { standby }));) {
          await doReading(sides, { ...member, throttle }, reading);
          emit({
            type: "task",
            task: `compare ${reading.table.label} on the ${reading.side}`,
            done: ++done,
            total: done,
          });
        }
      }),
    ),
  );
  return done > 0;
}
