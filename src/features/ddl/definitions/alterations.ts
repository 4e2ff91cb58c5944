import { groupedBy } from "../../../catalog/objects.js";
import type { DefinitionTask } from "../../../copy/definitions/definitions.js";
import { asSuccessor } from "../../../copy/queue/revision.js";
import { Sql } from "../../../postgres/sql/syntax.js";
import { STAGE } from "../../../state/tasks.js";
import { asConstraint, Dump, endsOf, isCostly, isIndex, isKind } from "./dump.js";
import type { Moves } from "./moves.js";
import { Survivors } from "./survivors.js";
import { isIdentity, marksOnlyOf, undoing } from "./undoing.js";

/** A statement for the target, and the tables that may be at fault if it fails. */
export interface Alteration {
  task: DefinitionTask;
  tables: number[];
}

/** How the target gets from one dump to the next, in the order of the work. */
export interface Alterations {
  undo: DefinitionTask[];
  /** Renames, new columns, and all that is made before the rows. */
  define: Alteration[];
  /** For tables that stay, once their rows are up to date. */
  settle: Alteration[];
  /** Indexes, keys, triggers and grants. During the bulk copy, they are left to its queue. */
  finish: Alteration[];
  /** The new dump. Only those of `finish` are not marked done. */
  tasks: DefinitionTask[];
  /** Tables that get a constraint, and those that their foreign keys join them to. */
  constrained: Set<number>;
  joined: Set<number>;
  /** The tables that stay, and are altered. */
  patched: Set<number>;
}

/** `queued` are the definitions that were planned and are not made yet. */
export function planAlterations(
  before: Dump,
  now: Dump,
  survivors: Survivors,
  moves: Moves,
  queued: DefinitionTask[],
): Alterations {
  const { matches, patches } = survivors;
  const kept = new Map([...matches].map(([old, fresh]) => [fresh, old]));
  const replaced = survivors.replaced();
  const plan: Alterations = {
    undo: undoing(before, survivors),
    define: [],
    settle: [],
    finish: [],
    tasks: [],
    constrained: new Set(),
    joined: new Set(),
    patched: new Set(),
  };
  const users = groupedBy(
    now.tasks.filter(isKind("TABLE")).flatMap((table) => table.work.needs.map((key) => ({ key, table }))),
    ({ key }) => key,
  );
  const leavesOf = (task: DefinitionTask): number[] =>
    isKind("DOMAIN")(task)
      ? (users.get(task.work.key) ?? []).flatMap(({ table }) => now.leavesOf(table))
      : tablesBehind(now, task);
  const altering = (task: DefinitionTask, sql: string): Alteration => ({
    task: { ...task, work: { ...task.work, sql, kind: "ALTERATION", optional: false } },
    tables: leavesOf(task),
  });

  // A parent's columns come first, since its statements reach its heirs.
  const reached = new Set<DefinitionTask>();
  const alterInPlace = (old: DefinitionTask | undefined): void => {
    const [fresh, patch] = [old && matches.get(old), old && patches.get(old)];
    if (!old || !fresh || !patch || reached.has(old)) return;
    reached.add(old);
    if (isKind("TABLE")(old)) survivors.parentsOf(old).forEach(alterInPlace);
    plan.define.push(...patch.structure.map((sql) => altering(fresh, sql)));
    plan.settle.push(...patch.late.map((sql) => altering(fresh, sql)));
    if (patch.early.length + patch.structure.length + patch.late.length > 0)
      leavesOf(fresh).forEach((oid) => plan.patched.add(oid));
    if (patch.tightens) leavesOf(fresh).forEach((oid) => plan.constrained.add(oid));
  };

  const waiting = new Map(queued.map((task) => [`${task.work.key} ${task.work.sql}`, task]));
  const schemas: Alteration[] = [];
  const late = new Map<string, Alteration>();
  for (const fresh of now.tasks) {
    const old = kept.get(fresh);
    const earlier = waiting.get(`${fresh.work.key} ${fresh.work.sql}`);
    const task = { ...asSuccessor(fresh, old ?? earlier), stage: earlier?.stage ?? fresh.stage };
    plan.tasks.push({ ...task, done: old !== undefined || task.stage === STAGE.schema });
    if (old) {
      alterInPlace(old);
      if (replaced.has(old))
        plan.define.push(altering(fresh, Sql.of(fresh.work.sql).replaced("CREATE", "CREATE OR REPLACE")));
      if (isIndex(old)) plan.settle.push(...marksOnlyOf(fresh, old).map((sql) => altering(fresh, sql)));
      continue;
    }
    const onKeptTable = now.tablesOf(fresh).flatMap((table) => kept.get(table) ?? []);
    const wasDetached = onKeptTable.some(
      (table) => before.attachmentOf(table) && survivors.parentsOf(table).length === 0,
    );
    const step = { task: wasDetached ? inPlaceOfInherited(task) : task, tables: leavesOf(fresh) };
    if (!earlier && constrains(fresh))
      step.tables.forEach((oid) => plan[isKind("FK CONSTRAINT")(fresh) ? "joined" : "constrained"].add(oid));

    // An identity needs its column NOT NULL, and a default must come after the parent's.
    const waits =
      (onKeptTable.length > 0 && (isKind("DEFAULT")(fresh) || isIdentity(fresh))) ||
      fresh.work.needs.some((key) => late.has(key));
    if (task.stage !== STAGE.schema) plan.finish.push(step);
    else if (waits) late.set(fresh.work.key, step);
    else (isKind("SCHEMA")(fresh) ? schemas : plan.define).push(step);
  }

  for (const tables of now.tasks.filter(isKind("FK CONSTRAINT")).map(leavesOf))
    if (tables.some((oid) => plan.constrained.has(oid))) tables.forEach((oid) => plan.joined.add(oid));
  plan.define.unshift(...moves.aside.map(renaming), ...schemas, ...moves.home.map(renaming));
  plan.settle.push(...late.values());
  plan.finish.sort((a, b) => a.task.stage - b.task.stage);
  return plan;
}

function renaming(sql: string): Alteration {
  const work = { type: "definition" as const, key: "", kind: "ALTERATION", sql, undo: "", needs: [], optional: false };
  return { task: { work, label: "a name", stage: STAGE.schema, tableOid: null, weight: 0 }, tables: [] };
}

/** The tables whose rows a definition is about. A new partition narrows the default one too. */
function tablesBehind(dump: Dump, task: DefinitionTask): number[] {
  if (isKind("TABLE")(task)) return dump.leavesOf(task);
  if (isCostly(task)) return dump.tablesOf(task).flatMap((table) => dump.leavesOf(table));
  const parent = isKind("TABLE ATTACH")(task) && dump.table(endsOf(task).parent);
  const both = parent ? dump.attachmentsTo(parent).filter((each) => each === task || endsOf(each).isDefault) : [];
  return both.flatMap((each) => dump.leavesOf(dump.table(endsOf(each).partition)));
}

function constrains(task: DefinitionTask): boolean {
  return isKind("INDEX")(task)
    ? Sql.of(task.work.sql).has("CREATE UNIQUE")
    : isCostly(task) || isKind("TABLE ATTACH")(task);
}

/** A partition that is detached keeps its parent's foreign keys as its own. */
function inPlaceOfInherited(task: DefinitionTask): DefinitionTask {
  const key = isKind("FK CONSTRAINT")(task) && asConstraint(task);
  return key
    ? { ...task, work: { ...task.work, sql: `${key.alter} drop constraint if exists ${key.name}; ${task.work.sql}` } }
    : task;
}
