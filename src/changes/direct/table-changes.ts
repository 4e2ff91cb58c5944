import type { TableWork, Work } from "../../apply/driver.js";
import { fromStaging } from "../../apply/staged.js";
import type { Pending } from "../../apply/survey.js";
import { storedColumns, type TablePair } from "../../state/tables.js";
import { UNCONVERTED } from "../conversion.js";
import { COPY_HEADER, COPY_TRAILER, type RowCursor } from "../staged-rows.js";
import { History } from "./history.js";
import { type Key, keyPlaces } from "./keys.js";
import { type NetEffect, netEffect } from "./net.js";
import { applying } from "./statements.js";
import { Cells } from "./values.js";

/** One table's changes in a batch, which are in memory. */
export class TableChanges {
  /** Some of them have passed through staging, and left dead rows there. */
  littered = false;
  /** Undefined if the changes of one key cannot be merged without those of the others. */
  readonly history: History | undefined;
  private readonly width: number;

  constructor(
    readonly pair: TablePair,
    readonly pending: Pending,
    private readonly row: RowCursor,
    private readonly starts: number[],
  ) {
    const { doubted, onlyInserts, truncateSeq } = pending;
    this.width = pair.table.columns.filter(({ published }) => published).length;
    const apart = onlyInserts || (pair.table.key.length > 0 && !doubted);
    if (!apart || truncateSeq !== null || storedColumns(pair).length === 0) return;
    const history = new History(row, starts, keyPlaces(pair.table));
    if (!history.movesKeys) this.history = history;
  }

  /** For all the changes, or for those of some of the history's keys. */
  work(keys = this.history?.keys): TableWork {
    return { pair: this.pair, work: this.merging(keys, this.pair.updating.allowed) };
  }

  private merging(keys: Key[] | undefined, inPlace: boolean): Work {
    const { history, pair, row, width } = this;
    if (!history || !keys) return this.throughStaging(this.starts, inPlace);
    if (this.pending.onlyInserts) return applying(pair, this.inserts(history.startsOf(keys)));
    const net = netEffect(row, history, keys, width, inPlace);
    // Only SQL can take values from a row that is replaced.
    if (net.inserted.unchanged.size > 0 || (!inPlace && pair.own.length > 0))
      return this.throughStaging(history.startsOf(keys), inPlace);
    return {
      ...applying(pair, net),
      replacing: net.updated.rows > 0 ? (): Work => this.merging(keys, false) : undefined,
    };
  }

  private inserts(starts: number[]): NetEffect {
    const { row, width } = this;
    const [none, inserted] = [new Cells(row, width), new Cells(row, width)];
    for (const start of starts) if (row.next(start)) inserted.add(row.new);
    return { deleted: none, updated: none, inserted };
  }

  /** The changes are in staging for the length of one statement. */
  private throughStaging(starts: number[], inPlace: boolean): Work {
    const { row, pending } = this;
    const work = fromStaging(this.pair, { ...pending, changes: starts.length }, { inPlace });
    const rows = starts.map((start) => row.bytes.subarray(start, row.next(start) ? row.end : start));
    this.littered = true;
    return {
      statements: [
        { sql: UNCONVERTED.sql, input: [COPY_HEADER, ...joined(rows), COPY_TRAILER] },
        ...work.statements,
        { sql: `delete from rcdml_staging.changes where relation = ${pending.oid} and seq >= ${pending.firstSeq}` },
      ],
      outcomes: work.outcomes,
      replacing: work.replacing && ((): Work => this.throughStaging(starts, false)),
    };
  }
}

/** Few buffers are quicker to send than many. A very large row is not copied for that. */
function joined(rows: Buffer[]): Buffer[] {
  return rows.some(({ length }) => length > 32 << 20) ? rows : [Buffer.concat(rows)];
}
