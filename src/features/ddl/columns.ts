import { valuesRewritten } from "../../catalog/drift.js";
import { Connection } from "../../postgres/connect/connection.js";
import type { Column } from "../../postgres/sql/columns.js";
import type { Table } from "../../state/tables.js";

/** A column is known by its number, so one that was dropped and added again under its name is two of these. */
export type ColumnChange =
  | { kind: "dropped"; name: string }
  | { kind: "renamed"; name: string; to: string }
  /** `missing` is the value that rows from before have in it. */
  | { kind: "added"; name: string; missing: string | null };

export type NumberedColumn = Column & { number: number };

/** By a table's oid and a column's number. */
export type MissingValues = (oid: number, number: number) => string | null;

export async function readMissingValues(source: Connection): Promise<MissingValues> {
  const rows = await source.rows<{ column: string; value: string }>(
    "select attrelid || '/' || attnum as column, array_to_string(attmissingval, '') as value from pg_attribute where atthasmissing",
  );
  const values = new Map(rows.map(({ column, value }) => [column, value]));
  return (oid, number) => values.get(`${oid}/${number}`) ?? null;
}

export function numbered({ columns, storage }: Table): Map<number, NumberedColumn> {
  const all = columns.map((column, at) => ({ ...column, number: storage.columns[at]?.number ?? 0 }));
  return new Map(all.map((column) => [column.number, column]));
}

/** A state of format 1 does not number the columns. If the table is as it was, its present numbers will do. */
export function withNumbers(before: Table, now: Table): Table {
  if (before.storage.width !== undefined || before.stamp !== now.stamp) return before;
  const columns = before.storage.columns.map((column, at) => ({ ...column, number: now.storage.columns[at]?.number }));
  const { width, membership } = now.storage;
  return { ...before, storage: { ...before.storage, columns, width, membership } };
}

/** Why the rows that the target has of this table are no longer to be trusted, if they are not. */
export function whyCopyAgain(before: Table, now: Table): string | undefined {
  if (before.storage.width === undefined) return "was copied by an earlier release, and has changed";
  if (before.logged !== now.logged || valuesRewritten(before.storage, now.storage) === "yes") return "was rewritten";
  if (before.storage.membership !== now.storage.membership) return "was out of the publication for a while";
  const fields = new Map(before.storage.columns.map(({ number, versions }) => [number, versions?.fields]));
  if (now.storage.columns.some(({ number, versions }) => (fields.get(number) ?? versions?.fields) !== versions?.fields))
    return "holds a composite type that has changed";
  const old = numbered(before);
  const survivors = [...numbered(now).values()].map((column) => [old.get(column.number) ?? column, column] as const);
  const [, altered] = survivors.find(([was, is]) => !readsAlike(was, is) || was.generated !== is.generated) ?? [];
  return altered && `has had its column ${altered.name} changed to another kind`;
}

/** The source turns one into the other with no rewrite only in UTC, which is our sessions' zone too. */
export function isTimestamp({ base }: Column): boolean {
  return base.startsWith("timestamp with") && !base.endsWith("[]");
}

/** Whether the new type takes the old one's text for the same value. */
function readsAlike(before: Column, now: Column): boolean {
  const isText = ({ base, category }: Column): boolean => category === "S" && base !== "bpchar";
  return (
    before.typeOid === now.typeOid ||
    before.base === now.base ||
    [isText, isTimestamp].some((is) => is(before) && is(now))
  );
}

export function changedColumns(before: Table, now: Table, missing: MissingValues): ColumnChange[] {
  const [old, fresh] = [numbered(before), numbered(now)];
  const changes = [...old.values()].flatMap(({ number, name }): ColumnChange[] => {
    const to = fresh.get(number)?.name;
    return to === name ? [] : [to === undefined ? { kind: "dropped", name } : { kind: "renamed", name, to }];
  });
  const added = [...fresh.values()].filter(({ number }) => !old.has(number));
  return [
    ...changes,
    ...added.map(({ name, number }) => ({ kind: "added" as const, name, missing: missing(now.oid, number) })),
  ];
}
