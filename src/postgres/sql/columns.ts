import { isDeepStrictEqual } from "node:util";
import { HOME } from "./home.js";
import { identifier, literal } from "./identifiers.js";
import { asPrintedNow, isJsonPath } from "./jsonpath.js";
import { type Layout, printed } from "./layout.js";
import { asStored, holdsXml, withLineBreakToDrop } from "./xml.js";
import { shift } from "./zones.js";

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
  /** Absent for a scalar, and in a state of format 1. */
  layout?: Layout;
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
  /** Set if a value gains or loses its time zone on the way, and that zone is not UTC. */
  zone?: string;
  /** It is the same type, in a schema that has another name. */
  isRenamed?: true;
}

export function layoutOf({ layout, base }: Pick<Column, "layout" | "base">): Layout {
  return layout ?? { kind: "scalar", type: base, typmod: -1 };
}

/** Its output function's text is not good enough to carry it. */
export function isRespelled(pair: ColumnPair): boolean {
  return staysXml(pair) || staysJsonPath(pair);
}

function staysJsonPath({ from, to }: ColumnPair): boolean {
  return isJsonPath(layoutOf(from)) && from.base === to.base;
}

function staysXml({ from, to }: ColumnPair): boolean {
  return holdsXml(layoutOf(from)) && holdsXml(layoutOf(to));
}

/** The source's value in a row, as the copy reads it. */
export function copiedValue(row: string, pair: ColumnPair): string {
  const value = `${row}.${identifier(pair.from.name)}`;
  if (staysJsonPath(pair)) return asPrintedNow(`${value}::text`, layoutOf(pair.from));
  return staysXml(pair) ? asStored(value, layoutOf(pair.from)) : value;
}

/** A value's text from the log, as near as can be to what the copy would have read. */
export function loggedValue(text: string, pair: ColumnPair): string {
  if (staysJsonPath(pair)) return `(${asPrintedNow(text, layoutOf(pair.from))})`;
  return staysXml(pair) ? `(${withLineBreakToDrop(`(${parse(text, pair.to)})`, layoutOf(pair.to))})` : text;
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

/** Turns the text of a source's value into text that means the same to the target's type. */
export function forTarget(text: string, { from, to, zone }: ColumnPair): string {
  return zone === undefined ? text : shift(text, layoutOf(from), layoutOf(to), zone);
}

const INTEGERS = ["smallint", "integer", "bigint"];
const EXACT_NUMBERS = [...INTEGERS, "numeric"];

/** Whether the target's type could round, trim or shift a value where it should reject it. */
export function mayAlter({ from, to, zone, isRenamed }: ColumnPair): boolean {
  if (isRenamed) return false;
  if (zone !== undefined) return true;
  // A type of the user's may have the same name on both sides, and other parts.
  if (from.exactBase === to.exactBase)
    return !from.builtIn && !!from.layout && !isDeepStrictEqual(from.layout, to.layout);
  if (from.base === to.exactBase) return false;
  if (to.exactBase === "text" || to.exactBase === "character varying") return false;
  return !(INTEGERS.includes(from.base) && (INTEGERS.includes(to.base) || to.exactBase === "numeric"));
}

/** Turns a value's text into what is assigned to the target's column. A value that does not fit raises an error. */
export function convert(text: string, pair: ColumnPair): string {
  if (!mayAlter(pair)) return parse(text, pair.to);
  const { from, to, zone } = pair;
  const before = comparesAsText(pair) || zone !== undefined ? text : comparableOnSource(parse(text, from), pair);
  const after = asSourceHasIt(parseExactly(forTarget(text, pair), to), pair);
  const column = literal(`column ${identifier(to.name)} (${to.type}${zone === undefined ? "" : `, in ${zone}`})`);
  const fitting = `${HOME}.require_fit(${text}, row(${before})::text = row(${after})::text, ${column})`;
  return parse(forTarget(fitting, pair), to);
}

function comparesAsText({ from, to, zone }: ColumnPair): boolean {
  if (zone !== undefined) return false;
  if (from.exactBase === to.exactBase || holdsXml(layoutOf(from)) || holdsXml(layoutOf(to))) return true;
  return !from.builtIn || (to.category === "S" && to.base !== "bpchar");
}

/** With `comparableOnTarget`: two expressions that print alike exactly when the value has arrived unchanged. */
export function comparableOnSource(value: string, pair: ColumnPair): string {
  const { from, to } = pair;
  if (staysJsonPath(pair)) return asPrintedNow(`${value}::text`, layoutOf(from));
  if (comparesAsText(pair)) return value;
  if (from.base === "json" && to.base === "jsonb") return `${value}::jsonb`;
  return from.base === "numeric" ? `trim_scale(${value})` : value;
}

export function comparableOnTarget(value: string, pair: ColumnPair): string {
  const { from, to } = pair;
  // The log gives XML only as it prints.
  if (staysXml(pair)) return value;
  if (staysJsonPath(pair)) return comparableOnSource(value, pair);
  const back = asSourceHasIt(value, pair);
  const isJson = ({ base }: Column): boolean => /^jsonb?(\[\])?$/.test(base);
  if (comparesAsText(pair) || comparesAsNumeric(pair) || (isJson(from) && isJson(to))) return back;
  // The source's type may round what only the target's can hold. Such a value is not what its rounded self would become.
  let same = `row(${parseExactly(forTarget(`(${printed(back)})`, pair), to)})::text = row(${value})::text`;
  if (from.category === "N" && from.base !== "money" && EXACT_NUMBERS.includes(to.base))
    same = `${back}::text::numeric = ${value}`;
  return `case when ${same} then ${printed(back)} else ${printed(value)} end`;
}

function comparesAsNumeric({ from, to }: ColumnPair): boolean {
  if (from.base === "numeric" && (to.base === "real" || to.base === "double precision")) return true;
  return EXACT_NUMBERS.includes(from.base) && EXACT_NUMBERS.includes(to.base);
}

/** Prints as `comparableOnSource` does, if the target's value came from the source's and lost nothing. */
function asSourceHasIt(value: string, pair: ColumnPair): string {
  const { from, to, zone } = pair;
  if (zone !== undefined) return shift(`${value}::text`, layoutOf(to), layoutOf(from), zone);
  if (comparesAsText(pair)) return asStored(value, layoutOf(to));
  if (from.base === "json" && to.base === "jsonb") return value;
  if (INTEGERS.includes(from.base) && INTEGERS.includes(to.base)) return value;
  // Between floats and numeric a direct cast rounds to fewer digits than the text has.
  if (comparesAsNumeric(pair)) return `trim_scale(${value}${to.base === "numeric" ? "" : "::text"}::numeric)`;
  const direct = INTEGERS.includes(from.base) || (from.category === "D" && to.category === "D");
  const back = direct ? `${value}::${from.base}` : parse(`${value}::text`, from);
  if (from.base === "bpchar") return `${back}::${from.exactBase}`;
  return from.base === "numeric" ? `trim_scale(${back})` : back;
}

/** A row's value, ready for `equals`. A domain over an enum has no `=` until it is looked through. */
export function comparand(
  row: string,
  { name, type, exactBase, base }: Pick<Column, "name" | "type" | "exactBase" | "base">,
): string {
  return `${row}.${identifier(name)}${type === exactBase ? "" : `::${base}`}`;
}
