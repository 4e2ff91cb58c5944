import { isRejection, mergeTables, type Outcome, totals } from "../../apply/driver.js";
import { MERGE_SETTINGS } from "../../apply/pass.js";
import type { Connection } from "../../postgres/connect/connection.js";
import type { Server } from "../../postgres/connect/server.js";
import { HOME } from "../../postgres/sql/home.js";
import { addToRowCounts } from "../../state/tables.js";
import type { TableChanges } from "../direct/table-changes.js";
import { Allowance, type Brakes } from "./allowance.js";
import { Cutter, type Share, workOf } from "./cutter.js";
import { Lanes } from "./lanes.js";
import { type Amount, Paces } from "./paces.js";

/** In milliseconds: a batch that one connection would need longer for is far behind. And what a piece should take. */
const [FAR_BEHIND, PIECE] = [700, 150];
/** Where the pace is not known, this many changes are taken to be far behind. */
export const MANY = 1000;
const [SMALLEST_PIECE, FIRST_PIECE, LARGEST_PIECE] = [50, 200, 10_000];

/** The lock is the one that `BEGIN_MERGE` waits out. Nothing relies on a piece before a later commit has put it on disk. */
const BEGIN_PIECE = `begin; ${MERGE_SETTINGS}; set local synchronous_commit = off; select from ${HOME}.migration for key share`;

export interface Batch {
  tables: TableChanges[];
  changes: number;
  bytes: number;
}

export interface Place {
  /** No batch of this pass comes after it. */
  last: boolean;
  /** The application is waiting for it. */
  urgent: boolean;
}

/** Keeps a piece from being merged twice, by SQL for the start of its transaction and for the end. */
export interface Ledger {
  before: string;
  enter: (shares: Pick<Share, "table" | "chains">[]) => string;
}

/** Spreads a batch over lanes, each of which commits its pieces by itself. */
export class Spreader {
  private readonly paces = new Paces();
  private readonly allowance: Allowance;
  private readonly lanes: Lanes;

  constructor(
    private readonly server: Server,
    target: Connection,
    brakes: Brakes,
  ) {
    this.allowance = new Allowance(target, brakes);
    this.lanes = new Lanes(server, this.allowance);
  }

  /** Between the commits of lanes, the target's readers see a state that the source never had. Only a long wait is worth that. */
  isWorthIt({ tables, changes }: Batch, { last, urgent }: Place): boolean {
    if (changes < 2 * SMALLEST_PIECE) return false;
    const unknown = urgent ? 0 : FAR_BEHIND / MANY;
    const time = tables.reduce((sum, table) => sum + table.pending.changes * (this.paces.of(table) ?? unknown), 0);
    return !last || time >= FAR_BEHIND;
  }

  /** For work that took two round trips. */
  timed(amounts: Amount[], began: number): void {
    this.paces.note(amounts, Math.max(1, performance.now() - began - 2 * this.server.roundTrip));
  }

  /**
   * Returns what is left, which one transaction must do. A piece fails if a row in it takes a unique value that a row in
   * another piece still has. All such pieces succeed together, once the others are merged. Undefined if there may be no lanes.
   */
  async spread(
    batch: Batch,
    open: () => Promise<Ledger | undefined>,
    onMerged?: (outcomes: Outcome[]) => void,
  ): Promise<{ rest: ReturnType<Cutter["rest"]>; lanes: number } | undefined> {
    const { allowance, lanes } = this;
    await allowance.look([]);
    const ledger = allowance.most > 1 && (await open());
    if (!ledger) return undefined;
    const cutter = new Cutter(batch.tables);
    lanes.most = 0;
    await lanes.run((count) => {
      const shares = cutter.next((table) => this.pieceSize(table, cutter.remaining / count));
      if (shares.length === 0) return undefined;
      return async (lane) => {
        const outcomes = await this.mergePiece(lane, ledger, shares, batch);
        cutter.settle(shares, { merged: outcomes !== undefined });
        onMerged?.(outcomes ?? []);
      };
    });
    return { rest: cutter.rest(), lanes: lanes.most };
  }

  /** Gives the connections back. */
  close(): void {
    this.lanes.close();
  }

  private pieceSize(table: TableChanges, evenShare: number): number {
    const pace = this.paces.of(table);
    const size = pace === undefined ? FIRST_PIECE : Math.max(PIECE, 10 * this.server.roundTrip) / pace;
    return Math.max(SMALLEST_PIECE, Math.min(size, LARGEST_PIECE, Math.max(evenShare, size / 4)));
  }

  private async mergePiece(
    lane: Connection,
    ledger: Ledger,
    shares: Share[],
    batch: Batch,
  ): Promise<Outcome[] | undefined> {
    const began = performance.now();
    try {
      const outcomes = await mergeTables(lane, workOf(shares), `${BEGIN_PIECE}; ${ledger.before}`);
      await lane.run(`${ledger.enter(shares)}; ${addToRowCounts(totals(outcomes))}; commit`);
      const changes = shares.reduce((sum, share) => sum + share.changes, 0);
      this.timed(shares, began);
      this.allowance.merged((batch.bytes * changes) / batch.changes);
      return outcomes;
    } catch (error) {
      if (!isRejection(error)) throw error;
      await lane.run("rollback");
      return undefined;
    }
  }
}
