import type { Emit } from "../../events.js";
import { readTextFile } from "../../plan/text-file.js";
import type { Connection } from "../../postgres/connect/connection.js";
import type { Server } from "../../postgres/connect/server.js";
import { hasCode, ServerError, SQLSTATE } from "../../postgres/connect/sqlstate.js";
import { type Servers, withWorkers } from "../../postgres/connect/workers.js";
import { batchSize } from "../../postgres/locks/lock-table.js";
import { WITHOUT_DEFAULTS } from "../../postgres/sql/default-privileges.js";
import { loadParser } from "../../postgres/sql/syntax.js";
import { claim, markDone, type NewTask, readStage, STAGE, type Stage, type Task } from "../../state/tasks.js";
import { say, type Text } from "../../words.js";
import type { Throttle } from "../queue/throttle.js";
import { LOCKS_OF_STATEMENT, withWayOn, prepareForBuilding, statementOf, taskFailure } from "../queue/worker.js";
import { independentRuns } from "./independence.js";
import { addForeignKey, runOptional } from "./lenient.js";

/** The most statements in one transaction. Each holds its locks until the commit, so a small lock table allows fewer. */
const BATCH = 200;
/** A batch ends once it has read this much, so that a crash loses little. */
const BATCH_WEIGHT = 16 << 20;

/** The dump's grants start from PostgreSQL's built-in ones, so these must be made with no others. */
const GETS_DEFAULTS =
  /^(SCHEMA|(FOREIGN )?TABLE|(MATERIALIZED )?VIEW|SEQUENCE|FUNCTION|PROCEDURE|AGGREGATE|(SHELL )?TYPE|DOMAIN)$/;

export function readSchemaFile(file: string): string {
  // pg_dump's own output starts and ends with a psql command that means nothing to a server.
  return readTextFile(file, 256 << 20).replace(/^\\(un)?restrict \w+\r?$/gm, "");
}

/** Runs the operator's schema file, once, as psql would: under the database's own settings. */
export function runSchemaFile(server: Server, file: string): Promise<void> {
  const run = (target: Connection): Promise<void> =>
    target.transaction(async () => {
      const tasks = await readStage(target, STAGE.schema);
      if (tasks.length === 0) return;
      const sql = readSchemaFile(file);
      await target.run(sql).catch((error: unknown) => {
        if (!(error instanceof ServerError)) throw error;
        const line = error.position ? `, line ${[...sql].slice(0, error.position).join("").split("\n").length}` : "";
        throw error.within(`Cannot run ${file}${line}`).advising("Correct the file, then run the same command again.");
      });
      await target.run(`reset session authorization; ${markDone(tasks)}`);
    });
  return server.withConnection("schema", run, { nativeFormats: true, triggers: true });
}

export interface Ordering {
  stage: Stage;
  throttle: Throttle;
  emit: Emit;
  /** The kinds of definition to make, if not all. */
  only?: RegExp | undefined;
  /** The target's tables whose rows are not simply the source's. */
  derived?: number[];
}

/** Runs the `schema` or the `finish` stage, many statements to a round trip, and unrelated tables side by side. */
export async function runInOrder(servers: Servers, ordering: Ordering): Promise<void> {
  const { stage, throttle, only } = ordering;
  await servers.target.withConnection("schema", async (target) => {
    await prepareForBuilding(target);
    const tasks = (await readStage(target, stage)).filter((task) => !only || isOfKind(task, only));
    for (const lanes of independentRuns(tasks, throttle.jobs, BATCH)) {
      const next = (): Task[] => lanes.pop() ?? [];
      const size = await batchSize(target, { most: BATCH, locks: LOCKS_OF_STATEMENT, sharers: lanes.length });
      if (lanes.length === 1) await runLane(target, next(), size, ordering);
      else {
        await withWorkers(servers, { purpose: "schema", jobs: lanes.length }, async (sides) => {
          await prepareForBuilding(sides.target);
          while (lanes.length > 0) await runLane(sides.target, next(), size, ordering);
        });
      }
    }
  });
}

async function runLane(target: Connection, tasks: Task[], size: number, ordering: Ordering): Promise<void> {
  for (let start = 0; start < tasks.length;) {
    await ordering.throttle.whilePaused();
    const batch = firstBatch(tasks.slice(start, start + size));
    try {
      await target.transaction(
        async () => {
          await runBatch(target, batch, ordering);
          await target.run(markDone(batch));
        },
        `begin; set local synchronous_commit = off; ${claim(batch)}`,
      );
      start += batch.length;
    } catch (error) {
      // A foreign key on a partitioned table also locks its partitions, which may be in another lane.
      if (hasCode(error, SQLSTATE.deadlock)) continue;
      // And those may be many more locks than were reckoned with. A foreign key with orphans, or whose name is taken, has to be singled out.
      const { outOfMemory, foreignKeyViolation, duplicateObject } = SQLSTATE;
      if (!hasCode(error, outOfMemory, foreignKeyViolation, duplicateObject) || batch.length === 1) throw error;
      size = Math.ceil(batch.length / 4);
    }
  }
}

function isOptional({ work }: NewTask): boolean {
  return work.type === "definition" && work.optional;
}

function isOfKind({ work }: NewTask, kinds: RegExp): boolean {
  return work.type === "definition" && kinds.test(work.kind);
}

/** One that may be refused, or that sets default privileges, has a batch to itself. */
function goesAlone(task: Task): boolean {
  return isOptional(task) || isOfKind(task, /^DEFAULT ACL$/);
}

function firstBatch(tasks: Task[]): Task[] {
  let weight = 0;
  const end = tasks.findIndex((task, index) => {
    const full = weight > BATCH_WEIGHT || (index > 0 && [task, tasks[0] as Task].some(goesAlone));
    weight += task.weight;
    return full;
  });
  return end < 0 ? tasks : tasks.slice(0, end);
}

/** In the caller's transaction. */
export async function runBatch(
  target: Connection,
  batch: NewTask[],
  { emit, derived = [] }: Pick<Ordering, "emit" | "derived">,
): Promise<void> {
  await loadParser();
  const [first] = batch as [NewTask];
  const warn = (message: Text): void => emit({ type: "warning", code: "definition-left", message });
  try {
    if (isOptional(first))
      return (await runOptional(target, first)).forEach(({ problem, fix }) => warn(say`${problem} ${fix}`));
    if (batch.length === 1 && isOfKind(first, /^FK CONSTRAINT$/))
      return (await addForeignKey(target, first, derived)).forEach(warn);

    const statements = batch.map(statementOf);
    const onError = "Cannot set the default privileges aside";
    if (batch.some((task) => isOfKind(task, GETS_DEFAULTS))) {
      statements.unshift({ sql: WITHOUT_DEFAULTS.before, onError });
      statements.push({ sql: WITHOUT_DEFAULTS.after, onError });
    }
    await target.batch(statements);
  } catch (error) {
    throw error instanceof ServerError ? taskFailure(withWayOn(error, batch)) : error;
  }
}

/** The kinds of definition that an extension needs, and nothing more. */
export const EXTENSIONS_ALONE = /^(SCHEMA|EXTENSION)$/;
