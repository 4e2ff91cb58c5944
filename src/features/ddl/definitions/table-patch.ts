import { isDeepStrictEqual } from "node:util";
import { checksum } from "../../../catalog/objects.js";
import { identifier, literal, unquoted } from "../../../postgres/sql/identifiers.js";
import { Sql } from "../../../postgres/sql/syntax.js";
import type { ColumnChange } from "../columns.js";
import { changedChecks, nameOfNotNull, type Patch, type Surroundings } from "./patch.js";
import { mentions, renamed } from "./sql-text.js";
import type { ColumnText, TableText } from "./table-text.js";

export interface TablePatch extends Patch {
  changes: ColumnChange[];
  /** What its statements do to the tables that inherit from it too, so that those must leave it out. */
  passed: Set<string>;
  /** Old names, quoted, that no longer mean the same column; and those whose column has another type. */
  lost: string[];
  retyped: string[];
  /** It sets or drops a default of its heirs. */
  passesDefaults: boolean;
}

export interface TableChange {
  names: [before: string, now: string];
  texts: [before: TableText, now: TableText];
  changes: ColumnChange[];
  /** The patches of the tables that it goes on inheriting from. */
  parents: TablePatch[];
}

export function emptyPatch(): TablePatch {
  const lists = { early: [], structure: [], late: [], changes: [], lost: [], retyped: [] };
  return { ...lists, passed: new Set(), tightens: false, passesDefaults: false };
}

/** Undefined if the table has to be made anew. */
export function patchTable(change: TableChange, around: Surroundings): TablePatch | undefined {
  const patcher = new TablePatcher(change, around);
  return patcher.columnsFit() && patcher.alterColumns() && patcher.alterTable() ? patcher.patch : undefined;
}

type Time = "early" | "structure" | "late";

class TablePatcher {
  readonly patch = emptyPatch();
  private readonly before: TableText;
  private readonly now: TableText;
  private readonly newNames = new Map<string, string>();
  private readonly dropped: string[] = [];
  private readonly added = new Map<string, string | null>();

  constructor(
    private readonly change: TableChange,
    private readonly around: Surroundings,
  ) {
    [this.before, this.now] = change.texts;
    for (const column of change.changes) {
      const name = identifier(column.name);
      if (column.kind === "renamed") this.newNames.set(name, identifier(column.to));
      else if (column.kind === "dropped") this.dropped.push(name);
      else this.added.set(name, column.missing);
    }
    Object.assign(this.patch, {
      changes: change.changes,
      lost: [...this.dropped, ...this.newNames.keys()],
      retyped: change.parents.flatMap(({ retyped }) => retyped),
      passesDefaults: change.parents.some(({ passesDefaults }) => passesDefaults),
    });
  }

  /** Whether the changes lead from the old columns to the new, and agree with the parents'. */
  columnsFit(): boolean {
    const { before, now, change } = this;
    const has = (changes: ColumnChange[]) => (one: ColumnChange) =>
      changes.some((each) => isDeepStrictEqual(each, one));
    const inherited = change.parents.flatMap(({ changes }) => changes);
    const isPartition = change.parents.length > 0 && now.parents.length === 0;
    if (!inherited.every(has(change.changes)) || (isPartition && !change.changes.every(has(inherited)))) return false;

    // The dump leaves out the columns that a table only inherits.
    const own = change.changes.filter((one) => one.kind === "added" && (isPartition || !has(inherited)(one)));
    const expected = [...this.survivors().map(([, name]) => name), ...own.map(({ name }) => identifier(name))];
    return isDeepStrictEqual(expected, [...now.columns.keys()]) && this.stands(before.frame, now.frame);
  }

  alterColumns(): boolean {
    const { before, now, patch } = this;
    for (const name of this.dropped) this.pass("early", `drop column ${name}`);
    // By way of other names, since two may trade theirs.
    const renames = [...this.newNames];
    const passing = (at: number): string => `rcdml_column_${at}`;
    renames.forEach(([name], at) => this.pass("structure", `rename ${name} to ${passing(at)}`, `from ${name}`));
    renames.forEach(([, name], at) => this.pass("structure", `rename ${passing(at)} to ${name}`, `to ${name}`));

    for (const [oldName, name] of this.survivors()) {
      const [old, fresh] = [before.columns.get(oldName), now.columns.get(name)] as [ColumnText, ColumnText];
      if (!this.stands(old.generated, fresh.generated) || mentions(old.type, this.around.gone)) return false;
      if (renamed(old.type, this.around) !== fresh.type) {
        patch.retyped.push(oldName);
        this.pass("structure", `alter column ${name} type ${fresh.type}`);
      }
      if (old.notNull && !fresh.notNull) this.pass("early", `alter column ${oldName} drop not null`);
      if (!old.notNull) this.requireValue(name, fresh);
      if (old.notNull && fresh.notNull) {
        if (old.notNull.endsWith("NO INHERIT") !== fresh.notNull.endsWith("NO INHERIT")) return false;
        const [oldTable, table] = this.change.names;
        this.renameNotNull(nameOfNotNull(old.notNull, oldTable, oldName), nameOfNotNull(fresh.notNull, table, name));
      }
      if (this.stands(old.default, fresh.default)) continue;
      if (old.default) this.alterDefault("early", oldName, "drop default");
      if (fresh.default) this.alterDefault("late", name, `set ${fresh.default}`);
    }
    for (const [name, missing] of this.added) {
      const fresh = now.columns.get(name);
      if (fresh) this.addColumn(name, fresh, missing);
    }
    return true;
  }

  alterTable(): boolean {
    const { before, now, patch } = this;
    const checks = changedChecks(before.checks, now.checks, (old, fresh) => this.stands(old, fresh));
    for (const clause of checks.dropped) this.pass("early", clause);
    for (const clause of checks.added) this.pass("late", clause);
    patch.tightens ||= checks.added.length > 0 || this.change.parents.some(({ tightens }) => tightens);

    if (!isDeepStrictEqual(before.options, now.options)) {
      if (before.options.length > 0) this.alter("early", `reset (${optionNames(before.options)})`);
      if (now.options.length > 0) this.alter("late", `set (${now.options.join(", ")})`);
    }

    const expired = before.extras.filter((old) => !now.extras.some((fresh) => this.stands(old, fresh)));
    for (const clause of expired.filter((old) => !mentions(old, this.dropped))) {
      const undo = undoOfExtra(this.change.names[0], clause);
      if (undo === undefined) return false;
      patch.early.push(undo);
    }
    // A change of type resets how a column is stored.
    const due = now.extras.filter(
      (fresh) => patch.retyped.length > 0 || !before.extras.some((old) => this.stands(old, fresh)),
    );
    for (const clause of due) this.alter("late", clause, "only");
    patch.tightens ||= due.some((clause) => clause.endsWith("NOT NULL"));
    return true;
  }

  /** Old rows read as `missing`, as they do on the source. That rewrites nothing. */
  private addColumn(name: string, column: ColumnText, missing: string | null): void {
    const value = column.generated || `default ${missing === null ? "null" : literal(missing)}`;
    this.pass("structure", `add column ${name} ${column.type} ${value}`, `add ${name}`);
    if (!column.generated) this.pass("structure", `alter column ${name} drop default`);
    if (column.default) this.alterDefault("late", name, `set ${column.default}`);
    this.requireValue(name, column);
  }

  private requireValue(name: string, { notNull }: ColumnText): void {
    if (!notNull) return;
    // Even the usual name is given, since the target would choose another if a partition has that one already.
    const inherit = notNull.endsWith("NO INHERIT") ? " NO INHERIT" : "";
    const clause = this.around.namesNotNull
      ? `add constraint ${nameOfNotNull(notNull, this.change.names[1], name)} not null ${name}${inherit}`
      : `alter column ${name} set not null`;
    this.pass("late", clause, `not null ${name}`);
    this.patch.tightens = true;
  }

  /** By way of another name, since two may trade theirs. */
  private renameNotNull(from: string, to: string): void {
    if (from === to || !this.around.namesNotNull) return;
    const passing = identifier(`rcdml_${checksum([from])}`);
    this.pass("early", `rename constraint ${from} to ${passing}`, `from constraint ${from}`);
    this.pass("structure", `rename constraint ${passing} to ${to}`, `to constraint ${to}`);
  }

  /** The dump gives each partition's default, but another heir's only where it is not the parent's. */
  private alterDefault(time: Time, column: string, action: string): void {
    const { partitioned } = this.now;
    this.patch.passesDefaults ||= !partitioned;
    this.alter(time, `alter column ${column} ${action}`, partitioned ? "only" : "");
  }

  /** Pairs of an old name and a new one. */
  private survivors(): [string, string][] {
    const names = [...this.before.columns.keys()].filter((name) => !this.dropped.includes(name));
    return names.map((name) => [name, this.newNames.get(name) ?? name]);
  }

  private stands(old: string, fresh: string | undefined): boolean {
    const { object, gone } = this.around;
    return renamed(old, { object, columns: this.newNames }) === fresh && !mentions(old, [...gone, ...this.dropped]);
  }

  /** For a clause that reaches the table's heirs. */
  private pass(time: Time, clause: string, purpose = clause): void {
    this.patch.passed.add(purpose);
    if (!this.change.parents.some(({ passed }) => passed.has(purpose))) this.alter(time, clause);
  }

  private alter(time: Time, clause: string, only = ""): void {
    this.patch[time].push(`alter table ${only} ${this.change.names[time === "early" ? 0 : 1]} ${clause}`);
  }
}

function optionNames(options: string[]): string {
  return options.map((option) => Sql.of(option).name).join(", ");
}

const UNDOING: [string, string][] = [
  ["SET STATISTICS", "set statistics -1"],
  ["SET COMPRESSION", "set compression default"],
  ["SET NOT NULL", "drop not null"],
  ["REPLICA IDENTITY", "replica identity default"],
  ["FORCE ROW LEVEL SECURITY", "no force row level security"],
];

function undoOfExtra(table: string, clause: string): string | undefined {
  const sql = Sql.of(clause);
  const { name } = sql.after("ALTER COLUMN");
  const action = name ? sql.slice(3) : sql;
  const alter = `alter table only ${table} ${name && `ALTER COLUMN ${name} `}`;
  if (action.startsWith("SET (")) return `${alter} reset (${optionNames(action.items.map(({ text }) => text))})`;
  const [, undo] = UNDOING.find(([start]) => action.startsWith(start)) ?? [];
  if (!action.startsWith("SET STORAGE")) return undo && alter + undo;
  // There is a word for the type's own way only from version 16 on.
  return `do ${literal(`begin execute ${literal(`${alter} set storage `)} || (
    select case typstorage when 'p' then 'plain' when 'e' then 'external' when 'm' then 'main' else 'extended' end
    from pg_attribute join pg_type t on t.oid = atttypid
    where (attrelid, attname) = (${literal(table)}::regclass, ${literal(unquoted(name))})); end`)}`;
}
