import { MERGE_SETTINGS } from "../../apply/pass.js";
import { namesItsKeys, surveyStaging } from "../../apply/survey.js";
import { Refusal } from "../../errors.js";
import type { Emit } from "../../events.js";
import type { Plan } from "../../plan/plan.js";
import { listed } from "../../plan/quantities.js";
import { chunkSize, countableBytes } from "../../plan/sizing.js";
import type { Connection } from "../../postgres/connect/connection.js";
import { type Connected, givingWay, type Sides } from "../../postgres/connect/workers.js";
import { inBatchesOfTables } from "../../postgres/locks/lock-table.js";
import { HOME } from "../../postgres/sql/home.js";
import { identifier, qualified } from "../../postgres/sql/identifiers.js";
import {
  cutRange,
  joinAdjacent,
  measureTables,
  type PageRange,
  type Size,
  WHOLE_TABLE,
} from "../../postgres/sql/pages.js";
import { formatLsn } from "../../postgres/wal/lsn.js";
import type { PositionedSnapshot } from "../../postgres/wal/snapshot.js";
import {
  doubt,
  hasRawCopy,
  readTableStates,
  type Table,
  type TablePair,
  type TableState,
  tablesWithRows,
} from "../../state/tables.js";
import type { Work } from "../../state/tasks.js";
import {
  addTasks,
  LOCK_QUEUE,
  type NewTask,
  readTasks,
  removeTasks,
  REPLAN,
  STAGE,
  type Task,
} from "../../state/tasks.js";
import { say, TARGET } from "../../words.js";
import { emptyTable } from "./empty.js";
import { repairChunks } from "./repair.js";
import type { RowStore } from "./row-store.js";

/** In a hurry, a table's next chunks are each cut into up to so many, until there are that many. */
const MOST_SMALL_CHUNKS = 512;

export interface Cutting {
  snapshot: PositionedSnapshot;
  pairs: Map<number, TablePair>;
  plan: Plan;
  /** In its place, for the work that comes next, while snapshots do not live as long as it says. */
  hurried: Plan | undefined;
  sourceVersion: number;
  extract: RowStore | undefined;
  /** Resolves once staging has every change before the snapshot. */
  stageSnapshot: () => Promise<void>;
  emit: Emit;
}

/** The tables that still have rows to be read from the source. */
export async function unfinishedTables(target: Connection): Promise<{ state: TableState; tasks: Task[] }[]> {
  const tasks = new Map<number | null, Task[]>();
  for (const task of await readTasks(target)) {
    if (task.work.type !== "definition") tasks.set(task.tableOid, [...(tasks.get(task.tableOid) ?? []), task]);
  }
  const needsSource = ({ work, done }: Task): boolean => !done && (work.type === "chunk" || work.type === "count");
  return (await readTableStates(target))
    .map((state) => ({ state, tasks: tasks.get(state.table.oid) ?? [] }))
    .filter(({ state, tasks }) => state.table.logged && (state.position === null || tasks.some(needsSource)));
}

/**
 * Ties every unfinished table to the snapshot. Finished chunks from an earlier snapshot are brought up to this one
 * where that is possible; any other table is cut anew.
 */
export async function cutTables(sides: Connected, cutting: Cutting): Promise<void> {
  const { target } = sides;
  const { snapshot, pairs, emit } = cutting;
  const pairOf = ({ oid }: Table): TablePair => pairs.get(oid) as TablePair;
  const unfinished = await target.transaction(() => unfinishedTables(target), REPLAN);
  const sizes = await measureTables(
    sides.source,
    unfinished.map(({ state }) => state.table.oid),
  );
  const anew: typeof unfinished = [];

  for (const { state, tasks } of unfinished) {
    const { table } = state;
    const finished = rangesOf(tasks.filter(({ done }) => done));
    const left = tasks.filter(({ work, done }) => work.type === "chunk" && !done);
    if (
      finished.length > 0 &&
      (await keepChunks(sides, cutting, state, { finished, left, size: sizes.get(table.oid) }))
    ) {
      emit({
        type: "note",
        code: "copy-resumed",
        message: `Keeping ${finished.length} of the ${finished.length + left.length} chunks of ${table.label}.`,
      });
      continue;
    }
    if (finished.length > 0)
      emit({
        type: "note",
        code: "copying-again",
        message: `${table.label} starts over: it was rewritten, or it has changed and has no key.`,
      });
    anew.push({ state, tasks });
  }

  const occupied = await tablesWithRows(
    target,
    anew.filter(({ state }) => state.position === null).map(({ state }) => pairOf(state.table)),
  );
  if (occupied.length > 0) {
    throw new Refusal(
      "target-not-empty",
      say`The ${TARGET} already holds rows in ${listed(occupied)}.`,
      "No row was copied. Empty it there, then run the same command again.",
    );
  }
  const cutAnew = async (tables: typeof anew): Promise<void> => {
    for (const { state } of tables.filter(({ state }) => state.rows > 0)) await emptyTable(target, pairOf(state.table));
    const oids = tables.map(({ state }) => state.table.oid);
    await removeTasks(
      target,
      tables.flatMap(({ tasks }) => tasks),
    );
    await cutting.extract?.forget(target, oids);
    await addTasks(
      target,
      tables.flatMap(({ state }) => rowTasks(pairOf(state.table), sizes.get(state.table.oid), cutting)),
    );
    await target.run(
      `update ${HOME}.tables set position = $1, snapshot = $2, file = (definition #>> '{storage,file}')::oid, bulk = 0 where oid = any ($3)`,
      [formatLsn(snapshot.position), snapshot.name, oids],
    );
  };
  const begun = anew.filter(({ state }) => state.rows > 0);
  const batches = await inBatchesOfTables(target, begun, ({ state }) => pairOf(state.table).into.oid);
  for (const tables of [...batches, anew.filter(({ state }) => state.rows <= 0)])
    await target.transaction(() => cutAnew(tables), REPLAN);
  // The planner would otherwise take the queue for empty, and scan it for every claim.
  await target.run(`analyze ${HOME}.tasks, ${HOME}.tables`);
}

async function keepChunks(
  sides: Connected,
  cutting: Cutting,
  { table, file }: TableState,
  { finished, left, size }: { finished: PageRange[]; left: Task[]; size: Size | undefined },
): Promise<boolean> {
  if (file !== table.storage.file) return false;
  await cutting.stageSnapshot();
  const [pending] = await surveyStaging(sides.target, cutting.snapshot.position, `relation = ${table.oid}`);
  if (pending && !namesItsKeys(pending, table)) return false;
  const { snapshot, extract, plan, hurried = plan } = cutting;
  const pair = cutting.pairs.get(table.oid) as TablePair;
  // Without an index, each repair reads all that has been copied. So it is left to the end, where a key may be there twice until then.
  const later = pending !== undefined && !extract && !(await hasUniqueIndex(sides.target, pair));
  const tie = (own: Sides): Promise<void> =>
    own.target.transaction(async () => {
      if (!later) await repairChunks(own, pair, { snapshot, extract, finished, pending });
      await own.target.run(`update ${HOME}.tables set snapshot = $1 where oid = $2`, [snapshot.name, table.oid]);
      await own.target.run(`delete from ${HOME}.tasks where table_oid = $1 and stage = $2`, [table.oid, STAGE.count]);
      const tooLarge = (size?.bytes ?? 0) > countableBytes(left.length > 0 ? plan : hurried);
      if (tooLarge) await doubt(own.target, [table.oid]);
      const work: Work = { type: "count", tooLarge, upTo: later ? formatLsn(snapshot.position) : undefined };
      await removeTasks(own.target, left);
      await addTasks(own.target, [
        ...chunkTasks(table, size, cutting, { runs: joinAdjacent(rangesOf(left)), after: finished.length }),
        { tableOid: table.oid, weight: 0, stage: STAGE.count, label: `count ${table.label}`, work },
      ]);
    }, `begin; ${MERGE_SETTINGS}; ${LOCK_QUEUE}`);
  const name = `bring the chunks of ${table.label} up to date`;
  await (pending && !later ? givingWay(sides.servers, { purpose: "reader", name }, tie) : tie(sides));
  return true;
}

function hasUniqueIndex(target: Connection, { into }: TablePair): Promise<boolean> {
  return target.value<boolean>(
    `select exists (
       select from pg_index where (indisunique or indisexclusion) and (indrelid = $1 or indrelid in (select relid from pg_partition_tree($1))))`,
    [into.oid],
  );
}

function rangesOf(tasks: Task[]): PageRange[] {
  return tasks.flatMap(({ work }) => (work.type === "chunk" ? [work] : []));
}

function rowTasks(pair: TablePair, size: Size | undefined, cutting: Cutting): NewTask[] {
  const chunks = chunkTasks(pair.table, size, cutting, { runs: [WHOLE_TABLE], after: 0 });
  return [...chunks, ...tasksAfterRows(pair, size?.bytes ?? 0)];
}

/** Cuts the runs of pages that are still to be copied, `after` so many finished chunks. */
function chunkTasks(
  { oid, label }: Table,
  size: Size | undefined,
  { plan, hurried = plan, sourceVersion }: Cutting,
  { runs, after }: { runs: PageRange[]; after: number },
): NewTask[] {
  const small = Math.max(chunkSize(hurried), chunkSize(plan) / MOST_SMALL_CHUNKS);
  const ranges: PageRange[] = [];
  for (const range of runs.flatMap((run) => cutRange(run, size, chunkSize(plan), sourceVersion))) {
    const isNext = hurried !== plan && ranges.length < MOST_SMALL_CHUNKS;
    ranges.push(...(isNext ? cutRange(range, size, small, sourceVersion) : [range]));
  }
  const count = after + ranges.length;
  return ranges.map((range, index) => ({
    tableOid: oid,
    weight: size?.bytes ?? 0,
    stage: STAGE.rows,
    label: `copy ${label}${count > 1 ? ` (chunk ${after + index + 1} of ${count})` : ""}`,
    work: { type: "chunk", ...range, share: shareOf(range, size?.pages ?? 0) },
  }));
}

function shareOf({ firstPage, endPage }: PageRange, pages: number): number {
  return Math.max(0, Math.min(endPage ?? pages, pages) - firstPage) / Math.max(1, pages);
}

/** A raw copy has only the index that merges need. */
export function tasksAfterRows(pair: TablePair, weight: number): NewTask[] {
  const { oid: tableOid, label, key, lookup } = pair.table;
  const name = qualified(pair.into);
  const finders = (key.length > 0 ? key : lookup).map(identifier).join(", ");
  const index = `create ${key.length > 0 ? "unique" : ""} index on ${name} (${finders})`;
  const indexing: NewTask[] =
    hasRawCopy(pair) && finders
      ? [
          {
            tableOid,
            weight,
            stage: STAGE.index,
            label: `index the raw copy of ${label}`,
            work: { type: "sql", sql: index },
          },
        ]
      : [];
  return [
    ...indexing,
    {
      tableOid,
      weight,
      stage: STAGE.analyze,
      label: `analyze ${label}`,
      work: { type: "sql", sql: `analyze ${name}` },
    },
  ];
}
