import { MERGE_SETTINGS } from "../../apply/pass.js";
import { type Pin, pinned, readTargetPins } from "../../apply/pins.js";
import { surveyStaging } from "../../apply/survey.js";
import { enterReplicaMode } from "../../apply/writing.js";
import { type Failure, redoCommand } from "../../errors.js";
import type { Connection } from "../../postgres/connect/connection.js";
import { OUR_SEARCH_PATH } from "../../postgres/connect/settings.js";
import { isBreach, ServerError, SQLSTATE } from "../../postgres/connect/sqlstate.js";
import type { Sides } from "../../postgres/connect/workers.js";
import type { Statement } from "../../postgres/driver/script.js";
import { batchSize } from "../../postgres/locks/lock-table.js";
import { HOME } from "../../postgres/sql/home.js";
import { hasForeignHeir, qualified } from "../../postgres/sql/identifiers.js";
import { inRange, isWhole, type PageRange, WHOLE_TABLE } from "../../postgres/sql/pages.js";
import { parseLsn } from "../../postgres/wal/lsn.js";
import { inSnapshot } from "../../postgres/wal/snapshot.js";
import { type TablePair, targetRows } from "../../state/tables.js";
import { type ClaimedTask, claimMore, markDone, type NewTask, STAGE, type Task } from "../../state/tasks.js";
import { say, SOURCE } from "../../words.js";
import { type DefinitionTask, namesOf } from "../definitions/definitions.js";
import { DUPLICATES, holdsKey, postpone, refuseDuplicateKeys } from "../definitions/duplicates.js";
import { heldBack } from "../definitions/event-triggers.js";
import { withMemoryToBuild } from "../definitions/index-memory.js";
import { withoutSuperuser } from "../definitions/ownership.js";
import { adviceToSkip } from "../definitions/skipping.js";
import { countsDiffer, loadRows } from "../rows/load.js";
import { type Repair, repairChunks } from "../rows/repair.js";
import { keeping, type RowStore } from "../rows/row-store.js";
import { copySmallTables } from "../rows/small-tables.js";
import type { Throttle } from "./throttle.js";

/** Below this, the new file that `COPY FREEZE` needs costs more than it saves. */
const TINY = 1 << 20;

/** About the most that making or analyzing one table locks: it, its type, its indexes and what they refer to. */
export const LOCKS_OF_STATEMENT = 8;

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

/** What a worker needs beside its connections. */
export interface Workplace {
  pairs: Map<number, TablePair>;
  extract: RowStore | undefined;
  throttle: Throttle;
}

/** Does a claimed task, and commits it together with its mark. Returns the tasks that it finished. */
export async function doTask(sides: Sides, task: ClaimedTask, place: Workplace): Promise<Task[]> {
  const { work } = task;
  const pair = place.pairs.get(task.tableOid ?? 0) as TablePair;
  const fresh = (whole: boolean): boolean => whole && pair.truncatable && task.weight >= TINY;
  const record = (rows: number): Promise<number> =>
    sides.target.run(
      `update ${HOME}.tables set bulk = bulk + ${rows} where oid = ${pair.table.oid}; ${markDone([task], [rows])}; commit`,
    );
  let subject = "";
  try {
    const small = task.weight < TINY ? await copySmallTables(sides, task, place) : [];
    if (small.length > 0) return small;
    if (!("sql" in work)) subject = `Cannot ${task.label}`;
    if (work.type === "chunk")
      await record(await copyChunk(sides, task, pair, { ...place, range: work, fresh: fresh(isWhole(work)) }));
    else if (work.type === "load") {
      const file = { file: work.file, fresh: fresh(work.whole) };
      await record(
        await (place.extract as RowStore).load(sides.target, pair, file, () => place.throttle.whilePaused()),
      );
    } else if (work.type === "count") {
      if (work.upTo)
        await levelChunks(sides, pair, { name: task.snapshot ?? "", position: parseLsn(work.upTo) }, place);
      await (work.tooLarge ? sides.target.run(`${markDone([task])}; commit`) : countRows(sides, task, pair));
    } else return await runStatements(sides.target, task, place);
    return [task];
  } catch (error) {
    if (!(error instanceof ServerError)) throw error;
    if (work.type === "load" && error.sqlstate.startsWith("23")) {
      const redo = redoCommand([pair.table.label]);
      throw taskFailure(error, subject).advising(
        say`If that constraint is newer than the extract, read the table from the ${SOURCE} again with: ${redo}`,
      );
    }
    if (error.sqlstate !== SQLSTATE.deadlock) throw taskFailure(error, subject);
    // Two builds on one table can each want a stronger lock. The task goes back to the queue.
    await sides.target.run("rollback");
    return [];
  }
}

export function taskFailure(error: ServerError, work = ""): Failure {
  if (work) error.within(work);
  return error.code === "disk-full"
    ? error
    : error.advising("What is finished is kept. Remove the cause, then run the same command again.");
}

export function statementOf({ work, label }: Pick<Task, "work" | "label">): Statement {
  if (work.type !== "definition") return { sql: "sql" in work ? work.sql : "", onError: `Cannot ${label}` };
  let { sql } = work;
  if (work.kind === "EVENT TRIGGER") sql = heldBack(sql, namesOf(work).tag);
  // The script of postgis_topology, for one, changes the session's path.
  if (work.kind === "EXTENSION") sql += `; set ${OUR_SEARCH_PATH}`;
  if (work.kind === "INDEX") sql = withMemoryToBuild(sql);
  if (work.kind === "ACL") sql = withoutSuperuser(sql);
  if (work.searchPath) sql = `set local search_path = ${work.searchPath}; ${sql}; set local ${OUR_SEARCH_PATH}`;
  return {
    sql: pinned(sql, work.pins ?? []),
    onError: `Cannot ${work.kind === "ALTERATION" ? "alter" : "create"} ${label}`,
  };
}

/** On a tiny table, a claim costs more than the work, so such tasks are taken several at a time. */
async function runStatements(
  target: Connection,
  task: Task,
  { throttle: { jobs }, pairs }: Workplace,
): Promise<Task[]> {
  const most = await batchSize(target, { most: 50, locks: LOCKS_OF_STATEMENT, sharers: jobs });
  const tasks = [task, ...(task.weight < TINY ? await claimMore(target, task, most) : [])];
  // ANALYZE computes what the table's indexes do.
  const pins = task.stage === STAGE.analyze ? await readTargetPins(target) : [];
  const pinsOf = ({ tableOid }: Task): Pin[] =>
    pins.filter(({ tables }) => tables.includes(pairs.get(tableOid ?? 0)?.into.oid ?? 0));
  try {
    await target.batch([
      ...tasks.map((each) => ({ ...statementOf(each), sql: pinned(statementOf(each).sql, pinsOf(each)) })),
      { sql: `${markDone(tasks)}; commit`, onError: "Cannot record a task" },
    ]);
    return tasks;
  } catch (error) {
    if (!(error instanceof ServerError)) throw error;
    const failed = failedAmong(tasks, error);
    const pair = pairs.get(failed?.tableOid ?? 0);
    if (!failed || !pair) throw withWayOn(error, tasks);
    await target.run("rollback");
    // ANALYZE reads a table's heirs too, and a foreign one's server need not admit the target yet.
    if (
      failed.stage === STAGE.analyze &&
      (await target.value<boolean>(`select ${hasForeignHeir(`${pair.into.oid}::oid`)}`))
    ) {
      await target.run(markDone([failed]));
      return [failed];
    }
    if (failed.work.type !== "definition" || !isBreach(error)) throw withWayOn(error, tasks);
    if (holdsKey(failed.work, pair.table)) throw refuseDuplicateKeys(error, pair.table);
    await postpone(target, failed);
    throw error.advising(DUPLICATES);
  }
}

function failedAmong<Each extends NewTask>(tasks: Each[], { statement }: ServerError): Each | undefined {
  return tasks.find((task) => statementOf(task).onError === statement?.onError);
}

/** Adds what can be done about a definition that the target does not take. */
export function withWayOn(error: ServerError, tasks: NewTask[]): ServerError {
  const failed = failedAmong(tasks, error);
  if (failed?.work.type !== "definition") return error;
  if (failed.work.postponed && isBreach(error)) return error.advising(DUPLICATES);
  return error.advising((/^(0A|22|42|54|58P01)/.test(error.sqlstate) && adviceToSkip(failed as DefinitionTask)) || "");
}

function copyChunk(
  sides: Sides,
  { snapshot, position }: ClaimedTask,
  pair: TablePair,
  { range, fresh, extract, throttle }: Workplace & { range: PageRange; fresh: boolean },
): Promise<number> {
  const options = { fresh, pace: throttle.pace, filter: isWhole(range) ? undefined : `where ${inRange(range)}` };
  const file = { table: pair.table, holds: "rows", position: position ?? 0n } as const;
  const copy = (): Promise<number> =>
    keeping(extract, sides.target, file, (keep) => loadRows(sides, pair, { ...options, keep }));
  return inSnapshot(sides.source, snapshot ?? "", pair.table, copy, { byPages: true });
}

/** Brings a table whose chunks are from several snapshots to the last of them. */
async function levelChunks(
  sides: Sides,
  pair: TablePair,
  snapshot: Repair["snapshot"],
  { extract, throttle: { pace } }: Workplace,
): Promise<void> {
  await sides.target.run(MERGE_SETTINGS);
  const [pending] = await surveyStaging(sides.target, snapshot.position, `relation = ${pair.table.oid}`);
  await repairChunks(sides, pair, { snapshot, pending, extract, pace, finished: [WHOLE_TABLE] });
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
  await target.run(`${markDone([task], [loaded])}; commit`);
}
