import { countAhead, cutIntoBatches } from "../../apply/batches.js";
import { ROWS_PER_PROBE } from "../../apply/finding.js";
import { BEGIN_MERGE, totals } from "../../apply/pass.js";
import { hasCopiedShape, type Pending } from "../../apply/survey.js";
import type { Connection } from "../../postgres/connect/connection.js";
import { ServerError } from "../../postgres/connect/sqlstate.js";
import { addToRowCounts, type TablePair } from "../../state/tables.js";
import { RowCursor } from "../staged-rows.js";
import { splitByTable, type Standing } from "./split.js";
import { type TableWork, workFor } from "./statements.js";

/** A table with fewer rows may be scanned for every batch. */
const SMALL_TABLE = 500_000;

/**
 * Merges changes straight from memory, a batch in one round trip and its commit in another. It has no errors of its own. Whatever
 * it cannot do, or does with a wrong count, it undoes and declines; that is then staged, and the merge from there gives the verdict.
 */
export class DirectMerge {
  /** The tables that the open transaction has written, if there is one. */
  private written: Map<number, Pending> | undefined;

  private constructor(
    private readonly target: Connection,
    private readonly pairs: Map<number, TablePair>,
    private readonly tables: Map<number, Standing>,
  ) {}

  /** Undefined while staging holds changes, which must be merged first. */
  static async open(target: Connection, pairs: Map<number, TablePair>): Promise<DirectMerge | undefined> {
    const merged = "(select merged_lsn from rcdml.migration)";
    const [behind, tables] = await Promise.all([
      target.value<boolean>(`select exists (select from rcdml_staging.changes where lsn >= ${merged})`),
      target.rows<Standing>(`select oid, rows, doubted, greatest(position, ${merged}) as from from rcdml.tables`),
      countAhead(target, [...pairs.values()]),
    ]);
    return behind ? undefined : new DirectMerge(target, pairs, new Map(tables.map((table) => [table.oid, table])));
  }

  /** Undefined if it declines. `last`: no batch of this pass comes after it. */
  prepare(rows: Buffer, { last }: { last: boolean }): TableWork[] | undefined {
    const row = new RowCursor(rows);
    const work: TableWork[] = [];
    for (const changes of splitByTable(rows, this.tables)) {
      const { pending } = changes;
      const pair = this.pairs.get(pending.oid);
      if (!pair || !hasCopiedShape(pending, pair.table) || (!last && scansForEachBatch(pair, pending)))
        return undefined;
      work.push(workFor(pair, row, changes, this.target.charset));
    }
    return work;
  }

  /** Without `commit`, the SQL that ends the transaction, that stays open for the next batch. If it declines, all of that is undone. */
  async apply(work: TableWork[] | undefined, commit: string | undefined): Promise<boolean> {
    try {
      if (work && (await this.attempt(work, commit))) return true;
    } catch (error) {
      if (!(error instanceof ServerError)) throw error;
    }
    if (this.written) await this.target.run("rollback");
    return false;
  }

  private async attempt(work: TableWork[], commit: string | undefined): Promise<boolean> {
    const { target } = this;
    const written = new Map([...(this.written ?? []), ...work.map(({ pending }) => [pending.oid, pending] as const)]);
    if ((await cutIntoBatches(target, this.pairs, { pending: [...written.values()], derived: [] })).length > 1)
      return false;
    const begin = this.written ? "" : BEGIN_MERGE;
    this.written = written;
    const [, ...results] = work.length > 0 ? await target.script([{ sql: `${begin}; select` }, ...work]) : [];
    const outcomes = work.flatMap((table, at) => table.outcomes(results[at] ?? []));
    if (outcomes.some((each) => each.deleted !== each.expectedDeleted || each.inserted !== each.expectedInserted))
      return false;

    const sums = totals(outcomes);
    await target.run(`${work.length > 0 ? addToRowCounts(sums) : begin}; ${commit ?? "select"}`);
    for (const { oid, inserted, deleted } of sums) (this.tables.get(oid) as Standing).rows += inserted - deleted;
    if (commit !== undefined) this.written = undefined;
    return true;
  }
}

/** A merge from staging would scan it only once. */
function scansForEachBatch({ finder }: TablePair, { onlyInserts, rows, changes }: Pending): boolean {
  return !finder && !onlyInserts && rows > Math.max(SMALL_TABLE, changes * ROWS_PER_PROBE);
}
