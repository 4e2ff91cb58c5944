import type { Side } from "../postgres/connect/sqlstate.js";
import type { Hash, RowSql } from "./row-sql.js";

export interface RowDifference {
  /** Such as `(id)=(42)`. */
  key: string;
  problem: "missing" | "extra" | "different";
}

interface Group {
  id: string;
  key?: string;
  rows: number;
  sum: string;
}

const BITS = 12;
export const SHOWN = 20;
/** How many rows are fetched at most, to be compared one by one. */
const FETCHED = 50_000;

/** Narrows down by ever more bits of the key's hash, until the suspects are few. Memory does not grow with the table. */
export async function findDifferingRows(
  keyNames: string[],
  hash: Hash,
  select: (side: Side, query: (sql: RowSql) => string) => Promise<Group[]>,
): Promise<RowDifference[]> {
  const unequal = async (query: (sql: RowSql) => string): Promise<{ source?: Group; target?: Group }[]> => {
    const read = async (side: Side): Promise<Map<string, Group>> =>
      new Map((await select(side, query)).map((group) => [group.id, group]));
    const [source, target] = [await read("source"), await read("target")];
    return [...new Set([...source.keys(), ...target.keys()])]
      .map((id) => ({ source: source.get(id), target: target.get(id) }))
      .filter((both) => both.source?.rows !== both.target?.rows || both.source?.sum !== both.target?.sum);
  };
  const totals = ({ row }: RowSql): string => `count(*) as rows, sum(${hash(row)})::text as sum`;

  let suspects: (sql: RowSql) => string = () => "true";
  for (let bits = BITS, rows = Infinity; rows > FETCHED && bits <= 4 * BITS; bits += BITS) {
    const bucket = ({ key }: RowSql): string => `(${hash(key)} & ${2 ** bits - 1})`;
    const within = suspects;
    const buckets = await unequal(
      (sql) => `select ${bucket(sql)}::text as id, ${totals(sql)} from ${sql.table} where ${within(sql)} group by 1`,
    );
    const chosen = buckets.slice(0, SHOWN);
    rows = chosen.reduce((sum, { source, target }) => sum + Math.max(source?.rows ?? 0, target?.rows ?? 0), 0);
    suspects = (sql) =>
      `${bucket(sql)} = any ('{${chosen.map(({ source, target }) => (source ?? target)?.id).join(",")}}'::int8[])`;
  }

  const keys = await unequal(
    (sql) =>
      `select ${hash(sql.key)}::text as id, min(left(${sql.key}, 200)) as key, ${totals(sql)} from ${sql.table} where ${suspects(sql)} group by 1`,
  );
  const columns = keyNames.join(", ").slice(0, 200);
  return keys
    .map(({ source, target }): RowDifference => ({
      key: `(${columns})=${(source ?? target)?.key}`,
      problem: problemOf((target?.rows ?? 0) - (source?.rows ?? 0)),
    }))
    .sort((a, b) => a.key.localeCompare(b.key, "en", { numeric: true }))
    .slice(0, SHOWN);
}

/** `surplus` is how many more rows with the key the target has. */
export function problemOf(surplus: number): RowDifference["problem"] {
  return surplus === 0 ? "different" : surplus > 0 ? "extra" : "missing";
}
