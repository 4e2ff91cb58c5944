import type { Side } from "../postgres/connect/sqlstate.js";
import type { Sides } from "../postgres/connect/workers.js";
import { type ColumnPair, comparableOnSource, comparableOnTarget } from "../postgres/sql/columns.js";
import { identifier, literal, qualified } from "../postgres/sql/identifiers.js";
import { type Loadable, targetRows } from "../state/tables.js";

/** SQL for a 64-bit hash of some text, the same on both sides. */
export type Hash = (text: string) => string;

export const nativeHash: Hash = (text) => `hashtextextended(${text}, 0)`;

/** How one side's table is read for comparing. `row` and `key` are text that is equal on both sides if the values are. */
export interface RowSql {
  table: string;
  row: string;
  key: string;
}

/** How the rows of two servers are compared. */
export interface Method {
  hash: Hash;
  sameEncoding: boolean;
}

/** The built-in hash is several times faster, but it depends on the encoding and on the processor's byte order. */
export async function chooseMethod({ source, target }: Sides): Promise<Method> {
  const sample = `select ${nativeHash("'a sample of more than twelve bytes'")}::text`;
  const [ours, theirs] = await Promise.all([source.value<string>(sample), target.value<string>(sample)]);
  const sameEncoding = source.encoding === target.encoding;
  if (sameEncoding && ours === theirs) return { hash: nativeHash, sameEncoding };
  const encoding = literal(sameEncoding ? source.encoding : "UTF8");
  const hash: Hash = (text) =>
    `('x' || encode(substr(sha256(convert_to(${text}, ${encoding})), 1, 8), 'hex'))::bit(64)::int8`;
  return { hash, sameEncoding };
}

/** Quoting a row's values takes a third of the time, and these types need none. A function takes at most 100 arguments. */
const NEVER_HAS_COMMA =
  /^(smallint|integer|bigint|numeric|real|double precision|boolean|uuid|date|timestamp with(out)? time zone)$/;
const TEXT = /^(text|character varying|bpchar)$/;
const MOST_PLAIN = 32;

/** NULL prints as nothing, as no value of these does: a text comes after its length. */
function delimited({ from }: ColumnPair): string {
  const value = `t.${identifier(from.name)}`;
  return TEXT.test(from.base) ? `octet_length(${value}), ',', ${value}` : `${value}, ','`;
}

export function rowSql(pair: Loadable, side: Side, { sameEncoding }: Method): RowSql {
  const comparable = side === "source" ? comparableOnSource : comparableOnTarget;
  const image = (columns: ColumnPair[]): string =>
    `row(${columns.map((column) => comparable(`t.${identifier(column.from.name)}`, column)).join(", ")})::text`;
  const isPlain = ({ from, to }: ColumnPair): boolean =>
    from.builtIn &&
    from.exactBase === to.exactBase &&
    (NEVER_HAS_COMMA.test(from.base) || (sameEncoding && TEXT.test(from.base)));
  const plain = pair.columns.filter(isPlain).slice(0, MOST_PLAIN);
  const others = pair.columns.filter((column) => !plain.includes(column));
  const keyColumns = keyNames(pair).flatMap((name) => pair.columns.filter(({ from }) => from.name === name));
  return {
    table: `${side === "source" ? `only ${qualified(pair.table)}` : targetRows(pair)} t`,
    row:
      plain.length === 0
        ? image(others)
        : `concat(${[...plain.map(delimited), ...(others.length > 0 ? [image(others)] : [])].join(", ")})`,
    key: image(keyColumns),
  };
}

/** The columns by which a row is named to the operator. */
export function keyNames({ table }: Loadable): string[] {
  return [table.key, table.lookup].find((names) => names.length > 0) ?? table.columns.map(({ name }) => name);
}
