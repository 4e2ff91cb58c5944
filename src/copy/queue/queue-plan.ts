import { Refusal } from "../../errors.js";
import { BACK_TO_COPYING } from "../../lifecycle/transitions.js";
import type { Connection } from "../../postgres/connect/connection.js";
import { countLocks, findShortage, LOCKS_BESIDE_DROPPED_TABLE } from "../../postgres/locks/lock-table.js";
import type { Lsn } from "../../postgres/wal/lsn.js";
import { reopenFailedVerify } from "../../state/ranges.js";
import {
  type Landmarks,
  type ObjectSums,
  saveBaseline,
  saveLandmarks,
  saveObjectSums,
  updateRecord,
} from "../../state/record.js";
import { forgetTables, oidsOf, readStoredTables, saveTables, type Table, type TablePair } from "../../state/tables.js";
import { addTasks, type NewTask, readTasks, removeTasks, REPLAN, STAGE, type Task } from "../../state/tasks.js";
import { say } from "../../words.js";
import type { DefinitionTask } from "../definitions/definitions.js";
import { emptyTable } from "../rows/empty.js";
import { dropRawCopies, readRawCopied } from "../rows/raw-copies.js";
import { type Names, remadeTables, revise, tasksThatMade, undoDefinitions } from "./revision.js";

export interface CopyPlan {
  /** Of the snapshot that the plan is made from. */
  position: Lsn;
  tables: Table[];
  objects: ObjectSums;
  landmarks: Landmarks;
  /** From `pg_dump`, if the schema is cloned. Otherwise no definition is made or dropped. */
  definitions: DefinitionTask[] | undefined;
  /** Runs the operator's schema file. */
  script: boolean;
  /** Statements to run last. They replace those of an earlier plan. */
  finishing: NewTask[];
  /** Tables to copy again. */
  redo: Set<number>;
  /** Those of them that stay on the target and are only emptied. */
  emptied: TablePair[];
  /** Definitions that were changed or dropped on the target. */
  spoiled: Names[];
  /** Drops what is computed from the tables that are copied again. */
  dropDerived: () => Promise<void>;
}

/** Puts a plan in the queue, in one transaction, keeping what an earlier plan has done where that is still good. */
export async function installPlan(target: Connection, plan: CopyPlan): Promise<Table[]> {
  return target.transaction(async () => {
    const rawCopies = (await readRawCopied(target)).filter((oid) => plan.redo.has(oid));
    const before = await readTasks(target);
    const made = plan.definitions ? before.filter(isDefinition) : [];
    const revision = revise(made, plan.definitions ?? [], plan.redo, tasksThatMade(made, plan.spoiled));
    await requireRoom(target, { undo: revision.undo, emptied: plan.emptied, rawCopies: rawCopies.length });
    // These may be using a type that is about to be made anew.
    await plan.dropDerived();
    await dropRawCopies(target, rawCopies);
    await undoDefinitions(target, revision.undo);
    for (const pair of plan.emptied) await emptyTable(target, pair);

    const again = new Set([...plan.redo, ...remadeTables(revision)]);
    const present = new Set(oidsOf(plan.tables));
    const stored = (await readStoredTables(target)).map(({ oid }) => oid);
    const kept = new Set(stored.filter((oid) => present.has(oid) && !again.has(oid)));
    await forgetTables(
      target,
      stored.filter((oid) => !kept.has(oid)),
    );
    await saveTables(target, plan.tables);
    await removeTasks(target, [...made, ...rowTasksBut(before, kept)]);

    // The rows of a table that stays are older than its new index, and may not fit it until they have been merged.
    const definitions = revision.tasks.map((task) =>
      task.stage === STAGE.index && !task.done && kept.has(task.tableOid ?? 0)
        ? { ...task, stage: STAGE.finish }
        : task,
    );
    const script: NewTask[] = plan.script
      ? [{ tableOid: null, weight: 0, stage: STAGE.schema, label: "the schema file", work: { type: "script" } }]
      : [];
    await addTasks(target, [...script, ...definitions, ...plan.finishing]);
    await saveObjectSums(target, plan.objects);
    await saveLandmarks(target, plan.landmarks);
    await saveBaseline(target, null);
    await updateRecord(target, { ...BACK_TO_COPYING, schemaLsn: plan.position });
    await reopenFailedVerify(target);
    return plan.tables.filter(({ oid }) => !kept.has(oid));
  }, REPLAN);
}

/** What a redo drops and empties must commit together with the plan that makes it again. */
async function requireRoom(
  target: Connection,
  { undo, emptied, rawCopies }: { undo: DefinitionTask[]; emptied: TablePair[]; rawCopies: number },
): Promise<void> {
  const oids = emptied.map(({ into }) => into.oid);
  const locksOf = await countLocks(target, oids);
  const dropped = rawCopies + undo.filter(({ work }) => work.kind === "TABLE").length;
  const locks = oids.reduce(
    (sum, oid) => sum + locksOf(oid),
    undo.length + rawCopies + dropped * LOCKS_BESIDE_DROPPED_TABLE,
  );
  const shortage = await findShortage(target, "Clearing away what is to be copied again", locks);
  if (!shortage?.certain) return;
  throw new Refusal(
    "lock-table",
    shortage.problem,
    say`No table was dropped or emptied. ${shortage.fix} Then run the same command again. If you named the tables, naming fewer at a time does too.`,
  );
}

/** The tasks that fill, index or finish tables, but for those of the tables that are kept. */
export function rowTasksBut(tasks: Task[], kept: Set<number>): Task[] {
  const isRows = ({ work }: Task): boolean => work.type !== "definition" && work.type !== "script";
  return tasks.filter((task) => isRows(task) && (task.stage === STAGE.finish || !kept.has(task.tableOid ?? 0)));
}

export function isDefinition(task: Task): task is Task & DefinitionTask {
  return task.work.type === "definition";
}
