import type { Connection } from "../../postgres/connect/connection.js";
import { hasCode, ServerError, SQLSTATE } from "../../postgres/connect/sqlstate.js";
import { identifier } from "../../postgres/sql/identifiers.js";
import { type Text, unchanged } from "../../words.js";
import { type DefinitionTask, namesOf, shortNamesOf } from "../definitions/definitions.js";
import { outdatedIndexes } from "../definitions/outdated-indexes.js";

export type Names = Record<"schema" | "object" | "part", string>;

export interface Revision {
  /** What is on the target and has to go, in the order in which it was made. */
  undo: DefinitionTask[];
  /** The new dump's tasks, marked done where the target already has just that. */
  tasks: DefinitionTask[];
}

/** The keys of the tasks that made these objects or parts. A part with no task of its own was made with its object. */
export function tasksThatMade(tasks: DefinitionTask[], made: Names[]): string[] {
  const keys = new Map<string, string[]>();
  for (const { work } of tasks) {
    if (!work.undo || /ACL$|^COMMENT$/.test(work.kind)) continue;
    const { schema, tag } = shortNamesOf(work);
    const name = `${schema}.${tag}`;
    keys.set(name, [...(keys.get(name) ?? []), work.key]);
  }
  return made.flatMap(({ schema, object, part }) => {
    const tags = part ? [`${object} ${part}`, part, object] : [object];
    return tags.map((tag) => keys.get(`${schema}.${tag}`)).find(Boolean) ?? [];
  });
}

/** Works out how to get from the definitions that were planned to those of a new dump, making some tables and others anew. */
export function revise(
  before: DefinitionTask[],
  now: DefinitionTask[],
  remake: Set<number>,
  spoiled: string[],
): Revision {
  const old = new Map(before.map((task) => [task.work.key, task]));
  const fresh = new Map(now.map((task) => [task.work.key, task]));
  const stale = new Set(spoiled);
  for (const { work } of before) {
    const match = fresh.get(work.key);
    if (match?.work.sql === work.sql && !(work.kind === "TABLE" && remake.has(match.tableOid ?? 0))) continue;
    stale.add(work.key);
    // An identity column's sequence can only be made anew with its table, and a partition's trigger with its parent's.
    const whole = work.undo ? undefined : { SEQUENCE: "TABLE", TRIGGER: "TRIGGER" }[work.kind];
    if (whole) work.needs.filter((key) => old.get(key)?.work.kind === whole).forEach((key) => stale.add(key));
  }
  // A foreign key may check one new partition before another, which it refers to, is attached.
  const tablesOf = ({ work }: DefinitionTask): DefinitionTask[] =>
    work.needs.flatMap((key) => fresh.get(key) ?? []).filter(({ work }) => work.kind === "TABLE");
  const growing = new Set(
    now.filter(({ work }) => work.kind === "TABLE ATTACH" && !old.has(work.key)).flatMap(tablesOf),
  );
  for (const table of growing) tablesOf(table).forEach((parent) => growing.add(parent));
  for (const key of now.filter(({ work }) => work.kind === "FK CONSTRAINT"))
    if (tablesOf(key).some((table) => growing.has(table))) stale.add(key.work.key);
  for (let size = -1; size < stale.size;) {
    size = stale.size;
    for (const { work } of before) if (work.needs.some((key) => stale.has(key))) stale.add(work.key);
    const changed = [
      ...before.filter(({ work }) => stale.has(work.key)),
      ...now.filter(({ work }) => !old.has(work.key)),
    ];
    for (const { work } of outdatedIndexes(before, changed)) stale.add(work.key);
  }
  return {
    undo: before.filter(({ work, done }) => done && work.undo && stale.has(work.key)),
    tasks: now.map((task) => {
      const first = old.get(task.work.key);
      return { ...asSuccessor(task, first), done: (first ?? task).done === true && !stale.has(task.work.key) };
    }),
  };
}

/** What we made is now on the target, and so looks to a later plan as if it had been there before. */
export function asSuccessor(task: DefinitionTask, first = task): DefinitionTask {
  const { kind } = task.work;
  const dropping = first.work.undo && `DROP ${kind} ${identifier(namesOf(task.work).tag)};`;
  const undo = /^(SCHEMA|EXTENSION)$/.test(kind) ? dropping : task.work.undo;
  return { ...task, work: { ...task.work, ours: first.work.ours, undo } };
}

/** The tables that a revision makes anew, so that their rows must be copied again. */
export function remadeTables({ tasks }: Revision): number[] {
  return tasks.flatMap(({ work, done, tableOid }) =>
    work.kind === "TABLE" && !done && tableOid !== null ? [tableOid] : [],
  );
}

/**
 * Drops definitions, last first, in the caller's transaction. Some can only go with their parent, such as a partition's
 * index; these fail at first, and are found gone on the next try. Nothing cascades, so nothing of the operator's is dropped.
 */
export async function undoDefinitions(
  target: Connection,
  tasks: DefinitionTask[],
  standing: (fix: Text) => Text = unchanged,
): Promise<void> {
  const gone = [
    SQLSTATE.undefinedTable,
    SQLSTATE.undefinedObject,
    SQLSTATE.undefinedColumn,
    SQLSTATE.undefinedFunction,
    SQLSTATE.unknownSchema,
  ];
  for (let left = tasks.toReversed(); left.length > 0;) {
    const failed: { task: DefinitionTask; error: ServerError }[] = [];
    for (const task of left) {
      await target.run(`savepoint undo; ${task.work.undo}; release undo`).catch(async (error: unknown) => {
        if (!(error instanceof ServerError)) throw error;
        await target.run("rollback to undo; release undo");
        if (!task.work.optional && !gone.some((code) => hasCode(error, code))) failed.push({ task, error });
      });
    }
    const [first] = failed;
    if (first && failed.length === left.length) {
      throw first.error
        .within(`Cannot drop ${first.task.label}`)
        .advising(standing("Drop what depends on it, then run the same command again."));
    }
    left = failed.map(({ task }) => task);
  }
}
