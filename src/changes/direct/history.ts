import type { RowCursor } from "../staged-rows.js";
import { isAtMost, type Key, keyAt, orderOf } from "./keys.js";

/** The changes that have one key. It is known by its number among them. */
export type Chain = number;

const [HELD, ONLY_UPDATED] = [1, 2];

/** A table's changes by their keys. A change too is known by its number. */
export class History {
  /** In the order of their keys, so that the target works through its index page by page. */
  readonly chains: Chain[];
  /** Some update has changed a key, so one chain does not tell all about its row. */
  readonly movesKeys: boolean = false;
  private readonly keys: Key[] = [];
  private readonly lasts: Int32Array;
  private readonly kinds: Uint8Array;
  private readonly earlier: Int32Array;
  /** Not needed for as long as the keys come in order, as they often do. */
  private byKey: Map<Key, Chain> | undefined;

  constructor(
    row: RowCursor,
    readonly starts: number[],
    places: number[],
  ) {
    const { keys } = this;
    const { length } = starts;
    const [lasts, kinds, earlier] = [new Int32Array(length), new Uint8Array(length), new Int32Array(length)];
    for (let change = 0; change < length; change++) {
      row.next(starts[change]);
      const { op } = row;
      const key = keyAt(row, row.new || row.old, places);
      if (row.old !== 0 && row.new !== 0 && keyAt(row, row.old, places) !== key) this.movesKeys = true;
      let chain = this.find(key);
      earlier[change] = chain === undefined ? -1 : (lasts[chain] as number);
      if (chain === undefined) {
        chain = keys.push(key) - 1;
        this.byKey?.set(key, chain);
        kinds[chain] = op === "I" ? 0 : HELD | ONLY_UPDATED;
      }
      if (op !== "U") kinds[chain] = (kinds[chain] as number) & HELD;
      lasts[chain] = change;
    }
    [this.lasts, this.kinds, this.earlier] = [lasts, kinds, earlier];
    this.chains = this.byKey ? orderOf(keys) : keys.map((_, chain) => chain);
    this.byKey = undefined;
  }

  keyOf(chain: Chain | undefined): Key {
    return this.keys[chain as Chain] as Key;
  }

  /** The target must have its row before the first change. */
  isHeld(chain: Chain): boolean {
    return this.kinds[chain] !== 0;
  }

  isOnlyUpdated(chain: Chain): boolean {
    return this.kinds[chain] === (HELD | ONLY_UPDATED);
  }

  last(chain: Chain): number {
    return this.lasts[chain] as number;
  }

  /** The change before it in its chain, or -1. */
  before(change: number): number {
    return this.earlier[change] as number;
  }

  /** Where the changes of these chains start, in the order in which they were made. */
  startsOf(chains: Chain[]): Uint32Array {
    const starts: number[] = [];
    for (const chain of chains)
      for (let change = this.last(chain); change >= 0; change = this.before(change))
        starts.push(this.starts[change] as number);
    return new Uint32Array(starts).sort();
  }

  private find(key: Key): Chain | undefined {
    const { keys } = this;
    if (!this.byKey) {
      const greatest = keys[keys.length - 1];
      if (key === greatest) return keys.length - 1;
      if (greatest === undefined || isAtMost(greatest, key)) return undefined;
      this.byKey = new Map(keys.map((each, chain) => [each, chain]));
    }
    return this.byKey.get(key);
  }
}
