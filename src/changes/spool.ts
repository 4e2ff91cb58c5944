import { randomUUID } from "node:crypto";
import { closeSync, openSync, readSync, unlinkSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { asError, Failure } from "../errors.js";
import { release } from "../postgres/driver/release.js";
import { say, SOURCE } from "../words.js";

const BLOCK = 256 << 10;
/** Each message's length, and the transaction or subtransaction that it belongs to. */
const HEADER = 8;

/** This host has no room for a spool. The source can keep such a transaction in our place. */
export class SpoolFailure extends Failure {}

export type Take = (bytes: Buffer, start: number, end: number) => void;

/** The messages of a transaction whose fate is not known yet. All but the last block are in a file that has no name. */
export class Spool {
  private readonly aborted = new Set<number>();
  private readonly sizes: number[] = [];
  private file: number | undefined;
  private readonly block = Buffer.allocUnsafe(BLOCK);
  private at = 0;

  /** The message is its type, and then the bytes from `start` on. */
  add(xid: number, type: number, bytes: Buffer, start: number, end: number): void {
    const length = 1 + end - start;
    if (this.at + HEADER + length > BLOCK && this.at > 0) this.spill();
    this.block.writeUInt32BE(length, this.at);
    this.block.writeUInt32BE(xid, this.at + 4);
    this.block[this.at + HEADER] = type;
    this.at += HEADER + 1;
    if (HEADER + length > BLOCK) this.spill(bytes.subarray(start, end));
    else this.at += bytes.copy(this.block, this.at, start, end);
  }

  abort(subtransaction: number): void {
    this.aborted.add(subtransaction);
  }

  /** Gives the messages that were not aborted, in their order, and yields after each block. */
  *replay(take: Take): Generator<void> {
    let position = 0;
    let block = Buffer.alloc(0);
    for (const size of this.sizes) {
      if (size > block.length) block = Buffer.allocUnsafeSlow(Math.max(size, BLOCK));
      for (let have = 0; have < size;) have += this.read(block, have, size - have, position + have);
      position += size;
      this.give(block, size, take);
      if (size > BLOCK) release(block);
      yield;
    }
    this.give(this.block, this.at, take);
  }

  close(): void {
    if (this.file !== undefined) closeSync(this.file);
    this.file = undefined;
  }

  private give(block: Buffer, size: number, take: Take): void {
    for (let at = 0; at < size;) {
      const [start, xid] = [at + HEADER, block.readUInt32BE(at + 4)];
      at = start + block.readUInt32BE(at);
      if (!this.aborted.has(xid)) take(block, start, at);
    }
  }

  private read(block: Buffer, at: number, length: number, position: number): number {
    return onDisk(() => {
      const read = readSync(this.file as number, block, at, length, position);
      if (read === 0) throw new Error("its file is cut short");
      return read;
    });
  }

  /** A message that no block could hold goes to the file from where it lies. */
  private spill(rest: Buffer = Buffer.alloc(0)): void {
    onDisk(() => {
      if (this.file === undefined) {
        const path = join(tmpdir(), `rcdml-spool-${randomUUID()}`);
        this.file = openSync(path, "wx+", 0o600);
        unlinkSync(path);
      }
      for (const bytes of [this.block.subarray(0, this.at), rest]) writeFileSync(this.file, bytes);
    });
    this.sizes.push(this.at + rest.length);
    this.at = 0;
  }
}

function onDisk<Result>(work: () => Result): Result {
  try {
    return work();
  } catch (error) {
    throw new SpoolFailure(
      "spool-failed",
      say`Cannot keep a large transaction in ${tmpdir()}: ${asError(error).message}. The ${SOURCE} keeps such transactions from now on, which may spill to its disk. To spare it that, set TMPDIR to a folder with room.`,
    );
  }
}
