import { amend } from "../errors.js";
import type { Count } from "../events.js";
import { type Servers, type Sides, withCrew } from "../postgres/crew.js";
import { literal, qualified } from "../postgres/identifiers.js";
import { cutIntoRanges, inRange, isWhole, measureTables, type PageRange } from "../postgres/pages.js";
import { inSnapshot, type Snapshot, TableRewritten } from "../postgres/snapshot.js";
import { ServerError, type Side } from "../postgres/sqlstate.js";
import type { TablePair } from "../state/tables.js";
import { findDifferingRows, type RowDifference } from "./differing-rows.js";
import { chooseHash, type Hash, rowSql } from "./row-sql.js";

export interface TableComparison {
  name: string;
  sourceRows: number;
  targetRows: number;
  equal: boolean;
  /** The first few rows that differ. */
  differences: RowDifference[];
}

export interface CompareOptions {
  snapshots: Record<Side, Snapshot>;
  checksums: boolean;
  jobs: number;
  chunk: number;
  /** In bytes of both sides. */
  onProgress: (count: Count) => void;
}

interface Total {
  rows: number;
  sum: bigint;
}

interface Chunk {
  pair: TablePair;
  side: Side;
  range: PageRange;
  bytes: number;
  total: Total;
}

/**
 * Counts each table and adds up its rows' hashes, on both sides. A sum does not depend on the order of the rows, so each
 * side is cut by its own pages, and nothing is sorted or sent. A table that is rewritten meanwhile is left out of the result.
 */
export async function compareTables(
  servers: Servers,
  sides: Sides,
  pairs: TablePair[],
  options: CompareOptions,
): Promise<TableComparison[]> {
  const hash = await chooseHash(sides);
  const totals = pairs.map((pair) => ({ pair, source: { rows: 0, sum: 0n }, target: { rows: 0, sum: 0n } }));
  const chunks: Chunk[] = [];
  for (const side of ["source", "target"] as const) {
    const names = pairs.map(({ table }) => qualified(table));
    const oids = await sides[side].values<number>(
      "select coalesce(to_regclass(name)::oid, 0) from unnest($1::text[]) name",
      [names],
    );
    const sizes = await measureTables(sides[side], oids);
    totals.forEach(({ pair, [side]: total }, index) => {
      const size = sizes.get(oids[index] ?? 0);
      const ranges = cutIntoRanges(size, options.chunk, servers[side].version);
      chunks.push(...ranges.map((range) => ({ pair, side, range, total, bytes: (size?.bytes ?? 0) / ranges.length })));
    });
  }
  chunks.sort((a, b) => a.bytes - b.bytes);
  const count = { done: 0, total: chunks.reduce((sum, { bytes }) => sum + bytes, 0) };
  options.onProgress(count);

  const spoiled = new Set<TablePair>();
  const unlessRewritten = async (pair: TablePair, read: () => Promise<unknown>): Promise<void> => {
    if (spoiled.has(pair)) return;
    await read().catch((error: unknown) => {
      if (!(error instanceof TableRewritten)) throw error;
      spoiled.add(pair);
    });
  };
  await withCrew(servers, { purpose: "verify", jobs: options.jobs }, async (worker) => {
    while (chunks.length > 0) {
      const chunk = chunks.pop() as Chunk;
      await unlessRewritten(chunk.pair, () => addUp(worker, chunk, options, hash));
      count.done += chunk.bytes;
      options.onProgress(count);
    }
  });

  const comparisons: TableComparison[] = [];
  for (const { pair, source, target } of totals) {
    await unlessRewritten(pair, async () => {
      const equal = source.rows === target.rows && source.sum === target.sum;
      const differences = equal ? [] : await findDifferingRows(sides, options.snapshots, pair, hash);
      comparisons.push({
        name: pair.table.label,
        sourceRows: source.rows,
        targetRows: target.rows,
        equal,
        differences,
      });
    });
  }
  return comparisons;
}

async function addUp(
  worker: Sides,
  { pair, side, range, total }: Chunk,
  { snapshots, checksums }: CompareOptions,
  hash: Hash,
): Promise<void> {
  const { table, row } = rowSql(pair, side);
  const connection = worker[side];
  const sql = `
    set local max_parallel_workers_per_gather = 0; set local enable_seqscan = ${literal(String(isWhole(range)))};
    select count(*) as rows, coalesce(sum(${checksums ? hash(row) : "0"}), 0)::text as sum from ${table} where ${inRange(range)}`;
  const read = (): Promise<{ rows: number; sum: string }> => connection.row(sql);
  const found = await inSnapshot(connection, snapshots[side].name, pair.table, read).catch((error: unknown) => {
    throw error instanceof ServerError ? amend(error, { before: `Cannot compare ${pair.table.label}: ` }) : error;
  });
  total.rows += found.rows;
  total.sum += BigInt(found.sum);
}
