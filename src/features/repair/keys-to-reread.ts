import type { View } from "../../migration/comparing/comparison.js";
import type { Side } from "../../postgres/connect/sqlstate.js";
import type { Sides } from "../../postgres/connect/workers.js";
import { copyIn, type Write } from "../../postgres/driver/copy-in.js";
import { copyOut } from "../../postgres/driver/copy-out.js";
import { carrier } from "../../postgres/encoding/carrier.js";
import { HOME } from "../../postgres/sql/home.js";
import { arrayLiteral, identifier } from "../../postgres/sql/identifiers.js";
import { printed } from "../../postgres/sql/layout.js";
import { inSnapshot } from "../../postgres/wal/snapshot.js";
import type { TablePair } from "../../state/tables.js";
import { type ComparedPart, tableOn } from "../../verify/compare.js";
import { type Method, rowSql } from "../../verify/row-sql.js";
import { inSpan, readingSpan } from "../../verify/spans.js";

/** Rows fall into this many buckets by their ids, and only the buckets that differ are looked at row by row. It is a prime. */
function bucketsFor({ source }: ComparedPart): number {
  return source.rows < 100_000 ? 251 : 4093;
}

/** Stands for a null key, which only the target can have. */
const NO_KEY = -(2n ** 63n - 1n);
const INTEGER = /^(smallint|integer|bigint)$/;

/** SQL for a row of `t`: what identifies it as a number, its checksum, and what a suspect's key holds. */
export function identitySql(
  pair: TablePair,
  side: Side,
  method: Method,
): Record<"table" | "id" | "sum" | "key", string> {
  const { table, row, key } = rowSql(pair, side, method);
  const sum = method.hash(row);
  if (pair.table.key.length === 0) return { table, sum, id: sum, key: `array[${sum}::text]` };
  const texts = pair.table.key.map((name) => printed(`t.${identifier(name)}`));
  const [only, more] = pair.columns.filter(({ from }) => pair.table.key.includes(from.name));
  // To print a key and hash that costs as much as the row's checksum.
  const isNumber =
    only && !more && pair.table.key.length === 1 && [only.from, only.to].every(({ base }) => INTEGER.test(base));
  return {
    table,
    sum,
    id: isNumber ? `coalesce(t.${identifier(only.from.name)}::int8, ${NO_KEY})` : method.hash(key),
    key: `array[${texts.join(", ")}]`,
  };
}

async function findUnequalBuckets(sides: Sides, part: ComparedPart, { snapshots, method }: View): Promise<number[]> {
  const { pair, range } = part;
  const read = async (side: Side): Promise<Map<number, string>> => {
    const { table, id, sum } = identitySql(pair, side, method);
    const buckets = await inSnapshot(sides[side], snapshots[side].name, tableOn(side, pair), () =>
      sides[side].rows<{ bucket: number; total: string }>(`
        ${readingSpan(range.span)} set local enable_sort = off;
        select ${id} % ${bucketsFor(part)} as bucket, count(*) || ' ' || sum(${sum}) as total
        from ${table} where ${inSpan(pair, range.span)} group by 1`),
    );
    return new Map(buckets.map(({ bucket, total }) => [bucket, total]));
  };
  const [ours, theirs] = await Promise.all([read("source"), read("target")]);
  return [...new Set([...ours.keys(), ...theirs.keys()])].filter((bucket) => ours.get(bucket) !== theirs.get(bucket));
}

/**
 * Notes the keys whose rows differ in a range, and returns how many. The source's checksums are piped to the target and
 * compared there, so memory does not grow with their number. As the runner, we find the target as its snapshot has it.
 */
export async function noteKeysToReread(sides: Sides, part: ComparedPart, view: View): Promise<number> {
  const { source, target } = sides;
  const { pair, range } = part;
  const buckets = arrayLiteral(await findUnequalBuckets(sides, part, view));
  const rowsOn = (side: Side): string => {
    const { table, id, sum, key } = identitySql(pair, side, view.method);
    return `select ${id}, ${sum}, ${key} from ${table} where ${inSpan(pair, range.span)} and (${id} % ${bucketsFor(part)}) = any (${buckets}::int8[])`;
  };
  const byKey = (rows: string): string =>
    `select id, count(*) as rows, sum(sum) as sum, min(key) as key from (${rows}) found (id, sum, key) group by id`;
  const send = async (write: Write): Promise<void> => {
    await inSnapshot(source, view.snapshots.source.name, pair.table, async () => {
      await source.run(readingSpan(range.span));
      await copyOut(source, `copy (${rowsOn("source")}) to stdout`, write, carrier(source, target));
    });
  };
  return target.transaction(async () => {
    const receive = `
      create temporary table rcdml_sums (id int8, sum int8, key text[]) on commit drop;
      copy pg_temp.rcdml_sums from stdin`;
    await copyIn(target, receive, send, carrier(target, source));
    return target.run(`
      ${readingSpan(range.span)}
      insert into ${HOME}.suspects (table_oid, key, gone, surplus)
      select ${pair.table.oid}, coalesce(ours.key, theirs.key), ours.id is null, coalesce(theirs.rows, 0) - coalesce(ours.rows, 0)
      from (${byKey("table pg_temp.rcdml_sums")}) ours full join (${byKey(rowsOn("target"))}) theirs on ours.id = theirs.id
      where (ours.rows, ours.sum) is distinct from (theirs.rows, theirs.sum)`);
  });
}
