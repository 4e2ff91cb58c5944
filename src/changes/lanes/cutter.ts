import { locksOf } from "../../apply/batches.js";
import type { TableWork } from "../../apply/driver.js";
import { suspending } from "../../apply/suspensions.js";
import type { TablePair } from "../../state/tables.js";
import type { Chain } from "../direct/history.js";
import type { TableChanges } from "../direct/table-changes.js";
import type { Amount } from "./paces.js";

/** Every lane takes all of a table's locks. */
const MOST_LOCKS = 32;
const ONE_SPELLING = /^(smallint|integer|bigint|uuid)$/;
/** Of one piece. */
const MOST_TABLES = 20;

/** A table's changes: those of a run of its keys, or with none all of them. */
export interface Share extends Amount {
  chains: Chain[] | undefined;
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
    this.returned = tables.filter(({ pair }) => suspends(pair)).map(whole);
    // A large table that cannot be cut must not be the last to start.
    const order = (table: TableChanges): number => (divisible(table) ? 0 : table.pending.changes);
    this.waiting = tables
      .filter(({ pair }) => !suspends(pair))
      .sort((a, b) => order(a) - order(b))
      .map((table) => ({ table, given: 0 }));
    this.remaining = this.waiting.reduce((sum, { table }) => sum + table.pending.changes, 0);
  }

  /** `sizeOf` says how many of a table's changes would make a whole piece. It is empty if nothing is left. */
  next(sizeOf: (table: TableChanges) => number): Share[] {
    const shares: Share[] = [];
    for (let room = 1, last; room > 0 && shares.length < MOST_TABLES && (last = this.waiting.at(-1));) {
      const { table, given } = last;
      const all = divisible(table);
      // Rows that trade values all the time would fail in every piece.
      const hopeless = (this.luck.get(table) ?? 0) < -2;
      const size = hopeless ? Infinity : sizeOf(table);
      const each = all ? table.pending.changes / all.length : 0;
      const chains = all?.slice(given, (last.given += Math.ceil((room * size) / each)));
      const share = chains ? { table, chains, changes: chains.length * each } : whole(table);
      if (!all || last.given >= all.length) this.waiting.pop();
      else room = 0;
      (hopeless ? this.returned : shares).push(share);
      this.remaining -= share.changes;
      room -= share.changes / size;
    }
    return shares;
  }

  settle(shares: Share[], { merged }: { merged: boolean }): void {
    for (const { table } of shares) this.luck.set(table, (this.luck.get(table) ?? 0) + (merged ? 1 : -1));
    if (!merged) this.returned.push(...shares);
  }

  /** One share for each table, so that its rows can trade values. */
  rest(): Pick<Share, "table" | "chains">[] {
    for (let shares; (shares = this.next(() => Infinity)).length > 0;) this.returned.push(...shares);
    const tables = new Map<TableChanges, Chain[] | undefined>();
    for (const { table, chains } of this.returned)
      tables.set(table, chains && (tables.get(table) ?? []).concat(chains));
    return [...tables].map(([table, chains]) => ({ table, chains }));
  }
}

/** Switching a trigger or a constraint off locks its table, and perhaps others, against every other lane. */
export function suspends(pair: TablePair): boolean {
  return suspending(pair, "merge").before !== "";
}

export function workOf(shares: Pick<Share, "table" | "chains">[]): TableWork[] {
  return shares.map(({ table, chains }) => table.work(chains));
}

function whole(table: TableChanges): Share {
  return { table, chains: undefined, changes: table.pending.changes };
}

/**
 * Its keys, if it can be cut by them. With no index, each piece would scan the table. And two spellings of one key, such as 1.0
 * and 1.00, may be in two pieces: only a unique index keeps the new row out until the old one is gone.
 */
function divisible({ history, pair, pending }: TableChanges): Chain[] | undefined {
  const hasOneSpelling = pair.columns.every(
    ({ from, to }) =>
      !pair.table.key.includes(from.name) || (ONE_SPELLING.test(from.base) && ONE_SPELLING.test(to.base)),
  );
  return (pending.onlyInserts || pair.findsOne || (pair.finder && hasOneSpelling)) && locksOf(pair) <= MOST_LOCKS
    ? history?.chains
    : undefined;
}
