import { OUR_SEARCH_PATH } from "../../postgres/connect/settings.js";
import { columnList, comparand, equals } from "../../postgres/sql/columns.js";
import { STAGING } from "../../postgres/sql/home.js";
import { identifier, literal, qualified } from "../../postgres/sql/identifiers.js";
import type { Relation } from "../../state/tables.js";
import type { CompiledTransform, TransformedColumn, TransformedDefinition, TransformedTable } from "./state.js";

/** Types whose values are the same whenever they are equal. */
const PLAIN = /^(smallint|integer|bigint|uuid|boolean|date|timestamp with(out)? time zone)$/;

/** A rule's result for some rows of its input. `from` is the rest of a FROM clause. */
export function transformOver({ reads, sql }: CompiledTransform, from: string): string {
  return `(with rcdml_rows as not materialized (select ${typedColumns(reads)} from ${from}) ${sql})`;
}

export function typedColumns(columns: CompiledTransform["reads"]): string {
  return columns.map(({ name, type }) => `${identifier(name)}::${type} as ${identifier(name)}`).join(", ");
}

export const OUR_SETTINGS = `set local ${OUR_SEARCH_PATH}; set local TimeZone to default; set local DateStyle to default`;

/** Statements that run the operator's SQL, in an open transaction. */
export function underSettings({ settings }: TransformedDefinition, sql: string): string {
  return `${settings}; ${sql}; ${OUR_SETTINGS}`;
}

/** Where the duplicates of an output are kept aside. */
export function losersOf({ id, into }: TransformedTable): Relation {
  return { oid: 0, schema: STAGING, name: `duplicates_${id}`, label: `the duplicates of ${into.label}` };
}

export function insertIntoTransformed({ into, columns }: TransformedDefinition): string {
  return `insert into ${qualified(into)} (${columnList(columns)}) overriding system value`;
}

/** An empty table with the types and collations of the output's columns, and none of its constraints. */
export function shapedLike({ into, columns }: TransformedDefinition, more = ""): string {
  return `as select ${more} ${columnList(columns)} from only ${qualified(into)} with no data`;
}

/** The columns by which a row of the output is looked for: those of its group, or with no groups all of them. */
export function soughtColumns({ columns, dedupe }: TransformedDefinition): TransformedColumn[] {
  return dedupe ? columns.filter(({ name }) => dedupe.by.includes(name)) : columns;
}

/** A hash that equal values share, NULL too, and that can be indexed whatever their size. */
export function fingerprint(columns: TransformedColumn[], row = ""): string {
  const hashes = columns
    .filter(({ hashed }) => hashed)
    .map(
      ({ name, hashed }, seed) =>
        `hash_array_extended(array[${row}${identifier(name)}${hashed === "text" ? "::text" : ""}], ${seed})`,
    );
  return `(${hashes.join(" # ") || "0"})`;
}

export function sameFingerprint(columns: TransformedColumn[], row: string, other: string): string {
  return `${fingerprint(columns, `${row}.`)} = ${fingerprint(columns, `${other}.`)}`;
}

/** A row's text, which tells apart whatever can be told apart. */
export function image({ columns }: TransformedDefinition, row: string): string {
  return `row(${columnList(columns, `${row}.`)})::text`;
}

/** As PARTITION BY has it. Arrays compare by their elements' own equality, and take NULL for equal to NULL. */
export function sameGroup(transformed: TransformedDefinition, row: string, other: string): string {
  return soughtColumns(transformed)
    .map(({ name }) => [row, other].map((side) => `${side}.${identifier(name)}`))
    .map(([a, b]) => `array[${a}] = array[${b}] and (${a} is null) = (${b} is null)`)
    .join(" and ");
}

/** What lets an index of the output's table narrow its rows down to those that may go with `other`. */
export function byIndex(transformed: TransformedTable, row: string, other: string): string {
  const { key, columns } = transformed;
  if (!key) return sameFingerprint(soughtColumns(transformed), row, other);
  const terms = columns
    .filter(({ name }) => key.includes(name))
    .map((column) => `${comparand(row, column)} ${equals(column)} ${comparand(other, column)}`);
  return terms.join(" and ");
}

/** The winner comes first. Ties go by the rows' values, so that no batch or plan can choose another. */
function rankingTerms({ dedupe, columns }: TransformedDefinition): { sql: string; bounded: boolean }[] {
  const plain = columns.filter(({ base }) => PLAIN.test(base));
  return [
    ...(dedupe?.keep ?? []).map(({ expression, direction, bounded }) => ({
      sql: `(${expression}) ${direction}`,
      bounded,
    })),
    ...plain
      .filter(({ name }) => !dedupe?.by.includes(name))
      .map(({ name }) => ({ sql: identifier(name), bounded: true })),
    ...columns
      .filter((column) => !plain.includes(column))
      .map(({ name }) => ({ sql: `${identifier(name)}::text collate "C"`, bounded: false })),
  ];
}

export function ranking(transformed: TransformedDefinition): string {
  return (
    rankingTerms(transformed)
      .map(({ sql }) => sql)
      .join(", ") || "null::int"
  );
}

/** The columns of an index on the losers, with a group's rows together and, as far as an index can hold that, in their order. */
export function queueOrder(transformed: TransformedDefinition): string {
  const terms = rankingTerms(transformed).slice(0, 8);
  const end = terms.findIndex(({ bounded }) => !bounded);
  return [
    fingerprint(soughtColumns(transformed)),
    ...terms.slice(0, end < 0 ? undefined : end).map(({ sql }) => sql),
  ].join(", ");
}

/** Moves the output's sequences past the values in `from`, or the application's first insert would collide with one. */
export function advanceSequences({ columns }: TransformedDefinition, from: string): string[] {
  return columns.flatMap(({ name, sequence }) =>
    sequence === null
      ? []
      : `do ${literal(`#variable_conflict use_column
         begin
           perform setval(${literal(sequence)}, rcdml_most) from (select max(${identifier(name)}) as rcdml_most from ${from}) given
           where rcdml_most >= (select last_value from ${sequence});
         end`)}`,
  );
}
