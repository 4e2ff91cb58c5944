import { enterReplicaMode } from "../apply/writing.js";
import { amend } from "../errors.js";
import type { Connection } from "../postgres/connection.js";
import type { Sides } from "../postgres/crew.js";
import { qualified } from "../postgres/identifiers.js";
import { inRange, isWhole, type PageRange } from "../postgres/pages.js";
import { inSnapshot } from "../postgres/snapshot.js";
import { ServerError, SQLSTATE } from "../postgres/sqlstate.js";
import { type TablePair, targetRows } from "../state/tables.js";
import { type ClaimedTask, markDone } from "../state/tasks.js";
import { countsDiffer, loadRows } from "./load.js";
import type { Pace } from "./pace.js";

/** Below this, the new file that `COPY FREEZE` needs costs more than it saves. */
const FREEZE_FROM = 1 << 20;

export async function prepareForBuilding(target: Connection): Promise<void> {
  await enterReplicaMode(target);
  await target.run(
    `select set_config(name, '256MB', false) from pg_settings where name = 'maintenance_work_mem' and setting::int < 256 * 1024`,
  );
}

/** A chunk must be read by its range of pages, and by one process. */
export async function prepareForReading(source: Connection): Promise<void> {
  await source.run("set enable_seqscan = off; set max_parallel_workers_per_gather = 0");
}

/** Does a claimed task, and commits it together with its mark. */
export async function doTask(sides: Sides, task: ClaimedTask, pair: TablePair, pace: Pace | undefined): Promise<void> {
  const { work } = task;
  try {
    if (work.type === "chunk") await copyChunk(sides, task, work, pair, pace);
    else if (work.type === "count") await countRows(sides, task, work.onSource, pair);
    else await sides.target.run(`${"sql" in work ? work.sql : ""}\n; ${markDone([task])}; commit`);
  } catch (error) {
    if (!(error instanceof ServerError)) throw error;
    // Two builds on one table can each want a stronger lock. The task goes back to the queue.
    if (error.code === SQLSTATE.deadlock) return void (await sides.target.run("rollback"));
    throw amend(error, {
      before: `Cannot ${work.type === "definition" ? "create " : ""}${task.label}: `,
      after:
        error.code === SQLSTATE.diskFull
          ? ""
          : "\nWhat is finished is kept. Remove the cause, then run the same command again.",
    });
  }
}

async function copyChunk(
  sides: Sides,
  task: ClaimedTask,
  range: PageRange,
  pair: TablePair,
  pace: Pace | undefined,
): Promise<void> {
  const whole = isWhole(range);
  const options = {
    pace,
    filter: whole ? undefined : `where ${inRange(range)}`,
    fresh: whole && pair.truncatable && task.weight >= FREEZE_FROM,
  };
  const rows = await inSnapshot(sides.source, task.snapshot ?? "", pair.table, () => loadRows(sides, pair, options));
  await sides.target.run(
    `update rcdml.tables set bulk = bulk + ${rows} where oid = ${pair.table.oid}; ${markDone([task], rows)}; commit`,
  );
}

/** A table that was loaded in several transactions is counted once more as a whole. */
async function countRows(
  { source, target }: Sides,
  task: ClaimedTask,
  onSource: boolean,
  pair: TablePair,
): Promise<void> {
  const { table } = pair;
  const [loaded, expected] = await Promise.all([
    target.value<number>(`select count(*) from ${targetRows(pair)}`),
    onSource
      ? inSnapshot(source, task.snapshot ?? "", table, () =>
          source.value<number>(`set local enable_seqscan = on; select count(*) from only ${qualified(table)}`),
        )
      : target.value<number>("select bulk from rcdml.tables where oid = $1", [table.oid]),
  ]);
  if (loaded !== expected) throw countsDiffer(table, expected, loaded);
  await target.run(`${markDone([task], loaded)}; commit`);
}
