import { asOn } from "../../catalog/target.js";
import { type Renaming, textIn } from "../../postgres/sql/renames.js";
import type { Drift } from "../../catalog/drift.js";
import type { Chosen } from "../../catalog/selection.js";
import type { Column } from "../../postgres/sql/columns.js";
import { identifier, qualified } from "../../postgres/sql/identifiers.js";
import { printable } from "../../report/text.js";
import type { Table } from "../../state/tables.js";
import { numbered, withNumbers } from "./columns.js";

/** SQL that gives an operator's tables the source's new names and columns. It is only ever printed. */
export function level(target: Renaming, drift: Drift, chosen: Chosen): string[] {
  const gone = drift.gone.map((table) => asOn(target, table));
  const tables = drift.tables.map(({ before, now }) => ({
    before: before && asOn(target, before),
    now: asOn(target, now),
  }));
  // It is attached once its rows are there.
  const asPartition = ({ oid, label }: Table): string | undefined => {
    const { isPartition, parents } = chosen.tables.find((table) => table.oid === oid) ?? {};
    const parent = isPartition ? chosen.ancestors.find((table) => table.oid === parents?.[0]) : undefined;
    return parent && `create table ${label} (like ${textIn(target, parent.label)} including all excluding identity);`;
  };
  return [
    ...gone.map(({ label }) => `drop table ${label};`),
    ...tables.flatMap(({ before, now }) =>
      before ? alterations(withNumbers(before, now), now) : (asPartition(now) ?? creation(now)),
    ),
  ].map(printable);
}

function creation({ label, columns, key }: Table): string {
  const parts = columns.map(
    ({ name, type, generated }) =>
      `${identifier(name)} ${type}${generated ? " /* generated: add its expression */" : ""}`,
  );
  if (key.length > 0) parts.push(`primary key (${key.map(identifier).join(", ")})`);
  return `create table ${label} (${parts.join(", ")});`;
}

function alterations(before: Table, now: Table): string[] {
  // Where the columns' numbers were not kept, their names have to do.
  const columnsOf = (table: Table): Map<number | string, Column> =>
    before.storage.width === undefined
      ? new Map(table.columns.map((column) => [column.name, column]))
      : numbered(table);
  const [old, fresh] = [columnsOf(before), columnsOf(now)];
  const clauses = [...old].filter(([id]) => !fresh.has(id)).map(([, { name }]) => `drop ${identifier(name)}`);
  for (const [id, { name, type }] of fresh) {
    const was = old.get(id);
    const column = identifier(name);
    if (!was) clauses.push(`add ${column} ${type}`);
    if (was && was.name !== name) clauses.push(`rename ${identifier(was.name)} to ${column}`);
    if (was && was.type !== type) clauses.push(`alter ${column} type ${type} using ${column}::text::${type}`);
  }
  const statements = clauses.map((clause) => `alter table ${before.label} ${clause};`);
  if (before.name !== now.name) statements.push(`alter table ${before.label} rename to ${identifier(now.name)};`);
  if (before.schema !== now.schema)
    statements.push(`alter table ${qualified({ ...before, name: now.name })} set schema ${identifier(now.schema)};`);
  return statements;
}
