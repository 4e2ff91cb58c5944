import type { Connection } from "../postgres/connection.js";
import type { PageRange } from "../postgres/pages.js";

/**
 * `schema` and `finish` run in order. The stages between them are open to any worker, and a task there waits
 * only for the earlier stages of its own table.
 */
export const STAGE = { schema: 1, rows: 2, count: 3, index: 4, analyze: 5, finish: 6 } as const;
export type Stage = (typeof STAGE)[keyof typeof STAGE];

/** One of the source's definitions, as `pg_dump` gave it. */
export interface Definition {
  /** The same from one dump to the next. */
  key: string;
  kind: string;
  sql: string;
  /** Empty when the object goes only with the one that it belongs to. */
  undo: string;
  /** The keys of the definitions that it cannot outlive. */
  needs: string[];
  /** Being refused it, for want of a privilege, is only worth a warning. */
  optional: boolean;
}

export type Work =
  | ({ type: "definition" } & Definition)
  | { type: "sql"; sql: string }
  | { type: "script" }
  | ({ type: "chunk" } & PageRange)
  | { type: "count" };

export interface NewTask {
  stage: Stage;
  tableOid: number | null;
  label: string;
  /** Roughly the bytes that it reads. The heaviest goes first. */
  weight: number;
  work: Work;
  done?: boolean;
}

export interface Task extends NewTask {
  id: number;
  done: boolean;
}

const FIELDS = `id, stage, table_oid as "tableOid", label, weight, work, done`;

/** Waits for every task in hand, a dead worker's too, and keeps workers out until the transaction ends. */
export const LOCK_QUEUE = "lock table rcdml.tasks in exclusive mode";

export async function addTasks(target: Connection, tasks: NewTask[]): Promise<void> {
  await target.run(
    `insert into rcdml.tasks (stage, table_oid, label, weight, work, done)
     select stage, "tableOid", label, weight, work, coalesce(done, false)
     from rows from (
       jsonb_to_recordset($1) as (stage int2, "tableOid" oid, label text, weight int8, work jsonb, done boolean)
     ) with ordinality
     order by ordinality`,
    [JSON.stringify(tasks)],
  );
}

export function readTasks(target: Connection): Promise<Task[]> {
  return target.rows<Task>(`select ${FIELDS} from rcdml.tasks order by id`);
}

export async function removeTasks(target: Connection, tasks: Task[]): Promise<void> {
  await target.run("delete from rcdml.tasks where id = any ($1)", [tasks.map(({ id }) => id)]);
}

const CLAIMABLE = `
  not done and stage > ${STAGE.schema} and stage < ${STAGE.finish}
  and not exists (
    select from rcdml.tasks earlier
    where earlier.table_oid = task.table_oid and earlier.stage < task.stage and not earlier.done
    offset 0)`;

export interface ClaimedTask extends Task {
  /** The name of the snapshot that the table's rows are to come from. */
  snapshot: string | null;
}

/**
 * Begins a transaction and claims the next task that can run in it. The task is done, and marked so, in that same
 * transaction, so a dead worker's task frees itself. Its commit need not wait for the disk: if lost, it is done again.
 */
export async function claimTask(target: Connection): Promise<ClaimedTask | undefined> {
  const [task] = await target.rows<ClaimedTask>(`
    begin;
    set local synchronous_commit = off;
    select ${FIELDS}, (select snapshot from rcdml.tables where oid = table_oid) as snapshot
    from rcdml.tasks task
    where ${CLAIMABLE}
    order by stage, weight desc, id
    limit 1
    for update skip locked`);
  if (!task) await target.run("rollback");
  return task;
}

/** Claims, in the same transaction, some tasks of the same stage that are no heavier. */
export function claimMore(target: Connection, { id, stage, weight }: Task, most: number): Promise<Task[]> {
  return target.rows<Task>(`
    select ${FIELDS} from rcdml.tasks task
    where ${CLAIMABLE} and stage = ${stage} and weight <= ${weight} and id <> ${id}
    order by weight desc, id
    limit ${most}
    for update skip locked`);
}

/** The unfinished tasks of a stage that runs in order. It first waits for any that a killed runner's backend still has. */
export function readStage(target: Connection, stage: Stage): Promise<Task[]> {
  return target.rows<Task>(`select ${FIELDS} from rcdml.tasks where stage = $1 and not done order by id for update`, [
    stage,
  ]);
}

/** Holds tasks for the rest of the transaction. */
export function claim(tasks: Task[]): string {
  return `select from rcdml.tasks where id in (${tasks.map(({ id }) => id).join(", ")}) for update`;
}

/** Call it in the transaction that claimed them, whose age is the time that they took together. */
export function markDone(tasks: Task[], rows?: number): string {
  return `
    update rcdml.tasks
    set done = true, rows = ${rows ?? "null"}, milliseconds = 1000 * extract(epoch from clock_timestamp() - now()) / ${tasks.length}
    where id in (${tasks.map(({ id }) => id).join(", ")})`;
}

export interface QueueCounts {
  /** Unfinished tasks for the parallel workers, and those among them that need the snapshot. */
  parallel: number;
  reading: number;
}

export function countTasks(target: Connection): Promise<QueueCounts> {
  return target.row<QueueCounts>(`
    select count(*) filter (where not done and stage > ${STAGE.schema} and stage < ${STAGE.finish}) as parallel,
           count(*) filter (where not done and stage in (${STAGE.rows}, ${STAGE.count})) as reading
    from rcdml.tasks`);
}
