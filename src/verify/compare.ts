import { TableRewritten } from "../errors.js";
import type { Side } from "../postgres/connect/sqlstate.js";
import type { Connected, Sides } from "../postgres/connect/workers.js";
import { qualified } from "../postgres/sql/identifiers.js";
import { cutIntoRanges, cutRange, inRange, isWhole, measureTables, type Size } from "../postgres/sql/pages.js";
import type { Range } from "../state/ranges.js";
import type { Reading } from "../state/readings.js";
import type { Relation, TablePair } from "../state/tables.js";
import { addUp, type ReadingOptions, takeReadings, tally, type Total } from "./readings.js";
import { type Method, rowSql } from "./row-sql.js";
import { inSpan, readingSpan } from "./spans.js";

/** In bytes: what is read at a time under a throttle. */
const STEP = 2 << 20;

export interface CompareOptions extends ReadingOptions {
  checksums: boolean;
  chunk: number;
}

/** One range of one table. */
export interface Part {
  pair: TablePair;
  range: Range;
}

/** What both sides have in it. */
export interface ComparedPart extends Part {
  source: Total;
  target: Total;
  equal: boolean;
}

export function tableOn(side: Side, pair: TablePair): Relation {
  return side === "source" ? pair.table : pair.into;
}

/** Each side has a throttle of its own. Taken one side after the other, a table would hold its snapshot twice as long. */
function inStep(...sides: Reading[][]): Reading[] {
  return sides
    .flatMap((readings) => readings.map((reading, index) => ({ reading, at: index / readings.length })))
    .toSorted((a, b) => a.at - b.at)
    .map(({ reading }) => reading);
}

/**
 * Counts each part and adds up its rows' hashes, on both sides, the largest table first. A sum does not depend on the order
 * of the rows, so nothing is sorted or sent, and each side cuts a whole table by its own pages. Returns the names of the
 * tables that were rewritten meanwhile.
 */
export async function compareParts(
  { servers, ...sides }: Connected,
  parts: Part[],
  options: CompareOptions & { method: Method },
  onCompared: (sides: Sides, parts: ComparedPart[]) => Promise<void>,
): Promise<string[]> {
  const { snapshots, checksums, chunk, throttle, method } = options;
  const pairs = [...new Set(parts.map(({ pair }) => pair))];
  const measure = async (side: Side): Promise<Map<TablePair, Size | undefined>> => {
    const oids = await sides[side].values<number>(
      "select coalesce(to_regclass(name)::oid, 0) from unnest($1::text[]) name",
      [pairs.map((pair) => qualified(tableOn(side, pair)))],
    );
    const sizes = await measureTables(sides[side], oids);
    return new Map(pairs.map((pair, index) => [pair, sizes.get(oids[index] ?? 0)]));
  };
  const [source, target] = await Promise.all([measure("source"), measure("target")]);
  const sizes = { source, target };

  const readingsOn = (side: Side, { pair, range: { span } }: Part): Reading[] => {
    const { table, row } = rowSql(pair, side, method);
    const { schema, name, label } = tableOn(side, pair);
    const common = { side, snapshot: snapshots[side].name, table: { schema, name, label } };
    const sum = checksums ? method.hash(row) : "0";
    const size = sizes[side].get(pair);
    if (span.columns.length > 0) {
      const sql = readingSpan(span) + tally(sum, `${table} where ${inSpan(pair, span)}`, { whole: false });
      return [{ ...common, sql, bytes: (source.get(pair)?.bytes ?? 0) * span.share }];
    }
    const runs = cutIntoRanges(size, chunk, servers[side].version);
    return runs.map((run) => {
      const steps = throttle.throttles ? cutRange(run, size, STEP, servers[side].version) : [run];
      return {
        ...common,
        sql: tally(sum, `${table} where ${inRange(run)}`, { whole: isWhole(run) && steps.length === 1 }),
        bytes: (size?.bytes ?? 0) / runs.length,
        steps: steps.length > 1 ? steps : undefined,
      };
    });
  };
  const groups = parts
    .toSorted((a, b) => (source.get(b.pair)?.bytes ?? 0) - (source.get(a.pair)?.bytes ?? 0))
    .map((part) => {
      const [ours, theirs] = [readingsOn("source", part), readingsOn("target", part)];
      return { part, ours, theirs, readings: inStep(ours, theirs) };
    });

  const rewritten: string[] = [];
  await takeReadings(servers, sides, groups, options, (own, some, results) => {
    const compared = some.flatMap(({ part, ours, theirs }): ComparedPart[] => {
      try {
        const [source, target] = [addUp(ours, results), addUp(theirs, results)];
        return [{ ...part, source, target, equal: source.rows === target.rows && source.sum === target.sum }];
      } catch (error) {
        if (!(error instanceof TableRewritten)) throw error;
        rewritten.push(error.label);
        return [];
      }
    });
    return onCompared(own, compared);
  });
  return rewritten;
}
