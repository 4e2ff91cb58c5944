import type { Connection } from "../postgres/connect/connection.js";
import { HOME, STAGING } from "../postgres/sql/home.js";
import { type Lsn, lsnLiteral } from "../postgres/wal/lsn.js";
import { shapeOf, shapeOfTable } from "../state/staging.js";
import type { Table } from "../state/tables.js";
import type { KeySql } from "./key-sql.js";

/** What is staged for one table, which decides the SQL that merges it. */
export interface Pending {
  oid: number;
  /** The row counts's rows before these changes. */
  rows: number;
  changes: number;
  /** Among other things, its key may have been gone for a while. */
  doubted: boolean;
  firstSeq: number;
  lastSeq: number;
  /** The last TRUNCATE. Nothing before it matters. */
  truncateSeq: number | null;
  shapes: [number, number];
  /** Why some change could not be read, if more is known than that its shape differs. */
  unreadable: string | null;
  /** What the server said, if that was a value which its encoding lacks. */
  unconverted?: string | null;
  onlyInserts: boolean;
  /** Some update has old values, so it may have changed a key. */
  movesKeys: boolean;
  /** Places in the staged arrays that some update left unchanged. */
  unchanged: number[];
}

/** The rest of a FROM clause for the changes before `upTo` that are in neither a table's copy nor an earlier merge. */
export function dueChanges(upTo: Lsn): string {
  return `${STAGING}.changes join ${HOME}.tables on tables.oid = relation
    where lsn >= greatest(position, (select merged_lsn from ${HOME}.migration)) and lsn < ${lsnLiteral(upTo)}`;
}

/** Those changes, by their tables. `only` is a further condition on them. */
export async function surveyStaging(target: Connection, upTo: Lsn, only = "true"): Promise<Pending[]> {
  const found = await target.rows<Omit<Pending, "unchanged"> & { leavesValues: boolean }>(`
    -- The planner takes staging for small, and would sort it.
    set local enable_sort = off;
    select tables.oid, tables.rows, doubted, count(*) as changes, min(seq) as "firstSeq", max(seq) as "lastSeq",
           max(seq) filter (where op = 'T') as "truncateSeq", array[min(shape), max(shape)] as shapes,
           bool_and(op in ('I', 'T')) as "onlyInserts", bool_or(op = 'U' and old is not null) as "movesKeys",
           bool_or(unchanged is not null) as "leavesValues", min(new[1]) filter (where op = 'X') as unreadable,
           min(new[2]) filter (where op = 'X') as unconverted
    from ${dueChanges(upTo)} and ${only}
    group by tables.oid;
    reset enable_sort`);
  const leaving = found.filter(({ leavesValues }) => leavesValues);
  const places = await target.batch<{ oid: number; place: number }>(
    leaving.map((pending) => ({
      sql: `select distinct relation as oid, unnest(unchanged) as place from ${stagedChanges(pending)}`,
      onError: "Cannot read staging",
    })),
  );
  return found.map((pending) => ({
    ...pending,
    unchanged: places.filter(({ oid }) => oid === pending.oid).map(({ place }) => place),
  }));
}

/** The rest of a FROM clause for a table's changes after its last TRUNCATE. More conditions may follow. */
export function stagedChanges({ oid, firstSeq, lastSeq, truncateSeq }: Omit<Pending, "unchanged">): string {
  return `${STAGING}.changes where relation = ${oid} and seq between ${truncateSeq === null ? firstSeq : truncateSeq + 1} and ${lastSeq}`;
}

/** Whether every change was logged with the columns that the table was copied with. */
export function hasCopiedShape(pending: Pending, table: Table): boolean {
  const shape = shapeOf(shapeOfTable(table));
  return pending.shapes.every((found) => found === shape);
}

/** Each column's place in the staged arrays, counted from 1. */
export function placesOf(table: Table): (name: string) => number {
  const places = new Map(
    table.columns.filter(({ published }) => published).map(({ name }, index) => [name, index + 1]),
  );
  return (name) => places.get(name) ?? 0;
}

/** Whether the changes tell every row that they touched. */
export function namesItsKeys(pending: Pending, table: Table): boolean {
  return table.key.length > 0 && pending.truncateSeq === null && hasCopiedShape(pending, table);
}

/** A relation called `changed`, with the texts of each key that the changes have touched. */
export function changedKeys(key: KeySql, pending: Pending): string {
  const changes = stagedChanges(pending);
  return `(select ${key.before} from ${changes} union select ${key.of("new")} from ${changes} and op <> 'D') changed (${key.names()})`;
}
