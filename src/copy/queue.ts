import { EventEmitter, once } from "node:events";
import type { Emit } from "../events.js";
import { type Servers, type Sides, withCrew } from "../postgres/crew.js";
import type { TablePair } from "../state/tables.js";
import { claimTask, countTasks, STAGE } from "../state/tasks.js";
import { type Brakes, GivingWay } from "./brakes.js";
import { doTask, prepareForBuilding, prepareForReading } from "./worker.js";

export interface QueueOptions {
  brakes: Brakes;
  emit: Emit;
  /** No task needs the snapshot any more. Holding it keeps the source from removing dead rows. */
  onRowsRead: () => void;
}

/** Works until every parallel task is done. That none can be claimed is not enough: a dead worker may still hold one. */
export async function workQueue(
  servers: Servers,
  pairs: Map<number, TablePair>,
  { brakes, emit, onRowsRead }: QueueOptions,
): Promise<void> {
  const news = new EventEmitter().setMaxListeners(0);
  const ticker = setInterval(() => news.emit("change"), 200);
  let progress: { done: number; total: number } | undefined;
  let [reading, lookedAt] = [true, 0];
  const work = async (sides: Sides, dismissed: () => boolean): Promise<void> => {
    await Promise.all([prepareForBuilding(sides.target), prepareForReading(sides.source)]);
    const counts = await countTasks(sides.target);
    progress ??= { done: 0, total: counts.parallel };
    for (;;) {
      await brakes.whilePaused();
      if (dismissed()) return;
      const task = await claimTask(sides.target);
      if (!task || (reading && task.stage > STAGE.count && Date.now() - lookedAt > 200)) {
        lookedAt = Date.now();
        const left = await countTasks(sides.target);
        reading &&= left.reading > 0;
        if (!reading) onRowsRead();
        if (left.parallel === 0) return void news.emit("change");
      }
      if (!task) {
        await once(news, "change");
        continue;
      }
      for (const { label } of await doTask(sides, task, pairs.get(task.tableOid ?? 0) as TablePair, brakes.pace)) {
        emit({ type: "task", task: label, done: Math.min(++progress.done, progress.total), total: progress.total });
      }
      news.emit("change");
    }
  };
  try {
    for (;;) {
      try {
        return await withCrew(servers, { purpose: "worker", jobs: () => brakes.jobs }, work);
      } catch (error) {
        if (!(error instanceof GivingWay)) throw error;
        emit({
          type: "note",
          message: "The application needs a table that a chunk had locked. The chunks in hand will be copied again.",
        });
      }
    }
  } finally {
    clearInterval(ticker);
  }
}
