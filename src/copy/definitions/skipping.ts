import { globOf } from "../../postgres/sql/identifiers.js";
import type { Selection } from "../../state/record.js";
import type { Names } from "../queue/revision.js";
import { type DefinitionTask, shortNamesOf } from "./definitions.js";
import { patternIn } from "../../postgres/sql/renames.js";

/** Rows need these, or the plan has another key for them. */
const NEVER = /^(TABLE|SCHEMA|EXTENSION|DEFAULT|.* ATTACH|ROW SECURITY|DEFAULT ACL|USER MAPPING|ALTERATION)$/;
/** Their names in a dump begin with their table's. */
const OF_TABLE = /^((FK |CHECK )?CONSTRAINT|TRIGGER|POLICY|RULE)$/;
const ANNOTATION = /^(ACL|COMMENT|SECURITY LABEL|OWNER|SEQUENCE OWNED BY|INDEX ATTACH)$/;

/** With the target's names. */
export function skipsOf({ definitions, schemas }: Pick<Selection, "definitions" | "schemas">): string[] {
  return (definitions?.skip ?? []).map((pattern) => patternIn(schemas?.rename, pattern));
}

/** An object's pattern need not have the schema. A part's has that and its table, so that none meant for an object can match it. No wildcard spans a dot. */
export function isSkipped(patterns: string[], { schema, object, part }: Names): boolean {
  const names = part ? [schema, object, part] : [schema, object];
  return patterns.some((pattern) => {
    const pieces = pattern.split(".");
    const from = names.length - pieces.length;
    return (
      (from === 0 || (from === 1 && !part)) && pieces.every((piece, at) => globOf(piece).test(names[from + at] ?? ""))
    );
  });
}

/** A routine's are without its arguments. Undefined for what cannot be skipped. */
export function skippableNames({ work }: DefinitionTask): Names | undefined {
  if (NEVER.test(work.kind) || ANNOTATION.test(work.kind)) return undefined;
  // An identity's sequence is part of its column.
  if (work.kind === "SEQUENCE" && !work.undo) return undefined;
  const { schema, tag } = shortNamesOf(work);
  const at = OF_TABLE.test(work.kind) ? tag.indexOf(" ") : -1;
  if (at >= 0) return { schema, object: tag.slice(0, at), part: tag.slice(at + 1) };
  return { schema, object: tag, part: "" };
}

/** The owners, grants, comments and attachments of some definitions. */
export function annotationsOf<Task extends DefinitionTask>(tasks: Task[], annotated: Task[]): Task[] {
  const keys = new Set(annotated.map(({ work }) => work.key));
  return tasks.filter(({ work }) => ANNOTATION.test(work.kind) && work.needs.some((key) => keys.has(key)));
}

/** The tasks of what the operator supplies on the target, or does without. What uses it is still made. */
export function skippedTasks<Task extends DefinitionTask>(tasks: Task[], patterns: string[]): Task[] {
  if (patterns.length === 0) return [];
  const named = tasks.filter((task) => {
    const names = skippableNames(task);
    return names && isSkipped(patterns, names);
  });
  return [...named, ...annotationsOf(tasks, named)];
}

/** For a definition that the target refuses. */
export function adviceToSkip(task: DefinitionTask): string | undefined {
  const names = skippableNames(task);
  const name =
    names &&
    [names.schema, names.object, names.part]
      .filter(Boolean)
      .map((each) => each.replaceAll(".", "?"))
      .join(".");
  return (
    name &&
    `To supply it there yourself, or do without it, put in the plan: definitions: { skip: [${/^[\w.]+$/.test(name) ? name : JSON.stringify(name)}] }`
  );
}
