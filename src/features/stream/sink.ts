import { fstatSync, fsyncSync } from "node:fs";
import type { Writable } from "node:stream";
import { Failure } from "../../errors.js";
import type { Lsn } from "../../postgres/wal/lsn.js";

/** A slot, as one connection finds it. */
export interface SlotPlace {
  /** The slot's name, and the identity of its database. */
  slot: string;
  source: string;
  /** The first position that the slot will give, or that is wanted. */
  from: Lsn;
  /** The end of the source's log. */
  logEnd: Lsn;
}

/** Where the lines go. One call at a time. */
export interface Sink {
  /** Whether something that was written still has to be put on disk. */
  readonly dirty: boolean;
  /** Returns the position to read from. */
  open(place: SlotPlace): Promise<Lsn>;
  write(bytes: Buffer): Promise<void>;
  /** What is written so far is exactly the transactions before this position. */
  mark(position: Lsn): Promise<void>;
  /** Makes the last mark safe, and returns it. */
  sync(): Promise<Lsn>;
  /** Like `sync`, for the last time until it is opened again. */
  close(): Promise<Lsn>;
}

export class ReaderGone extends Failure {}

/** A pipe, a terminal, or a file that the shell opened. Nothing can be taken back, so a transaction that is cut short comes again. */
export class PipeSink implements Sink {
  dirty = false;
  private position: Lsn = 0n;
  private readonly file: number | undefined;

  constructor(
    private readonly stream: Writable & { fd?: number },
    durable: boolean,
  ) {
    this.file = durable && typeof stream.fd === "number" && fstatSync(stream.fd).isFile() ? stream.fd : undefined;
  }

  async open({ from }: SlotPlace): Promise<Lsn> {
    if (from > this.position) await this.mark(from);
    return this.position;
  }

  write(bytes: Buffer): Promise<void> {
    this.dirty = this.file !== undefined;
    return new Promise((resolve, reject) =>
      this.stream.write(bytes, (error?: NodeJS.ErrnoException | null) => {
        if (!error) return resolve();
        const again = "The slot keeps what it was not told of, so the next run may repeat some lines.";
        reject(
          error.code === "EPIPE"
            ? new ReaderGone("reader-gone", "The program that was reading the changes has gone.", again)
            : new Failure("output-failed", `Cannot write the changes: ${error.message}.`, again),
        );
      }),
    );
  }

  mark(position: Lsn): Promise<void> {
    this.position = position;
    return Promise.resolve();
  }

  sync(): Promise<Lsn> {
    if (this.file !== undefined && this.dirty) fsyncSync(this.file);
    this.dirty = false;
    return Promise.resolve(this.position);
  }

  close(): Promise<Lsn> {
    return this.sync();
  }
}
