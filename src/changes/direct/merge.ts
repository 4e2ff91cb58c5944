import { countAhead, cutIntoBatches } from "../../apply/batches.js";
import { isRejection, mergeTables, type Outcome, totals } from "../../apply/driver.js";
import { ROWS_PER_PROBE } from "../../apply/finding.js";
import { BEGIN_MERGE } from "../../apply/pass.js";
import { hasCopiedShape, type Pending } from "../../apply/survey.js";
import type { Connection } from "../../postgres/connect/connection.js";
import { HOME, STAGING } from "../../postgres/sql/home.js";
import { forgetPieces, recordPieces } from "../../state/pieces.js";
import { addToRowCounts, type TablePair } from "../../state/tables.js";
import { workOf } from "../lanes/cutter.js";
import { slotLedger } from "../lanes/slot-ledger.js";
import type { Batch, Ledger, Place, Spreader } from "../lanes/spreader.js";
import { RowCursor } from "../staged-rows.js";
import type { Portion } from "../stager.js";
import { splitByTable, type Standing } from "./split.js";
import { TableChanges } from "./table-changes.js";

/** A table with fewer rows may be scanned for every batch. */
const SMALL_TABLE = 500_000;

export type SlotBatch = Batch & Place & Pick<Portion, "reach">;

/**
 * Merges changes straight from memory, a batch in one round trip and its commit in another. It has no errors of its own. Whatever
 * it cannot do, or does with a wrong count, it undoes and declines; that is then staged, and the merge from there gives the verdict.
 */
export class DirectMerge {
  /** How many lanes have merged a part of the last batch. What they did is not undone. */
  lanes = 0;
  /** The tables that the open transaction has written, if there is one. */
  private written: Map<number, Pending> | undefined;
  private hasPieces = false;

  private constructor(
    private readonly target: Connection,
    private readonly spreader: Spreader,
    private readonly pairs: Map<number, TablePair>,
    private readonly tables: Map<number, Standing>,
  ) {}

  /** Undefined while staging holds changes, which must be merged first. */
  static async open(
    target: Connection,
    spreader: Spreader,
    pairs: Map<number, TablePair>,
  ): Promise<DirectMerge | undefined> {
    const merged = `(select merged_lsn from ${HOME}.migration)`;
    const [behind, tables] = await Promise.all([
      target.value<boolean>(`select exists (select from ${STAGING}.changes where lsn >= ${merged})`),
      target.rows<Standing>(`select oid, rows, doubted, greatest(position, ${merged}) as from from ${HOME}.tables`),
      countAhead(target, [...pairs.values()]),
    ]);
    return behind
      ? undefined
      : new DirectMerge(target, spreader, pairs, new Map(tables.map((table) => [table.oid, table])));
  }

  /** Undefined if it declines. */
  prepare({ rows, reach }: Portion, place: Place): SlotBatch | undefined {
    const row = new RowCursor(rows);
    const tables: TableChanges[] = [];
    for (const { pending, starts } of splitByTable(rows, this.tables)) {
      const pair = this.pairs.get(pending.oid);
      if (!pair || !hasCopiedShape(pending, pair.table) || (!place.last && scansForEachBatch(pair, pending)))
        return undefined;
      tables.push(new TableChanges(pair, pending, row, starts));
    }
    const changes = tables.reduce((sum, { pending }) => sum + pending.changes, 0);
    return { ...place, tables, changes, bytes: rows.length, reach };
  }

  /** `record` is the SQL that stores the batch's end. A batch with none is the start of a large transaction. */
  async apply(batch: SlotBatch | undefined, record: string | undefined): Promise<boolean> {
    this.lanes = 0;
    try {
      if (batch && (await this.attempt(batch, record))) return true;
    } catch (error) {
      if (!isRejection(error)) throw error;
    }
    if (this.written) await this.target.run("rollback");
    return false;
  }

  private async attempt(batch: SlotBatch, record: string | undefined): Promise<boolean> {
    const { target, spreader } = this;
    const { tables, reach } = batch;
    const written = new Map([...(this.written ?? []), ...tables.map(({ pending }) => [pending.oid, pending] as const)]);
    if ((await cutIntoBatches(target, this.pairs, { pending: [...written.values()], derived: [] })).length > 1)
      return false;
    const ledger = (): Promise<Ledger | undefined> => slotLedger(target, reach);
    const spread =
      !this.written && spreader.isWorthIt(batch, batch) ? await spreader.spread(batch, ledger, this.count) : undefined;
    if (spread) [this.lanes, this.hasPieces] = [spread.lanes, true];
    else spreader.close();

    const began = performance.now();
    const work = spread ? workOf(spread.rest) : tables.map((table) => table.work());
    const begin = this.written ? "" : BEGIN_MERGE;
    this.written = written;
    const outcomes = work.length > 0 ? await mergeTables(target, work, begin) : [];
    const steps = [work.length > 0 ? addToRowCounts(totals(outcomes)) : begin];
    if (record) steps.push(record, this.hasPieces ? forgetPieces({ lsn: reach(0).lsn }) : "", "commit");
    else if (spread) {
      // Lanes cannot see what an open transaction has written. So that commits, as a piece of each table that has all its keys.
      const pieces = tables.map(({ pending }) => ({ ...reach(pending.oid), keys: null }));
      steps.push(...pieces.map(forgetPieces), recordPieces(pieces), "commit");
    }
    await target.run(`${steps.join(";")}; select`);
    this.count(outcomes);
    if (record) this.hasPieces = false;
    if (record || spread) this.written = undefined;
    if (!spread)
      spreader.timed(
        tables.map((table) => ({ table, changes: table.pending.changes })),
        began,
      );
    return true;
  }

  private readonly count = (outcomes: Outcome[]): void => {
    for (const { oid, inserted, deleted } of outcomes) (this.tables.get(oid) as Standing).rows += inserted - deleted;
  };
}

/** A merge from staging would scan it only once. */
function scansForEachBatch({ finder }: TablePair, { onlyInserts, rows, changes }: Pending): boolean {
  return !finder && !onlyInserts && rows > Math.max(SMALL_TABLE, changes * ROWS_PER_PROBE);
}
