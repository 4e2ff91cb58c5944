import { EventEmitter, once } from "node:events";
import { TableRewritten } from "../../errors.js";
import type { Emit } from "../../events.js";
import { SnapshotGone } from "../../postgres/connect/sqlstate.js";
import { type Member, type Servers, type Sides, withWorkers } from "../../postgres/connect/workers.js";
import { SnapshotExpired } from "../../postgres/wal/snapshot.js";
import { claimTask, countTasks } from "../../state/tasks.js";
import { doTask, prepareForBuilding, prepareForReading, type Workplace } from "./worker.js";

export interface QueueOptions extends Workplace {
  round: string;
  emit: Emit;
  /** No task needs the snapshot any more. Holding it keeps the source from removing dead rows. */
  onRowsRead?: () => void;
}

/**
 * Works until every parallel task is done, the round is over, or its snapshot has expired. That none can be claimed is
 * not enough: a dead worker may still hold one. A table that was rewritten, or a snapshot that is gone, ends the round as an
 * expiry does, so that an index in hand is still finished. It is then thrown.
 */
export async function workQueue(servers: Servers, options: QueueOptions): Promise<void> {
  const { throttle, round, emit, onRowsRead } = options;
  const news = new EventEmitter().setMaxListeners(0);
  const ticker = setInterval(() => news.emit("change"), 200);
  let progress: { done: number; total: number } | undefined;
  let [reading, lookedAt, chunksInHand] = [true, 0, 0];
  const rewritten = new Map<number, TableRewritten>();
  let stopped = false;
  let gone: SnapshotGone | undefined;
  const stop = (): void => {
    stopped = true;
    onRowsRead?.();
    news.emit("change");
  };
  const work = async (sides: Sides, { dismissed, begins }: Member): Promise<void> => {
    await Promise.all([prepareForBuilding(sides.target), prepareForReading(sides.source)]);
    const counts = await countTasks(sides.target, round);
    progress ??= { done: 0, total: counts.parallel };
    for (;;) {
      if (gone || (await throttle.pausedTooLong())) return stop();
      if (dismissed()) return;
      const late = reading && throttle.expired;
      const spoiled = [...rewritten.keys()];
      const task = await claimTask(sides.target, round, { late, spoiled });
      if (!task || Date.now() - lookedAt > 200) {
        lookedAt = Date.now();
        const idle = !task && chunksInHand === 0;
        const left = await countTasks(sides.target, round, spoiled);
        // Other hosts' workers finish tasks too.
        progress.done = Math.max(progress.done, progress.total - left.parallel - throttle.jobs);
        reading &&= left.reading > 0;
        if (!reading) onRowsRead?.();
        const renewing = spoiled.length > 0 ? !left.tied : late && left.renewable;
        if (!task && (left.parallel === 0 || (renewing && idle))) return stop();
      }
      if (!task) {
        await once(news, "change");
        continue;
      }
      begins(task.label);
      const chunks = Number(task.work.type === "chunk");
      chunksInHand += chunks;
      const doing = doTask(sides, task, options).finally(() => (chunksInHand -= chunks));
      const finished = await doing.catch(async (error: unknown) => {
        // Another worker may have let the snapshot go just as this task was claimed.
        if (error instanceof SnapshotExpired || (stopped && error instanceof SnapshotGone)) return undefined;
        if (error instanceof SnapshotGone && !throttle.guest) return void (gone = error);
        if (!(error instanceof TableRewritten || error instanceof SnapshotGone)) throw error;
        await sides.target.run("rollback");
        // Only the runner can take a new snapshot. It finds out when it gets this task, or when it is started again.
        if (throttle.guest) await servers.target.sleep(1000);
        else rewritten.set(task.tableOid ?? 0, error as TableRewritten);
        return [];
      });
      if (!finished) return stop();
      for (const { label } of finished)
        emit({ type: "task", task: label, done: Math.min(++progress.done, progress.total), total: progress.total });
      news.emit("change");
    }
  };
  try {
    await withWorkers(servers, { purpose: "worker", jobs: () => throttle.jobs }, work);
  } finally {
    clearInterval(ticker);
  }
  if (gone) throw gone;
  for (const error of rewritten.values()) throw error;
}
