import type { TableWork, Work } from "../../apply/driver.js";
import { fromStaging } from "../../apply/staged.js";
import type { Pending } from "../../apply/survey.js";
import { STAGING } from "../../postgres/sql/home.js";
import { storedColumns, type TablePair } from "../../state/tables.js";
import { UNCONVERTED } from "../conversion.js";
import { COPY_HEADER, COPY_TRAILER, type RowCursor } from "../staged-rows.js";
import { type Chain, History } from "./history.js";
import { keyPlaces } from "./keys.js";
import { type NetEffect, netEffect } from "./net.js";
import { applying } from "./statements.js";
import { Cells } from "./values.js";

const DENSE = { least: 500, spacing: 2, bytes: 400 };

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

  /** For all the changes, or for those of some of the history's chains. */
  work(chains = this.history?.chains): TableWork {
    return { pair: this.pair, work: this.merging(chains, this.pair.updating.allowed && !this.rewritesPages(chains)) };
  }

  seqsOf(chains: Chain[] | undefined): number[] {
    const { row, history } = this;
    return Array.from(chains && history ? history.startsOf(chains) : this.starts, (start) =>
      row.next(start) ? row.seq : 0,
    );
  }

  /**
   * Where most rows of a page change, few new versions fit on it, and an update has to write the index too. With narrow rows and one
   * index, a DELETE and a COPY then write no more, and take a quarter less time.
   */
  private rewritesPages(chains: Chain[] = []): boolean {
    const { history, pair, pending, row, starts } = this;
    if (
      !history ||
      chains.length < DENSE.least ||
      !pair.updating.lean ||
      pair.own.length + pending.unchanged.length > 0
    )
      return false;
    const span = Number(history.keyOf(chains.at(-1))) - Number(history.keyOf(chains[0]));
    return span < DENSE.spacing * chains.length && row.next(starts[0]) && row.end - row.start < DENSE.bytes;
  }

  private merging(chains: Chain[] | undefined, inPlace: boolean): Work {
    const { history, pair, row, width } = this;
    if (!history || !chains) return this.throughStaging(this.starts, inPlace);
    if (this.pending.onlyInserts) return applying(pair, this.inserts(history.startsOf(chains)));
    const net = netEffect(row, history, chains, width, inPlace);
    // Only SQL can take values from a row that is replaced.
    if (net.inserted.unchanged.size > 0 || (!inPlace && pair.own.length > 0))
      return this.throughStaging(history.startsOf(chains), inPlace);
    return {
      ...applying(pair, net),
      replacing: net.updated.rows > 0 ? (): Work => this.merging(chains, false) : undefined,
    };
  }

  private inserts(starts: Uint32Array): NetEffect {
    const { row, width } = this;
    const [none, inserted] = [new Cells(row, width), new Cells(row, width)];
    for (const start of starts) if (row.next(start)) inserted.add(row.new);
    return { deleted: none, updated: none, inserted };
  }

  /** The changes are in staging for the length of one statement. They are filed under no table, so as not to mix with any that wait there. */
  private throughStaging(starts: ArrayLike<number>, inPlace: boolean): Work {
    const { row, pending } = this;
    const work = fromStaging(this.pair, { ...pending, oid: 0, changes: starts.length }, { inPlace });
    const rows = Array.from(starts).flatMap((start) => (row.next(start) ? row.ofNoTable() : []));
    this.littered = true;
    return {
      statements: [
        { sql: UNCONVERTED.sql, input: [COPY_HEADER, ...joined(rows), COPY_TRAILER] },
        ...work.statements,
        {
          sql: `delete from ${STAGING}.changes where relation = 0 and seq between ${pending.firstSeq} and ${pending.lastSeq}`,
        },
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
