import { enterReplicaMode } from "../apply/writing.js";
import { amend } from "../errors.js";
import type { Connection, Statement } from "../postgres/connection.js";
import type { Sides } from "../postgres/crew.js";
import { qualified } from "../postgres/identifiers.js";
import { inRange, isWhole, type PageRange } from "../postgres/pages.js";
import { inSnapshot } from "../postgres/snapshot.js";
import { ServerError, SQLSTATE } from "../postgres/sqlstate.js";
import { type TablePair, targetRows } from "../state/tables.js";
import { type ClaimedTask, claimMore, markDone, type Task } from "../state/tasks.js";
import type { Pace } from "./brakes.js";
import { countsDiffer, loadRows } from "./load.js";

/** Below this, the new file that `COPY FREEZE` needs costs more than it saves. */
const TINY = 1 << 20;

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

/** Does a claimed task, and commits it together with its mark. Returns the tasks that it finished. */
export async function doTask(sides: Sides, task: ClaimedTask, pair: TablePair, pace: Pace): Promise<Task[]> {
  const { work } = task;
  try {
    if (work.type === "chunk") await copyChunk(sides, task, work, pair, pace);
    else if (work.type === "count") await countRows(sides, task, pair);
    else return await runStatements(sides.target, task);
    return [task];
  } catch (error) {
    if (!(error instanceof ServerError)) throw error;
    if (error.code !== SQLSTATE.deadlock) throw taskFailure(error, "sql" in work ? "" : `Cannot ${task.label}: `);
    // Two builds on one table can each want a stronger lock. The task goes back to the queue.
    await sides.target.run("rollback");
    return [];
  }
}

export function taskFailure(error: ServerError, before = ""): Error {
  const after =
    error.code === SQLSTATE.diskFull
      ? ""
      : "\nWhat is finished is kept. Remove the cause, then run the same command again.";
  return amend(error, { before, after });
}

export function statementOf({ work, label }: Task): Statement {
  return {
    sql: "sql" in work ? work.sql : "",
    onError: `Cannot ${work.type === "definition" ? "create " : ""}${label}`,
  };
}

/** On a tiny table, a claim costs more than the work, so such tasks are taken several at a time. */
async function runStatements(target: Connection, task: Task): Promise<Task[]> {
  const tasks = [task, ...(task.weight < TINY ? await claimMore(target, task, 20) : [])];
  await target.batch([
    ...tasks.map(statementOf),
    { sql: `${markDone(tasks)}; commit`, onError: "Cannot record a task" },
  ]);
  return tasks;
}

async function copyChunk(
  sides: Sides,
  task: ClaimedTask,
  range: PageRange,
  pair: TablePair,
  pace: Pace,
): Promise<void> {
  const whole = isWhole(range);
  const options = {
    pace,
    filter: whole ? undefined : `where ${inRange(range)}`,
    fresh: whole && pair.truncatable && task.weight >= TINY,
  };
  const rows = await inSnapshot(sides.source, task.snapshot ?? "", pair.table, () => loadRows(sides, pair, options));
  await sides.target.run(
    `update rcdml.tables set bulk = bulk + ${rows} where oid = ${pair.table.oid}; ${markDone([task], rows)}; commit`,
  );
}

/** Each chunk's rows are counted as they pass. Only a table put together from several snapshots is counted again, whole. */
async function countRows({ source, target }: Sides, task: ClaimedTask, pair: TablePair): Promise<void> {
  const { table } = pair;
  const onSource = `set local enable_seqscan = on; select count(*) from only ${qualified(table)}`;
  const [loaded, expected] = await Promise.all([
    target.value<number>(`select count(*) from ${targetRows(pair)}`),
    inSnapshot(source, task.snapshot ?? "", table, () => source.value<number>(onSource)),
  ]);
  if (loaded !== expected) throw countsDiffer(table, expected, loaded);
  await target.run(`${markDone([task], loaded)}; commit`);
}
