import { type DefinitionTask, namesOf } from "../../../copy/definitions/definitions.js";
import { outdatedIndexes } from "../../../copy/definitions/outdated-indexes.js";
import type { ColumnChange } from "../columns.js";
import { patchDomain } from "./domain-patch.js";
import { asConstraint, Dump, endsOf, isCostly, isIndex, isKind, isTrimming, nameOf } from "./dump.js";
import { isReplaced, isSteady, type Matches, type Matching } from "./matching.js";
import type { Patch, Surroundings } from "./patch.js";
import { patchServer } from "./server-patch.js";
import { mentions, renamed } from "./sql-text.js";
import { emptyPatch, patchTable, type TablePatch } from "./table-patch.js";
import { readTableText, type TableText } from "./table-text.js";

/** Settles which of the matched definitions can stay on the target, and how its tables and domains must then be altered. */
export class Survivors {
  readonly matches: Matches;
  readonly patches = new Map<DefinitionTask, Patch>();
  private readonly tablePatches = new Map<DefinitionTask, TablePatch | undefined>();
  private readonly texts = new Map<DefinitionTask, TableText | undefined>();

  constructor(
    private readonly before: Dump,
    private readonly now: Dump,
    private readonly matching: Matching,
    /** Only for the tables whose rows can be kept, by their oids. */
    private readonly changes: Map<number, ColumnChange[]>,
    private readonly namesNotNull: boolean,
  ) {
    const { matches } = matching;
    this.matches = matches;
    // Whatever has to go takes others with it.
    for (let size = -1; size !== matches.size;) {
      size = matches.size;
      this.patches.clear();
      this.tablePatches.clear();
      const lost = before.tasks.filter((task) => isKind("TABLE ATTACH")(task) && !matches.has(task));
      const detached = [...new Set(lost.flatMap((task) => before.above(task)))];
      for (const [old, fresh] of matches) if (!this.stands(old, fresh, detached)) matches.delete(old);
      // Not before it is settled which partitions stay attached.
      if (size !== matches.size) continue;
      const successors = new Set(matches.values());
      const added = now.tasks.filter((task) => !successors.has(task));
      const changed = [...before.tasks.filter((task) => !matches.has(task)), ...this.replaced().keys(), ...added];
      const doomed = [
        ...before.tasks.flatMap((task) => this.goesOnlyWith(task)),
        ...outdatedIndexes(before.tasks, changed),
        ...this.keysInTheWay(added.filter(isKind("TABLE ATTACH"))),
      ];
      for (const task of doomed) matches.delete(task);
    }
  }

  /** The routines that stay, and get another definition. */
  replaced(): Matches {
    return new Map([...this.matches].filter(([old, fresh]) => isReplaced(old, fresh, this.matching)));
  }

  /** The tables that it goes on inheriting from. Undefined stands for one that is not there. */
  parentsOf(table: DefinitionTask): (DefinitionTask | undefined)[] {
    const attachment = this.before.attachmentOf(table);
    const names =
      attachment && this.matches.has(attachment) ? [endsOf(attachment).parent] : this.textOf(table)?.parents;
    return (names ?? []).map((name) => this.before.table(name));
  }

  /** While a partition stays attached, its index, or the state of its trigger, can only go with the parent's. */
  private goesOnlyWith(task: DefinitionTask): DefinitionTask[] {
    const isAlike = [isIndex, isKind("TRIGGER")].find((is) => is(task));
    if (!isAlike || this.matches.has(task)) return [];
    const needs = this.before.needsOf(task);
    const attachment = needs.flatMap((table) => this.before.attachmentOf(table) ?? [])[0];
    return attachment && this.matches.has(attachment) ? needs.filter(isAlike) : [];
  }

  /** Foreign keys that would check a new partition before one that it may refer to is attached, as when they go in a circle. */
  private keysInTheWay(attachments: DefinitionTask[]): DefinitionTask[] {
    const above = attachments.map((task) => this.now.above(task));
    return [...this.matches].flatMap(([old, fresh]) => {
      const { owner = "", referred = "" } =
        (above.length > 0 && isKind("FK CONSTRAINT")(old) && asConstraint(fresh)) || {};
      const first = above.findIndex((names) => names.includes(owner));
      return first >= 0 && first < above.findLastIndex((names) => names.includes(referred)) ? old : [];
    });
  }

  private stands(old: DefinitionTask, fresh: DefinitionTask, detached: string[]): boolean {
    if (isKind("TABLE", "DOMAIN")(old)) {
      const patch = isKind("TABLE")(old)
        ? this.patchOf(old)
        : patchDomain(old.work.sql, fresh.work.sql, this.around(old));
      if (patch) this.patches.set(old, patch);
      return patch !== undefined;
    }
    if (isKind("SCHEMA", "EXTENSION")(old)) return true;
    const { sql } = old.work;
    if (isKind("SERVER")(old)) {
      const patch = patchServer(sql, fresh.work.sql);
      if (!patch) return false;
      this.patches.set(old, patch);
    }
    if (isKind("COMMENT")(old) && namesOf(old.work).tag.startsWith("CONSTRAINT ") && this.mayLoseChecks(old))
      return false;
    // A partition cannot leave while the target's older rows refer to it.
    if (isKind("FK CONSTRAINT")(old) && detached.some((name) => name === asConstraint(old)?.referred)) return false;
    return this.before.needsOf(old).every((need) => this.stillNeeds(old, fresh, need)) && this.columnsStand(old, fresh);
  }

  /** A check that is dropped and added again takes its comment along. */
  private mayLoseChecks(comment: DefinitionTask): boolean {
    return this.before
      .needsOf(comment)
      .some((need) => (isKind("TABLE")(need) ? this.patchOf(need) : this.patches.get(need))?.tightens);
  }

  private stillNeeds(old: DefinitionTask, fresh: DefinitionTask, need: DefinitionTask): boolean {
    if (isKind("SCHEMA")(need) && !isTrimming(old)) return true;
    const successor = this.matches.get(need);
    // A partition that is detached keeps its indexes.
    return (
      successor !== undefined && (fresh.work.needs.includes(successor.work.key) || (isIndex(old) && isIndex(need)))
    );
  }

  /** The same text may now mean another column. */
  private columnsStand(old: DefinitionTask, fresh: DefinitionTask): boolean {
    if (
      isSteady(old) ||
      old.work.kind.endsWith(" ATTACH") ||
      (isCostly(old) && old.work.address === fresh.work.address)
    )
      return true;
    return this.before.tablesOf(old).every((table) => {
      const { lost = [], retyped = [] } = this.patchOf(table) ?? {};
      const overwritten =
        isKind("DEFAULT")(old) && this.parentsOf(table).some((parent) => this.patchOf(parent)?.passesDefaults);
      return !mentions(old.work.sql, isCostly(old) ? lost : [...lost, ...retyped]) && !overwritten;
    });
  }

  private patchOf(table: DefinitionTask | undefined): TablePatch | undefined {
    if (table && !this.tablePatches.has(table)) this.tablePatches.set(table, this.workOutPatch(table));
    return table && this.tablePatches.get(table);
  }

  private workOutPatch(old: DefinitionTask): TablePatch | undefined {
    const fresh = this.matches.get(old);
    const changes = old.tableOid === null ? (this.changesBelow(old) ?? []) : this.changes.get(old.tableOid);
    const parents = this.parentsOf(old).map((parent) => this.patchOf(parent));
    if (!fresh || !changes) return undefined;
    // A partition outlives its parent, by being detached.
    if (parents.includes(undefined) && !this.before.attachmentOf(old)) return undefined;
    const around = this.around(old);
    const [before, now] = [this.textOf(old), this.textOf(fresh)];
    if (before && now) {
      const names: [string, string] = [nameOf(old), nameOf(fresh)];
      return patchTable(
        { names, changes, texts: [before, now], parents: parents.filter((patch) => patch !== undefined) },
        around,
      );
    }
    const same = renamed(old.work.sql, around) === fresh.work.sql && !mentions(old.work.sql, around.gone);
    return same && changes.length === 0 ? emptyPatch() : undefined;
  }

  /** A partitioned table's columns have changed as those of its partitions have. */
  private changesBelow(parent: DefinitionTask): ColumnChange[] | undefined {
    for (const attachment of this.before.attachmentsTo(parent).filter((task) => this.matches.has(task))) {
      const partition = this.before.table(endsOf(attachment).partition);
      const changes =
        partition &&
        (partition.tableOid === null ? this.changesBelow(partition) : this.changes.get(partition.tableOid));
      if (changes) return changes;
    }
    return undefined;
  }

  private around(old: DefinitionTask): Surroundings {
    const gone = this.before.needsOf(old).filter((need) => !this.matches.has(need) && !isKind("SCHEMA")(need));
    return { object: this.matching.object, gone: gone.map(nameOf), namesNotNull: this.namesNotNull };
  }

  private textOf(table: DefinitionTask): TableText | undefined {
    if (!this.texts.has(table)) this.texts.set(table, readTableText(table.work.sql));
    return this.texts.get(table);
  }
}
