import type { DefinitionTask } from "../../../copy/definitions.js";
import type { ColumnChange } from "../columns.js";
import { patchDomain } from "./domain-patch.js";
import { Dump, endsOf, isCostly, isIndex, isKind, isTrimming, nameOf } from "./dump.js";
import { isSteady, type Matches, type Matching } from "./matching.js";
import type { Patch, Surroundings } from "./patch.js";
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
      for (const index of before.tasks.filter((task) => this.goesOnlyWithParent(task)))
        before
          .needsOf(index)
          .filter(isIndex)
          .forEach((parent) => matches.delete(parent));
    }
  }

  /** The tables that it goes on inheriting from. Undefined stands for one that is not there. */
  parentsOf(table: DefinitionTask): (DefinitionTask | undefined)[] {
    const attachment = this.before.attachmentOf(table);
    const names =
      attachment && this.matches.has(attachment) ? [endsOf(attachment).parent] : this.textOf(table)?.parents;
    return (names ?? []).map((name) => this.before.table(name));
  }

  /** A partition's index that must go, while the partition stays attached. */
  private goesOnlyWithParent(task: DefinitionTask): boolean {
    if (!isIndex(task) || this.matches.has(task)) return false;
    const attachment = this.before.needsOf(task).flatMap((table) => this.before.attachmentOf(table) ?? [])[0];
    return attachment !== undefined && this.matches.has(attachment);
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
    // A partition cannot leave while the target's older rows refer to it.
    if (isKind("FK CONSTRAINT")(old) && detached.some((name) => sql.includes(`REFERENCES ${name}(`))) return false;
    return this.before.needsOf(old).every((need) => this.stillNeeds(old, fresh, need)) && this.columnsStand(old, fresh);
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
