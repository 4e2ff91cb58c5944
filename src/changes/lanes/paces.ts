import type { TableChanges } from "../direct/table-changes.js";

/** In changes: fewer that are merged at once say little, unless they are slow. */
const TELLING = 200;
const SLOW = 100;

/** Some of a table's changes. */
export interface Amount {
  table: TableChanges;
  changes: number;
}

/** The milliseconds that one connection takes for a change, by table. On a disk, one can be a thousand times another. */
export class Paces {
  private readonly known = new Map<number, number>();

  of({ pending }: TableChanges): number | undefined {
    return this.known.get(pending.oid);
  }

  /** Tables that were merged together share the time as their known paces suggest. */
  note(amounts: Amount[], milliseconds: number): void {
    const changes = amounts.reduce((sum, each) => sum + each.changes, 0);
    if (changes < TELLING && milliseconds < SLOW) return;
    const guess = ({ table }: Amount): number => this.of(table) ?? milliseconds / changes;
    const factor = milliseconds / amounts.reduce((sum, each) => sum + each.changes * guess(each), 0);
    for (const each of amounts) this.known.set(each.table.pending.oid, guess(each) * (0.6 + 0.4 * factor));
  }
}
