import type { Lsn } from "../postgres/wal/lsn.js";
import { type RowChange, type Spans, UNCHANGED } from "./change.js";

/** The buffer has at least the first size, and only for a very large row more than the second. */
const [LEAST, ROOMY] = [1 << 16, 32 << 20];
const [BYTEA_OID, INT2_OID] = [17, 21];
export const TEXT_OID = 25;
/** The count of fields, and the five fixed fields with their lengths. */
const FIXED = 2 + 8 + 8 + 12 + 12 + 5;
export const ARRAY_HEADER = 20;

const NO_TABLE = Buffer.from([0, 8, 0, 0, 0, 4, 0, 0, 0, 0]);

export const COPY_HEADER = Buffer.from("PGCOPY\n\xff\r\n\0\0\0\0\0\0\0\0\0", "latin1");
export const COPY_TRAILER = Buffer.from([0xff, 0xff]);

/** Rows of `rcdml_staging.changes` in COPY's binary format, waiting to be written. */
export class StagedRows {
  private block: Buffer = Buffer.allocUnsafeSlow(LEAST);
  private view = new DataView(this.block.buffer);
  private at = 0;
  private spare: Buffer | undefined;
  /** Over the memory that the last change came in. */
  private given: { bytes: Buffer; view: DataView } = { bytes: this.block, view: this.view };
  private readonly lsn = new DataView(new ArrayBuffer(8));
  private readonly valueType: number;

  constructor(values: "text" | "bytea") {
    this.valueType = values === "text" ? TEXT_OID : BYTEA_OID;
  }

  /** In bytes. */
  get length(): number {
    return this.at;
  }

  /** Sets the commit position of the rows that follow. */
  begin(lsn: Lsn): void {
    this.lsn.setBigUint64(0, lsn);
  }

  add(change: Omit<RowChange, "type"> & { type: string }, seq: number): void {
    const unchanged = change.new?.includes(UNCHANGED) ? unchangedColumns(change.new) : undefined;
    this.reserve(
      FIXED + arraySize(change.old) + arraySize(change.new) + 4 + (unchanged ? ARRAY_HEADER + 6 * unchanged.length : 0),
    );
    this.int16(8);
    this.int32(4).int32(change.relation);
    this.int32(4).int32(change.shape);
    this.int32(8).int32(this.lsn.getInt32(0)).int32(this.lsn.getInt32(4));
    this.int32(8)
      .int32(Math.floor(seq / 2 ** 32))
      .int32(seq);
    this.int32(1).block[this.at++] = change.type.charCodeAt(0);
    this.values(change.bytes, change.old);
    this.values(change.bytes, change.new);
    if (!unchanged) return void this.int32(-1);
    this.arrayHeader(ARRAY_HEADER + 6 * unchanged.length, INT2_OID, unchanged.length);
    for (const column of unchanged) this.int32(2).int16(column);
  }

  /** The first bytes. They stay as they are, even after `drop`. */
  first(length: number): Buffer {
    return this.block.subarray(0, length);
  }

  /** Returns the function to call once nothing reads those bytes. Their memory is then used again, since new memory is slow to write. */
  drop(length: number): () => void {
    const { block } = this;
    if (length > 0) this.resize(Math.max(LEAST, this.at - length), length);
    return () => {
      if (length > 0 && block.length === ROOMY) this.spare = block;
    };
  }

  /** Takes back what was added after it had this length. */
  shorten(length: number): void {
    this.at = length;
  }

  private values(bytes: Buffer, spans: Spans | undefined): void {
    if (!spans) return void this.int32(-1);
    this.arrayHeader(arraySize(spans) - 4, this.valueType, spans.length / 2);
    if (this.given.bytes !== bytes)
      this.given = { bytes, view: new DataView(bytes.buffer, bytes.byteOffset, bytes.length) };
    const { block, view, given } = this;
    for (let index = 0; index < spans.length; index += 2) {
      const start = spans[index] as number;
      const length = spans[index + 1] as number;
      this.int32(length < 0 ? -1 : length);
      if (length > 0) this.at += copyBytes(bytes, given.view, start, block, view, this.at, length);
    }
  }

  private arrayHeader(size: number, type: number, count: number): void {
    this.at = writeArrayHeader(this.view, this.int32(size).at, type, count);
  }

  private reserve(size: number): void {
    const needed = this.at + size;
    if (needed > this.block.length) this.resize(needed > ROOMY ? needed + ROOMY / 4 : ROOMY);
  }

  private resize(size: number, from = 0): void {
    const block = (size <= ROOMY && this.spare) || Buffer.allocUnsafeSlow(size);
    if (block === this.spare) this.spare = undefined;
    this.at = this.block.copy(block, 0, from, this.at);
    [this.block, this.view] = [block, new DataView(block.buffer)];
    this.given = { bytes: block, view: this.view };
  }

  private int16(value: number): this {
    this.view.setInt16(this.at, value);
    this.at += 2;
    return this;
  }

  private int32(value: number): this {
    this.view.setInt32(this.at, value);
    this.at += 4;
    return this;
  }
}

/** Reads those rows again, one at a time. */
export class RowCursor {
  /** Where the row is, and its two arrays of values. An array that it lacks is at 0. */
  start = 0;
  end = 0;
  old = 0;
  new = 0;
  private unchangedAt = 0;
  readonly view: DataView;

  constructor(readonly bytes: Buffer) {
    this.view = new DataView(bytes.buffer, bytes.byteOffset, bytes.length);
  }

  get relation(): number {
    return this.view.getUint32(this.start + 6);
  }

  get shape(): number {
    return this.view.getInt32(this.start + 14);
  }

  get lsn(): Lsn {
    return this.view.getBigUint64(this.start + 22);
  }

  get seq(): number {
    return this.view.getUint32(this.start + 34) * 2 ** 32 + this.view.getUint32(this.start + 38);
  }

  get op(): string {
    return String.fromCharCode(this.view.getUint8(this.start + FIXED - 1));
  }

  /** The places of the values that an update left out. */
  get unchanged(): number[] | undefined {
    if (this.unchangedAt === 0) return undefined;
    const length = (this.end - this.unchangedAt) / 6;
    return Array.from({ length }, (_, index) => this.view.getInt16(this.unchangedAt + 6 * index + 4));
  }

  /** The row's bytes, with 0 for its relation. */
  ofNoTable(): Buffer[] {
    return [NO_TABLE, this.bytes.subarray(this.start + NO_TABLE.length, this.end)];
  }

  /** Moves to the next row, or to the one that starts at `start`. Says whether there is one. */
  next(start = this.end): boolean {
    if (start >= this.bytes.length) return false;
    this.start = start;
    this.end = start + FIXED;
    this.old = this.array();
    this.new = this.array();
    this.unchangedAt = this.array();
    return true;
  }

  /** Where the value of an array lies that has this place, counted from 1. Its length comes before it. */
  valueAt(array: number, place: number): number {
    let at = array + 4;
    for (let passed = 1; passed < place; passed++) at += 4 + Math.max(0, this.lengthAt(at));
    return at;
  }

  /** Negative for NULL. */
  lengthAt(value: number): number {
    return this.view.getInt32(value - 4);
  }

  private array(): number {
    const size = this.view.getInt32(this.end);
    this.end += 4 + Math.max(0, size);
    return size < 0 ? 0 : this.end - size + ARRAY_HEADER;
  }
}

/** One dimension, "may hold NULLs", the elements' type, their count, and the first index. Returns where that ends. */
export function writeArrayHeader(view: DataView, at: number, type: number, count: number): number {
  view.setInt32(at, 1);
  view.setInt32(at + 4, 1);
  view.setInt32(at + 8, type);
  view.setInt32(at + 12, count);
  view.setInt32(at + 16, 1);
  return at + ARRAY_HEADER;
}

/** A call into Buffer.copy costs as much as copying a hundred bytes by hand. Each view is of the buffer before it. */
export function copyBytes(
  from: Buffer,
  fromView: DataView,
  start: number,
  to: Buffer,
  toView: DataView,
  at: number,
  length: number,
): number {
  if (length > 128) return from.copy(to, at, start, start + length);
  let done = 0;
  for (; done + 4 <= length; done += 4) toView.setInt32(at + done, fromView.getInt32(start + done, true), true);
  for (; done < length; done++) to[at + done] = from[start + done] as number;
  return length;
}

/** With the field's own length word. */
function arraySize(spans: Spans | undefined): number {
  if (!spans) return 4;
  let size = 4 + ARRAY_HEADER;
  for (let index = 1; index < spans.length; index += 2) size += 4 + Math.max(0, spans[index] as number);
  return size;
}

/** Counted from 1, as SQL arrays are. */
function unchangedColumns(spans: Spans): number[] {
  return spans.flatMap((value, index) => (value === UNCHANGED ? [(index + 1) / 2] : []));
}
