import { mergeTables, type Outcome, type TableWork, totals } from "../../apply/driver.js";
import { MERGE_SETTINGS } from "../../apply/pass.js";
import { Difference } from "../../errors.js";
import type { Connection } from "../../postgres/connect/connection.js";
import type { Server } from "../../postgres/connect/server.js";
import { ServerError } from "../../postgres/connect/sqlstate.js";
import { type Piece, recordPieces } from "../../state/pieces.js";
import { addToRowCounts } from "../../state/tables.js";
import { keyPlaces } from "../direct/keys.js";
import type { TableChanges } from "../direct/table-changes.js";
import { Allowance, type Brakes } from "./allowance.js";
import { Cutter, type Share } from "./cutter.js";
import { Lanes } from "./lanes.js";
import { type Amount, Paces } from "./paces.js";

/** In milliseconds: a batch that one connection would need longer for is far behind. And what a piece should take. */
const [FAR_BEHIND, PIECE] = [700, 150];
/** Where the pace is not known, this many changes are taken to be far behind. */
const MANY = 1000;
const [SMALLEST_PIECE, FIRST_PIECE, LARGEST_PIECE] = [50, 200, 10_000];

/** Ends the purpose in the name of a connection that stages, if its release leaves out what lanes have merged. */
export const KNOWS_PIECES = "with pieces";

/** An earlier release's `replicate --follow` may be waiting to take the slot over, and would stage the pieces again. */
const TURN = `
  select xmin::text from rcdml_staging.position
  where to_regclass('rcdml_staging.pieces') is not null and not exists (
    select from pg_stat_activity
    where datname = current_database() and application_name like 'rcdml staging %' and application_name not like '% ${KNOWS_PIECES} %')`;

/**
 * Whoever starts to read the slot first writes the position's row, and then reads the pieces. So it waits for a lane that is at
 * work, and no lane that comes after it finds that row. The other lock is the one that `BEGIN_MERGE` waits out. The slot hears only
 * of a later commit, which puts this one on disk.
 */
function beginPiece(turn: string): string {
  return `
    begin; ${MERGE_SETTINGS}; set local synchronous_commit = off;
    do $$ begin
      perform from rcdml.migration for key share;
      perform from rcdml_staging.position where xmin = '${turn}' for share;
      if not found then raise 'another process reads the slot now'; end if;
    end $$`;
}

export interface Batch {
  tables: TableChanges[];
  changes: number;
  bytes: number;
  /** No batch of this pass comes after it. */
  last: boolean;
  /** The application is waiting for it. */
  urgent: boolean;
  /** How far it reaches in a table's changes. */
  reach: (relation: number) => Omit<Piece, "keys">;
}

/** Spreads a batch over lanes, each of which commits its pieces by itself. */
export class Spreader {
  private readonly paces = new Paces();
  private readonly allowance: Allowance;
  private readonly lanes: Lanes;

  constructor(
    private readonly server: Server,
    private readonly target: Connection,
    brakes: Brakes,
  ) {
    this.allowance = new Allowance(target, brakes);
    this.lanes = new Lanes(server, this.allowance);
  }

  /** Between the commits of lanes, the target's readers see a state that the source never had. Only a long wait is worth that. */
  isWorthIt({ tables, changes, last, urgent }: Batch): boolean {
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
   * Returns the work that is left, which one transaction must do. A piece fails if a row in it takes a unique value that a row in
   * another piece still has. All such pieces succeed together, once the others are merged. Undefined if there may be no lanes.
   */
  async spread(
    batch: Batch,
    onMerged: (outcomes: Outcome[]) => void,
  ): Promise<{ rest: TableWork[]; lanes: number } | undefined> {
    const { allowance, lanes } = this;
    const [[turn]] = await Promise.all([this.target.values<string>(TURN), allowance.look([])]);
    if (turn === undefined || allowance.most < 2) return undefined;
    const cutter = new Cutter(batch.tables);
    lanes.most = 0;
    await lanes.run((count) => {
      const shares = cutter.next((table) => this.pieceSize(table, cutter.remaining / count));
      if (shares.length === 0) return undefined;
      return async (lane) => {
        const outcomes = await this.mergePiece(lane, beginPiece(turn), shares, batch);
        cutter.settle(shares, { merged: outcomes !== undefined });
        onMerged(outcomes ?? []);
      };
    });
    return { rest: cutter.rest().map(({ table, chains }) => table.work(chains)), lanes: lanes.most };
  }

  /** Gives the connections back. */
  rest(): void {
    this.lanes.close();
  }

  private pieceSize(table: TableChanges, evenShare: number): number {
    const pace = this.paces.of(table);
    const size = pace === undefined ? FIRST_PIECE : Math.max(PIECE, 10 * this.server.roundTrip) / pace;
    return Math.max(SMALLEST_PIECE, Math.min(size, LARGEST_PIECE, Math.max(evenShare, size / 4)));
  }

  private async mergePiece(
    lane: Connection,
    begin: string,
    shares: Share[],
    batch: Batch,
  ): Promise<Outcome[] | undefined> {
    const began = performance.now();
    const pieces = shares.map(({ table: { pair, history }, chains }) => ({
      ...batch.reach(pair.table.oid),
      keys:
        history && chains
          ? { places: keyPlaces(pair.table), low: history.keyOf(chains[0]), high: history.keyOf(chains.at(-1)) }
          : null,
    }));
    try {
      const work = shares.map(({ table, chains }) => table.work(chains));
      const outcomes = await mergeTables(lane, work, begin);
      await lane.run(`${recordPieces(pieces)}; ${addToRowCounts(totals(outcomes))}; commit`);
      const changes = shares.reduce((sum, share) => sum + share.changes, 0);
      this.timed(shares, began);
      this.allowance.merged((batch.bytes * changes) / batch.changes);
      return outcomes;
    } catch (error) {
      if (!(error instanceof ServerError || error instanceof Difference)) throw error;
      await lane.run("rollback");
      return undefined;
    }
  }
}
