import type { Connection } from "../postgres/connect/connection.js";
import { atHome, HOME } from "../postgres/sql/home.js";
import { arrayLiteral, literal } from "../postgres/sql/identifiers.js";
import type { PageRange } from "../postgres/sql/pages.js";
import type { Lsn } from "../postgres/wal/lsn.js";
import type { Suspension } from "./tables.js";

/**
 * `schema` and `finish` run in order. The stages between them are open to any worker, and a task there waits
 * only for the earlier stages and steps of its own table.
 */
export const STAGE = {
  schema: 1,
  rows: 2,
  count: 3,
  transform: 4,
  dedupe: 5,
  index: 6,
  analyze: 7,
  finish: 8,
} as const;
export type Stage = (typeof STAGE)[keyof typeof STAGE];

/** One of the source's definitions, as `pg_dump` gave it. */
export interface Definition {
  /** The same from one dump to the next. */
  key: string;
  /** The ids of its catalog and of its row there, on the source. Format 1 did not have them, and a grant or a comment has none. */
  address?: string | undefined;
  kind: string;
  sql: string;
  /** Empty when the object goes only with the one that it belongs to. */
  undo: string;
  /** The keys of the definitions that it cannot outlive. */
  needs: string[];
  /** Being refused it, for want of a privilege or of its object, is only worth a warning. */
  optional: boolean;
  /** Whether it is ours to undo, where the target may have had it before: a default privilege, or an object in the same form. */
  ours?: boolean | undefined;
  /** For the user's functions that it calls. */
  pins?: Suspension[];
  /** The copied rows did not fit this index. It is built once the changes since have been merged. */
  postponed?: true;
  /** In place of ours, while it runs. */
  searchPath?: string;
}

export type Work =
  | ({ type: "definition" } & Definition)
  /** One that `restores` puts back an index of the operator's, and must run even if the copy is given up. */
  | { type: "sql"; sql: string; restores?: true }
  | { type: "script" }
  /** Its `share` is of the table's pages. Without one, the table's chunks are all alike. */
  | ({ type: "chunk"; share?: number } & PageRange)
  | { type: "load"; file: ExtractFile; whole: boolean }
  /** With `upTo`, the chunks are from several snapshots, and are first brought to that position. One that is `tooLarge` is left to `verify`. */
  | { type: "count"; upTo?: string; tooLarge?: boolean };

export interface NewTask {
  stage: Stage;
  step?: number;
  /** A source table's oid, or an output's id. */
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
export const LOCK_QUEUE = `lock table ${HOME}.tasks in exclusive mode`;

/** Begins a transaction that changes what the queue holds, and with it the target's rows. */
export const REPLAN = `begin; set local session_replication_role = replica; ${LOCK_QUEUE}`;

export async function addTasks(target: Connection, tasks: NewTask[]): Promise<void> {
  await target.run(
    `insert into ${HOME}.tasks (stage, step, table_oid, label, weight, work, done)
     select stage, coalesce(step, 0), "tableOid", label, weight, work, coalesce(done, false)
     from rows from (
       jsonb_to_recordset($1) as (stage int2, step int, "tableOid" oid, label text, weight int8, work jsonb, done boolean)
     ) with ordinality
     order by ordinality`,
    [JSON.stringify(tasks, (_, value: unknown) => (typeof value === "string" ? atHome(value, target.home) : value))],
  );
}

export function readTasks(target: Connection): Promise<Task[]> {
  return target.rows<Task>(`select ${FIELDS} from ${HOME}.tasks order by id`);
}

export async function removeTasks(target: Connection, tasks: Task[]): Promise<void> {
  await target.run(`delete from ${HOME}.tasks where id = any ($1)`, [tasks.map(({ id }) => id)]);
}

const CLAIMABLE = `
  not done and stage > ${STAGE.schema} and stage < ${STAGE.finish}
  and not exists (
    select from ${HOME}.tasks earlier
    where earlier.table_oid = task.table_oid and (earlier.stage, earlier.step) < (task.stage, task.step) and not earlier.done
    offset 0)`;

const IS_CHUNK = "not done and work ->> 'type' = 'chunk'";

/** A chunk of a table with no key that is begun. In another snapshot, the table might have to start over. */
const IS_TIED = `
  ${IS_CHUNK} and (select definition -> 'key' = '[]' from ${HOME}.tables where oid = task.table_oid)
  and exists (select from ${HOME}.tasks begun where begun.table_oid = task.table_oid and stage = ${STAGE.rows} and done)`;

/** The `spoiled` tables have been rewritten, and cannot be read in this snapshot any more. */
function isTied(spoiled: number[]): string {
  return `${IS_TIED} and table_oid <> all (${arrayLiteral(spoiled)}::oid[])`;
}

/** Once the snapshot has expired, only what must be read in it is begun, so that nothing holds up the next. */
const IS_DUE_LATE = `(${IS_TIED} or not exists (select from ${HOME}.tasks where ${IS_CHUNK}))`;

const CLAIMED = `${FIELDS}, (select snapshot from ${HOME}.tables where oid = table_oid) as snapshot,
  (select position from ${HOME}.tables where oid = table_oid) as position`;

export interface ClaimedTask extends Task {
  /** The snapshot that the table's rows are to come from. */
  snapshot: string | null;
  position: Lsn | null;
}

/**
 * Begins a transaction and claims the next task that can run in it. The task is done, and marked so, in that same
 * transaction, so a dead worker's task frees itself. Its commit need not wait for the disk: if lost, it is done again.
 */
export async function claimTask(
  target: Connection,
  round: string,
  { late, spoiled }: { late: boolean; spoiled: number[] },
): Promise<ClaimedTask | undefined> {
  const due = spoiled.length > 0 ? isTied(spoiled) : late ? IS_DUE_LATE : "true";
  const [task] = await target.rows<ClaimedTask>(`
    begin;
    set local synchronous_commit = off;
    select ${CLAIMED} from ${HOME}.tasks task
    where ${CLAIMABLE} and (select round from ${HOME}.controls) = ${literal(round)} and ${due}
    order by stage, weight desc, id
    limit 1
    for update skip locked`);
  if (!task) await target.run("rollback");
  return task;
}

/** Claims, in the same transaction, some more statements or whole tables, of the same stage, that are no heavier. */
export function claimMore(target: Connection, { id, stage, weight, work }: Task, most: number): Promise<ClaimedTask[]> {
  return target.rows<ClaimedTask>(`
    select ${CLAIMED} from ${HOME}.tasks task
    where ${CLAIMABLE} and stage = ${stage} and weight <= ${weight} and id <> ${id}
      and ${"sql" in work ? "work ? 'sql'" : `work @> '{"firstPage": 0, "endPage": null}'`}
    order by weight desc, id
    limit ${most}
    for update skip locked`);
}

/** The unfinished tasks of a stage that runs in order. It first waits for any that a killed runner's backend still has. */
export function readStage(target: Connection, stage: Stage): Promise<Task[]> {
  return target.rows<Task>(`select ${FIELDS} from ${HOME}.tasks where stage = $1 and not done order by id for update`, [
    stage,
  ]);
}

/** Holds tasks for the rest of the transaction. */
export function claim(tasks: Task[]): string {
  return `select from ${HOME}.tasks where id in (${tasks.map(({ id }) => id).join(", ")}) for update`;
}

/** Call it in the transaction that claimed them, whose age is the time that they took together. */
export function markDone(tasks: Task[], rows: number[] = []): string {
  const ids = arrayLiteral(tasks.map(({ id }) => id));
  return `
    update ${HOME}.tasks
    set done = true, rows = (${arrayLiteral(rows)}::int8[])[array_position(${ids}::int8[], id::int8)],
        milliseconds = 1000 * extract(epoch from clock_timestamp() - now()) / ${tasks.length}
    where id = any (${ids})`;
}

export interface QueueCounts {
  /** Unfinished tasks for the parallel workers, and those among them that need the snapshot. */
  parallel: number;
  reading: number;
  /** There are chunks to read, and all of them can as well be read in a newer snapshot. */
  renewable: boolean;
  /** Some cannot. */
  tied: boolean;
}

/** Once the round is over, it has none. */
export function countTasks(target: Connection, round: string, spoiled: number[] = []): Promise<QueueCounts> {
  return target.row<QueueCounts>(
    `select count(*) as parallel, count(*) filter (where work ->> 'type' in ('chunk', 'count')) as reading,
            coalesce(bool_or(${IS_CHUNK}) and not bool_or(${IS_TIED}), false) as renewable,
            coalesce(bool_or(${isTied(spoiled)}), false) as tied
     from ${HOME}.tasks task
     where not done and stage > ${STAGE.schema} and stage < ${STAGE.finish} and (select round from ${HOME}.controls) = $1`,
    [round],
  );
}

export function isSchemaMade(target: Connection): Promise<boolean> {
  return target.value<boolean>(
    `select not exists (select from ${HOME}.tasks where stage = ${STAGE.schema} and not done)`,
  );
}

/** One file of an extract. */
export interface ExtractFile {
  name: string;
  /** `keys` name the rows of the table's earlier files that are out of date at this position. */
  holds: "rows" | "keys";
  /** Of the snapshot that it is from. */
  position: string;
  /** Those that it holds, or that its keys remove. */
  rows: number;
  /** Of the file as it is stored. */
  bytes: number;
  sha256: string;
  /** Of its text, unless that is UTF-8 or from an SQL_ASCII source. */
  encoding?: string;
}
