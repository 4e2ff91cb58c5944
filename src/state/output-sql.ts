import { columnList, equals } from "../postgres/columns.js";
import { identifier, literal, qualified } from "../postgres/identifiers.js";
import type { Output, OutputColumn, OutputDefinition, Rule } from "./outputs.js";
import type { Relation } from "./tables.js";

/** Types whose values are the same whenever they are equal. */
const PLAIN = /^(smallint|integer|bigint|uuid|boolean|date|timestamp with(out)? time zone)$/;

/** A rule's result for some rows of its input. `from` is the rest of a FROM clause. */
export function ruleOver({ reads, sql }: Rule, from: string): string {
  const columns = reads.map(({ name, type }) => `${identifier(name)}::${type} as ${identifier(name)}`);
  return `(with rows as not materialized (select ${columns.join(", ")} from ${from}) ${sql})`;
}

/** Where the duplicates of an output are kept aside. */
export function losersOf({ id, into }: Output): Relation {
  return { oid: 0, schema: "rcdml_staging", name: `duplicates_${id}`, label: `the duplicates of ${into.label}` };
}

export function insertIntoOutput({ into, columns }: OutputDefinition): string {
  return `insert into ${qualified(into)} (${columnList(columns)}) overriding system value`;
}

/** An empty table with the types and collations of the output's columns, and none of its constraints. */
export function shapedLike({ into, columns }: OutputDefinition, more = ""): string {
  return `as select ${more} ${columnList(columns)} from only ${qualified(into)} with no data`;
}

/** The columns by which a row of the output is looked for: those of its group, or with no groups all of them. */
export function soughtColumns({ columns, dedupe }: OutputDefinition): OutputColumn[] {
  return dedupe ? columns.filter(({ name }) => dedupe.by.includes(name)) : columns;
}

/** A hash that equal values share, NULL too, and that can be indexed whatever their size. */
export function fingerprint(columns: OutputColumn[], row = ""): string {
  const hashes = columns
    .filter(({ hashable }) => hashable)
    .map(({ name }, seed) => `hash_array_extended(array[${row}${identifier(name)}], ${seed})`);
  return `(${hashes.join(" # ") || "0"})`;
}

export function sameFingerprint(columns: OutputColumn[], row: string, other: string): string {
  return `${fingerprint(columns, `${row}.`)} = ${fingerprint(columns, `${other}.`)}`;
}

/** A row's text, which tells apart whatever can be told apart. */
export function image({ columns }: OutputDefinition, row: string): string {
  return `row(${columnList(columns, `${row}.`)})::text`;
}

/** As PARTITION BY has it. Arrays compare by their elements' own equality, and take NULL for equal to NULL. */
export function sameGroup(output: OutputDefinition, row: string, other: string): string {
  return soughtColumns(output)
    .map(({ name }) => [row, other].map((side) => `${side}.${identifier(name)}`))
    .map(([a, b]) => `array[${a}] = array[${b}] and (${a} is null) = (${b} is null)`)
    .join(" and ");
}

/** What lets an index of the output's table narrow its rows down to those that may go with `other`. */
export function byIndex(output: Output, row: string, other: string): string {
  const { key, columns } = output;
  if (!key) return sameFingerprint(soughtColumns(output), row, other);
  const terms = columns
    .filter(({ name }) => key.includes(name))
    .map((column) => {
      // A domain over an enum has no `=` until it is looked through.
      const value = (side: string): string =>
        `${side}.${identifier(column.name)}${column.type === column.exactBase ? "" : `::${column.base}`}`;
      return `${value(row)} ${equals(column)} ${value(other)}`;
    });
  return terms.join(" and ");
}

export function keepOrder({ dedupe }: OutputDefinition): string[] {
  return dedupe?.keep.map(({ expression, direction }) => `(${expression}) ${direction}`) ?? [];
}

/** The winner comes first. Ties go by the rows' values, so that no batch or plan can choose another. */
export function ranking(output: OutputDefinition): string {
  const ties = output.columns.map(({ name, base }) =>
    PLAIN.test(base) ? identifier(name) : `${identifier(name)}::text collate "C"`,
  );
  return [...keepOrder(output), ...ties].join(", ");
}

/** Moves the output's sequences past the values in `from`, or the application's first insert would collide with one. */
export function advanceSequences({ columns }: OutputDefinition, from: string): string[] {
  return columns.flatMap(({ name, sequence }) =>
    sequence === null
      ? []
      : `do ${literal(`begin
           perform setval(${literal(sequence)}, rcdml_most) from (select max(${identifier(name)}) as rcdml_most from ${from}) given
           where rcdml_most >= (select last_value from ${sequence});
         end`)}`,
  );
}
