import type { Piece } from "../../state/pieces.js";
import { isAtMost, keyAt } from "../direct/keys.js";
import type { RowCursor } from "../staged-rows.js";

/**
 * What lanes had committed of a batch that was never finished. The slot gives that batch again, and those changes are left out as
 * they arrive. So whatever merges the rest, by any route and in any number of lanes, need know nothing of it.
 */
export class MergedAlready {
  private readonly byTable = new Map<number, Piece[]>();

  constructor(pieces: Piece[]) {
    for (const piece of pieces) this.byTable.set(piece.relation, [...(this.byTable.get(piece.relation) ?? []), piece]);
  }

  hasAnyOf(relation: number): boolean {
    return this.byTable.has(relation);
  }

  /** `earlier` is how many changes its transaction has made to that table before it. */
  includes(row: RowCursor, earlier: number): boolean {
    const { lsn, relation } = row;
    const ahead = (this.byTable.get(relation) ?? []).filter((piece) => piece.lsn >= lsn);
    if (ahead.length === 0) this.byTable.delete(relation);
    return ahead.some(({ keys, ...piece }) => {
      if (piece.lsn === lsn && earlier >= piece.count) return false;
      if (!keys) return true;
      if (row.op === "T" || row.shape !== keys.shape) return false;
      const key = keyAt(row, row.new || row.old, keys.places);
      return isAtMost(keys.low, key) && isAtMost(key, keys.high);
    });
  }
}
