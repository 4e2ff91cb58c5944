import { groupedBy } from "../../../catalog/objects.js";
import { addedConstraint, type ConstraintText } from "../../../copy/definitions/constraint-text.js";
import { type DefinitionTask, namesOf } from "../../../copy/definitions/definitions.js";
import { qualified, unquoted } from "../../../postgres/sql/identifiers.js";
import { Sql } from "../../../postgres/sql/syntax.js";
import type { Landmarks } from "../../../state/record.js";

/** The tasks of one dump, and how they hang together. */
export class Dump {
  private readonly byKey: Map<string, DefinitionTask>;
  private readonly tables: Map<string, DefinitionTask>;
  /** By the partition, and by its parent. */
  private readonly attachments = new Map<DefinitionTask | undefined, DefinitionTask>();
  private readonly partitions: Map<string, DefinitionTask[]>;

  constructor(
    readonly tasks: DefinitionTask[],
    readonly landmarks: Landmarks,
  ) {
    this.byKey = new Map(tasks.map((task) => [task.work.key, task]));
    this.tables = new Map(tasks.filter(isKind("TABLE")).map((task) => [nameOf(task), task]));
    const attaching = tasks.filter(isKind("TABLE ATTACH"));
    for (const task of attaching) this.attachments.set(this.table(endsOf(task).partition), task);
    this.partitions = groupedBy(attaching, (task) => endsOf(task).parent);
  }

  task(key: string): DefinitionTask | undefined {
    return this.byKey.get(key);
  }

  table(name: string): DefinitionTask | undefined {
    return this.tables.get(name);
  }

  needsOf({ work }: DefinitionTask): DefinitionTask[] {
    return work.needs.flatMap((key) => this.byKey.get(key) ?? []);
  }

  /** The tables that it is on, or refers to. A foreign key needs an index, and a sequence's ownership only the sequence. */
  tablesOf(task: DefinitionTask): DefinitionTask[] {
    const needs = this.needsOf(task);
    return [...needs, ...needs.filter((need) => !isKind("TABLE")(need)).flatMap((need) => this.needsOf(need))].filter(
      isKind("TABLE"),
    );
  }

  attachmentOf(partition: DefinitionTask): DefinitionTask | undefined {
    return this.attachments.get(partition);
  }

  attachmentsTo(parent: DefinitionTask): DefinitionTask[] {
    return this.partitions.get(nameOf(parent)) ?? [];
  }

  /** The names of the partitioned tables above an attachment. */
  above(attachment: DefinitionTask | undefined): string[] {
    const parent = attachment && endsOf(attachment).parent;
    return parent ? [parent, ...this.above(this.attachments.get(this.table(parent)))] : [];
  }

  /** The oids of the tables that hold its rows. */
  leavesOf(table: DefinitionTask | undefined): number[] {
    if (!table || table.tableOid !== null) return table?.tableOid ? [table.tableOid] : [];
    return this.attachmentsTo(table).flatMap((attachment) => this.leavesOf(this.table(endsOf(attachment).partition)));
  }
}

export function isKind(...kinds: string[]): (task: DefinitionTask) => boolean {
  return ({ work }) => kinds.includes(work.kind);
}

export const isIndex = isKind("INDEX", "CONSTRAINT");
/** Making one of these reads the whole table. */
export const isCostly = isKind("INDEX", "CONSTRAINT", "FK CONSTRAINT", "CHECK CONSTRAINT");
export const isRoutine = isKind("FUNCTION", "PROCEDURE");
export const isTrimming = isKind("ACL", "COMMENT", "SECURITY LABEL", "OWNER");

export function asConstraint(task: DefinitionTask): ConstraintText | undefined {
  return isCostly(task) ? addedConstraint(task.work.sql) : undefined;
}

/** Without a routine's arguments, or a constraint's table. */
export function plainName(task: DefinitionTask): string {
  const constraint = asConstraint(task);
  const { tag } = namesOf(task.work);
  return constraint ? unquoted(constraint.name) : isRoutine(task) ? tag.replace(/\(.*/s, "") : tag;
}

/** Quoted, and with its schema. */
export function nameOf(task: DefinitionTask): string {
  return qualified({ schema: namesOf(task.work).schema, name: plainName(task) });
}

export function oidOf({ work }: DefinitionTask): string {
  return work.address?.split("/")[1] ?? "";
}

export function endsOf({ work }: DefinitionTask): { parent: string; partition: string; isDefault: boolean } {
  const sql = Sql.of(work.sql);
  const [parent, partition] = [sql.after("ALTER TABLE").name, sql.after("ATTACH PARTITION").name];
  return { parent, partition, isDefault: sql.has("DEFAULT") };
}

/** A dump gives with an index the statements that make it the table's replica identity, or the order to cluster by. */
export function splitMarks({ work }: DefinitionTask): { index: string; marks: string[] } {
  const [index, marks]: [string[], string[]] = [[], []];
  for (const sql of Sql.of(work.sql).split(";"))
    (sql.endsWith("REPLICA IDENTITY USING INDEX ?") || sql.endsWith("CLUSTER ON ?") ? marks : index).push(sql.text);
  return { marks, index: index.join(";") };
}
