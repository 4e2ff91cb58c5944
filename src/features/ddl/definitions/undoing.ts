import type { DefinitionTask } from "../../../copy/definitions/definitions.js";
import { Sql } from "../../../postgres/sql/syntax.js";
import { STAGE } from "../../../state/tasks.js";
import { asConstraint, Dump, endsOf, isIndex, isKind, nameOf, splitMarks } from "./dump.js";
import { skeleton } from "./sql-text.js";
import { Survivors } from "./survivors.js";

/** What the target has to lose, for `undoDefinitions`: the last goes first. */
export function undoing(before: Dump, { matches, patches }: Survivors): DefinitionTask[] {
  const by = (task: DefinitionTask, undo: string): DefinitionTask => ({ ...task, work: { ...task.work, undo } });
  const parts = [...patches].flatMap(([task, { early }]) =>
    early.map((sql) => ({ ...by(task, sql), label: `a part of ${task.label}` })),
  );
  const identities = before.tasks.filter(isIndex).flatMap((index) =>
    marksOnlyOf(index, matches.get(index)).flatMap((mark) => {
      const [alter, identity] = Sql.of(mark).clauses("REPLICA IDENTITY");
      return identity.text ? by(index, `${alter.text} replica identity default`) : [];
    }),
  );
  const lost = before.tasks.filter((task) => !matches.has(task) && !isKind("SCHEMA")(task));
  // A partition must be detached before its parent is dropped or altered, and after the foreign keys are gone.
  const order = (task: DefinitionTask): number => (isKind("TABLE ATTACH")(task) ? STAGE.rows : task.stage);
  return [
    ...parts.reverse(),
    ...identities,
    ...lost.toSorted((a, b) => order(a) - order(b)).map((task) => by(task, undoOf(task))),
  ].filter(({ work }) => work.undo);
}

/** A dump has no way to drop these by themselves. */
function undoOf(task: DefinitionTask): string {
  const { kind, undo } = task.work;
  if (kind === "TABLE ATTACH") return `alter table ${endsOf(task).parent} detach partition ${endsOf(task).partition}`;
  const constraint = asConstraint(task);
  if (isIndex(task) && !undo)
    return constraint ? `${constraint.alter} drop constraint ${constraint.name}` : `drop index ${nameOf(task)}`;
  if (kind === "SEQUENCE OWNED BY") return `alter sequence ${nameOf(task)} owned by none`;
  if (kind === "DEFAULT" && !Sql.of(undo).has("ONLY")) return Sql.of(undo).replaced("ALTER TABLE", "ALTER TABLE ONLY");
  return isIdentity(task) ? `${Sql.of(task.work.sql).before("ADD GENERATED").text} drop identity if exists` : undo;
}

export function isIdentity(task: DefinitionTask): boolean {
  return isKind("SEQUENCE")(task) && Sql.of(task.work.sql).has("ADD GENERATED");
}

export function marksOnlyOf(index: DefinitionTask, other: DefinitionTask | undefined): string[] {
  const theirs = other ? splitMarks(other).marks.map(skeleton) : [];
  return splitMarks(index).marks.filter((mark) => !theirs.includes(skeleton(mark)));
}
