import { EventEmitter, once } from "node:events";
import type { Emit } from "../events.js";
import { type Servers, withCrew } from "../postgres/crew.js";
import type { TablePair } from "../state/tables.js";
import { claimTask, countTasks, STAGE } from "../state/tasks.js";
import type { Pace } from "./pace.js";
import { doTask, prepareForBuilding, prepareForReading } from "./worker.js";

export interface QueueOptions {
  jobs: number;
  pace: Pace | undefined;
  emit: Emit;
  /** No task needs the snapshot any more. Holding it keeps the source from removing dead rows. */
  onRowsRead: () => void;
}

/** Works until every parallel task is done. That none can be claimed is not enough: a dead worker may still hold one. */
export async function workQueue(
  servers: Servers,
  pairs: Map<number, TablePair>,
  { jobs, pace, emit, onRowsRead }: QueueOptions,
): Promise<void> {
  const news = new EventEmitter().setMaxListeners(0);
  const ticker = setInterval(() => news.emit("change"), 200);
  let progress: { done: number; total: number } | undefined;
  let [reading, lookedAt] = [true, 0];
  try {
    await withCrew(servers, { purpose: "worker", jobs }, async (sides) => {
      await Promise.all([prepareForBuilding(sides.target), prepareForReading(sides.source)]);
      const counts = await countTasks(sides.target);
      progress ??= { done: 0, total: counts.parallel };
      for (;;) {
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
        for (const { label } of await doTask(sides, task, pairs.get(task.tableOid ?? 0) as TablePair, pace)) {
          emit({ type: "task", task: label, done: Math.min(++progress.done, progress.total), total: progress.total });
        }
        news.emit("change");
      }
    });
  } finally {
    clearInterval(ticker);
  }
}
