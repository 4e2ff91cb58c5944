import { identifier, literal } from "./identifiers.js";

export interface Column {
  name: string;
  /** As declared, such as `public.zip_code`. */
  type: string;
  typeOid: number;
  typmod: number;
  /** With domains looked through, such as `character varying(5)`. */
  exactBase: string;
  /** The same without its modifier. An explicit cast to a modifier cuts a value short; an assignment raises an error. */
  base: string;
  /** `pg_type.typcategory` of the base type. */
  category: string;
  builtIn: boolean;
  /** A cast from `text` would run a function of its own in place of the type's input function. */
  hasTextCast: boolean;
  /** The schema of the type's `=` operator. */
  equalsSchema: string;
  /** Its binary form means the same on every server. */
  binary: boolean;
  generated: boolean;
  /** NOT NULL with no default. */
  required: boolean;
  /** It is among the values that the log gives for a row. */
  published: boolean;
  /** It is part of the replica identity. */
  identifies: boolean;
}

/** A source column and the target column of the same name. */
export interface ColumnPair {
  from: Column;
  to: Column;
}

export function columnList(columns: { name: string }[], prefix = ""): string {
  return columns.map(({ name }) => prefix + identifier(name)).join(", ");
}

export function equals(column: Pick<Column, "equalsSchema">): string {
  return `operator(${identifier(column.equalsSchema)}.=)`;
}

/** Reads a value's text as the column's base type. */
export function parse(text: string, column: Column): string {
  return `${text}${column.hasTextCast ? "::bpchar" : ""}::${column.base}`;
}

/** The value as the column would store it. */
export function parseExactly(text: string, column: Column): string {
  return column.base === column.exactBase ? parse(text, column) : `${parse(text, column)}::${column.exactBase}`;
}

const INTEGERS = ["smallint", "integer", "bigint"];

/** Whether the target's type could round or trim a value where it should reject it. */
export function mayAlter({ from, to }: ColumnPair): boolean {
  if (from.exactBase === to.exactBase || from.base === to.exactBase) return false;
  if (to.exactBase === "text" || to.exactBase === "character varying") return false;
  return !(INTEGERS.includes(from.base) && (INTEGERS.includes(to.base) || to.exactBase === "numeric"));
}

/** Turns a value's text into what is assigned to the target's column. A value that does not fit raises an error. */
export function convert(text: string, pair: ColumnPair): string {
  if (!mayAlter(pair)) return parse(text, pair.to);
  const asText = comparesAsText(pair);
  const before = asText ? text : comparableOnSource(parse(text, pair.from), pair);
  const after = comparableOnTarget(parseExactly(text, pair.to), pair);
  const column = literal(`column ${identifier(pair.to.name)} (${pair.to.type})`);
  return parse(`rcdml.require_fit(${text}, row(${before})::text = row(${after})::text, ${column})`, pair.to);
}

function comparesAsText({ from, to }: ColumnPair): boolean {
  return !from.builtIn || (to.category === "S" && to.base !== "bpchar");
}

/** With `comparableOnTarget`: two expressions that print alike exactly when the value has arrived unchanged. */
export function comparableOnSource(value: string, pair: ColumnPair): string {
  const { from, to } = pair;
  if (from.exactBase === to.exactBase || comparesAsText(pair)) return value;
  if (from.base === "json" && to.base === "jsonb") return `${value}::jsonb`;
  return from.base === "numeric" ? `trim_scale(${value})` : value;
}

export function comparableOnTarget(value: string, pair: ColumnPair): string {
  const { from, to } = pair;
  if (from.exactBase === to.exactBase || comparesAsText(pair)) return value;
  if (from.base === "json" && to.base === "jsonb") return value;
  // Between floats and numeric a direct cast rounds to fewer digits than the text has.
  const direct =
    (from.category === "N" && INTEGERS.includes(from.base)) || (from.category === "D" && to.category === "D");
  const back = direct ? `${value}::${from.base}` : parse(`${value}::text`, from);
  if (from.base === "bpchar") return `${back}::${from.exactBase}`;
  return from.base === "numeric" ? `trim_scale(${back})` : back;
}
