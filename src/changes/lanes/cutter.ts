import { locksOf } from "../../apply/batches.js";
import type { Key } from "../direct/keys.js";
import type { TableChanges } from "../direct/table-changes.js";

/** Every lane takes all of a table's locks. */
const MOST_LOCKS = 32;
/** Of one piece. */
const MOST_TABLES = 20;

/** A table's changes: those of a run of its keys, or with none all of them. */
export interface Share {
  table: TableChanges;
  keys: Key[] | undefined;
  changes: number;
}

/** Cuts a batch into pieces, as the lanes ask for them. What it has not given out, or was given back, is the `rest`. */
export class Cutter {
  /** How many changes it still has to give. */
  remaining: number;
  private readonly waiting: { table: TableChanges; given: number }[];
  private readonly returned: Share[];
  /** By table: the shares that were merged, less those that were given back. */
  private readonly luck = new Map<TableChanges, number>();

  constructor(tables: TableChanges[]) {
    // Switching a trigger or a constraint off locks its table, and perhaps others, against every other lane.
    const suspends = ({ pair }: TableChanges): boolean => pair.suspensions.some(({ loadOnly }) => !loadOnly);
    this.returned = tables.filter(suspends).map(whole);
    // A large table that cannot be cut must not be the last to start.
    const order = (table: TableChanges): number => (divisible(table) ? 0 : table.pending.changes);
    this.waiting = tables
      .filter((table) => !suspends(table))
      .sort((a, b) => order(a) - order(b))
      .map((table) => ({ table, given: 0 }));
    this.remaining = this.waiting.reduce((sum, { table }) => sum + table.pending.changes, 0);
  }

  /** Of about so many changes. It is empty if nothing is left. */
  next(size: number): Share[] {
    const shares: Share[] = [];
    for (let room = size, last; room > 0 && shares.length < MOST_TABLES && (last = this.waiting.at(-1));) {
      const { table } = last;
      const all = divisible(table);
      // Rows that trade values all the time would fail in every piece.
      const hopeless = (this.luck.get(table) ?? 0) < -2;
      const each = all ? table.pending.changes / all.length : 0;
      const keys = all?.slice(last.given, hopeless ? undefined : (last.given += Math.ceil(room / each)));
      const share = keys ? { table, keys, changes: keys.length * each } : whole(table);
      if (hopeless || !all || last.given >= all.length) this.waiting.pop();
      (hopeless ? this.returned : shares).push(share);
      this.remaining -= share.changes;
      room -= hopeless ? 0 : share.changes;
    }
    return shares;
  }

  settle(shares: Share[], { merged }: { merged: boolean }): void {
    for (const { table } of shares) this.luck.set(table, (this.luck.get(table) ?? 0) + (merged ? 1 : -1));
    if (!merged) this.returned.push(...shares);
  }

  /** One share for each table, so that its rows can trade values. */
  rest(): Pick<Share, "table" | "keys">[] {
    for (let shares; (shares = this.next(Infinity)).length > 0;) this.returned.push(...shares);
    const keys = new Map<TableChanges, Key[] | undefined>();
    for (const share of this.returned)
      keys.set(share.table, share.keys && (keys.get(share.table) ?? []).concat(share.keys));
    return [...keys].map(([table, keys]) => ({ table, keys }));
  }
}

function whole(table: TableChanges): Share {
  return { table, keys: undefined, changes: table.pending.changes };
}

/**
 * Its keys, if it can be cut by them. With no index, each piece would scan the table. And two spellings of one key, such as 1.0
 * and 1.00, may be in two pieces: only a unique index keeps the new row out until the old one is gone.
 */
function divisible({ history, pair, pending }: TableChanges): Key[] | undefined {
  return (pending.onlyInserts || pair.findsOne) && locksOf(pair) <= MOST_LOCKS ? history?.keys : undefined;
}
