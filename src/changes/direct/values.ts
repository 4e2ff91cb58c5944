import { ARRAY_HEADER, copyBytes, type RowCursor, TEXT_OID, writeArrayHeader } from "../staged-rows.js";

/** The target's row keeps its value. */
export const UNCHANGED_CELL = 0;
/** A value of this size is sent from where it lies. */
const LARGE = 1 << 20;

/** Rows that are to be sent to the target, as the positions of their values among the received changes. */
export class Cells {
  rows = 0;
  hasLarge = false;
  /** For each place that has any, how many rows leave it unchanged. */
  readonly unchanged = new Map<number, number>();
  private readonly at: number[] = [];

  constructor(
    readonly cursor: RowCursor,
    private readonly width: number,
  ) {}

  /** Adds the row whose values are in this array. */
  add(array: number): void {
    let at = array + 4;
    for (let passed = 0; passed < this.width; passed++) {
      this.at.push(at);
      at += 4 + Math.max(0, this.cursor.lengthAt(at));
    }
    this.hasLarge ||= at - array > LARGE;
    this.rows++;
  }

  /** Gives the last row another value. */
  amend(place: number, at: number): void {
    this.at[(this.rows - 1) * this.width + place - 1] = at;
    if (at === UNCHANGED_CELL) this.unchanged.set(place, (this.unchanged.get(place) ?? 0) + 1);
    else this.hasLarge ||= this.cursor.lengthAt(at) > LARGE;
  }

  get(row: number, place: number): number {
    return this.at[row * this.width + place - 1] as number;
  }

  /** One column as a `text[]` in binary. A value that is unchanged is NULL there. */
  texts(place: number): Buffer[] {
    const { bytes, view } = this.cursor;
    const lengthOf = (at: number): number => (at === UNCHANGED_CELL ? -1 : view.getInt32(at - 4));
    let size = ARRAY_HEADER + 4 * this.rows;
    for (let row = 0; row < this.rows; row++) {
      const length = lengthOf(this.get(row, place));
      if (length > 0 && length <= LARGE) size += length;
    }
    const array = Buffer.allocUnsafe(size);
    const out = new DataView(array.buffer, array.byteOffset, size);
    const pieces: Buffer[] = [];
    let [sent, to] = [0, writeArrayHeader(out, 0, TEXT_OID, this.rows)];
    for (let row = 0; row < this.rows; row++) {
      const at = this.get(row, place);
      const length = lengthOf(at);
      out.setInt32(to, length);
      to += 4;
      if (length > LARGE) pieces.push(array.subarray(sent, (sent = to)), bytes.subarray(at, at + length));
      else if (length > 0) to += copyBytes(bytes, view, at, array, out, to, length);
    }
    return [...pieces, array.subarray(sent)];
  }

  /** A `text[]` in binary, which is NULL for the rows that leave this place unchanged. */
  marks(place: number): Buffer[] {
    const array = Buffer.allocUnsafe(ARRAY_HEADER + 4 * this.rows);
    const out = new DataView(array.buffer, array.byteOffset, array.length);
    const start = writeArrayHeader(out, 0, TEXT_OID, this.rows);
    for (let row = 0; row < this.rows; row++)
      out.setInt32(start + 4 * row, this.get(row, place) === UNCHANGED_CELL ? -1 : 0);
    return [array];
  }
}
