import type { Side } from "../postgres/connect/sqlstate.js";
import type { Sides } from "../postgres/connect/workers.js";
import { inSnapshot, type Snapshot } from "../postgres/wal/snapshot.js";
import type { Range } from "../state/ranges.js";
import type { TablePair } from "../state/tables.js";
import { type ComparedPart, tableOn } from "./compare.js";
import { findDifferingRows, type RowDifference, SHOWN } from "./differing-rows.js";
import { withoutGenerated } from "./recomputed.js";
import type { TableComparison } from "./result.js";
import { keyNames, type Method, type RowSql, rowSql } from "./row-sql.js";
import { inSpan, readingSpan } from "./spans.js";

/** What one `verify` has found of the ranges that differ. It is not stored, so the next one compares them again. */
export class UnequalRanges {
  private readonly found = new Map<number, Omit<TableComparison, "name" | "equal"> & { oid: number }>();

  has({ id }: Range): boolean {
    return this.found.has(id);
  }

  /** Finds the first few rows that differ in it, unless its table has enough to show. */
  async add(
    sides: Sides,
    { pair, range, source, target }: ComparedPart,
    { snapshots, method }: { snapshots: Record<Side, Snapshot>; method: Method },
  ): Promise<void> {
    const known = [...this.found.values()].flatMap(({ oid, differences }) => (oid === range.oid ? differences : []));
    const find = (compared: TablePair): Promise<RowDifference[]> =>
      findDifferingRows(
        keyNames(compared),
        method.hash,
        <Row>(side: Side, query: (sql: RowSql) => string): Promise<Row[]> => {
          const sql = rowSql(compared, side, method);
          const table = `(select t.* from ${sql.table} where ${inSpan(pair, range.span)}) t`;
          return inSnapshot(sides[side], snapshots[side].name, tableOn(side, pair), () =>
            sides[side].rows<Row>(readingSpan(range.span) + query({ ...sql, table })),
          );
        },
      );
    // The rows that differ in a generated column alone may be those that the target rightly computes in its own way.
    let differences = known.length < SHOWN ? await find(withoutGenerated(pair)) : [];
    if (known.length < SHOWN && differences.length === 0 && pair.columns.some(({ from }) => from.generated))
      differences = await find(pair);
    this.found.set(range.id, { oid: range.oid, sourceRows: source.rows, targetRows: target.rows, differences });
  }

  /** Every one of the ranges must be equal, or among these. */
  sumUp({ table }: TablePair, ranges: Range[]): TableComparison {
    const parts = ranges.map(
      ({ id, rows }) => this.found.get(id) ?? { sourceRows: rows ?? 0, targetRows: rows ?? 0, differences: [] },
    );
    return {
      name: table.label,
      sourceRows: parts.reduce((sum, { sourceRows }) => sum + sourceRows, 0),
      targetRows: parts.reduce((sum, { targetRows }) => sum + targetRows, 0),
      equal: ranges.every(({ verdict }) => verdict === "equal"),
      differences: parts.flatMap(({ differences }) => differences).slice(0, SHOWN),
    };
  }
}
