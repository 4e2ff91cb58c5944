import type { RowCursor } from "../staged-rows.js";
import { type Key, keyAt, sorted } from "./keys.js";

/** A table's changes by their keys. A change is known by its number among them. */
export class History {
  /** In order, so that the target works through its index page by page. */
  readonly keys: Key[];
  /** Some update has changed a key, so one key's changes do not tell all about its row. */
  readonly movesKeys: boolean = false;
  private readonly lasts = new Map<Key, number>();
  private readonly earlier: Int32Array;

  constructor(
    row: RowCursor,
    readonly starts: number[],
    places: number[],
  ) {
    this.earlier = new Int32Array(starts.length);
    for (let change = 0; change < starts.length; change++) {
      row.next(starts[change]);
      const key = keyAt(row, row.new || row.old, places);
      if (row.old !== 0 && row.new !== 0 && keyAt(row, row.old, places) !== key) this.movesKeys = true;
      this.earlier[change] = this.lasts.get(key) ?? -1;
      this.lasts.set(key, change);
    }
    this.keys = sorted([...this.lasts.keys()]);
  }

  last(key: Key): number {
    return this.lasts.get(key) as number;
  }

  /** The change before it that has the same key, or -1. */
  before(change: number): number {
    return this.earlier[change] as number;
  }

  /** Where the changes of these keys start, in the order in which they were made. */
  startsOf(keys: Key[]): number[] {
    const starts: number[] = [];
    for (const key of keys)
      for (let change = this.last(key); change >= 0; change = this.before(change))
        starts.push(this.starts[change] as number);
    return Array.from(Uint32Array.from(starts).sort());
  }
}
