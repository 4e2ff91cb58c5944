import { Reassembler } from "../../changes/reassembler.js";
import { SlotReader, type SlotRequest } from "../../changes/slot-reader.js";
import { asError } from "../../errors.js";
import type { Emit } from "../../events.js";
import type { Server } from "../../postgres/connect/server.js";
import type { Lsn } from "../../postgres/wal/lsn.js";
import type { SlotReading } from "./reading.js";
import type { StreamRequest } from "./request.js";
import type { Sink } from "./sink.js";

/** With this much waiting to be written, the slot is not read. That bounds memory, whatever the reader's speed. */
const FULL = 1 << 20;
/** The longest that a signal or an interval goes unnoticed, in milliseconds. */
const TICK = 50;
/** In place of an interval of 0, in milliseconds. */
const USUAL_INTERVAL = 10_000;

/** A read that gives less than this is followed by a rest. */
const SMALL = 1 << 16;
const NEVER_SET = new Int32Array(new SharedArrayBuffer(4));

/**
 * The server sends each message by itself, and a reader that is always waiting wakes for each, at a cost to both. A paused
 * socket goes on reading, so only standing still for a millisecond lets them gather.
 */
function rest(): void {
  Atomics.wait(NEVER_SET, 0, 0, 1);
}

/** A plugin may say the same of every row. */
function warnOnce(emit: Emit): (notice: string) => void {
  const said = new Set<string>();
  return (notice) => {
    if (said.has(notice) || said.size >= 1000) return;
    said.add(notice);
    emit({ type: "warning", code: "server-warning", message: `The source says: ${notice}` });
  };
}

/** Carries a slot's messages to an open sink, over one connection. */
export class Pump {
  /** Every transaction before it is on disk, or in the pipe. The slot may be told of this position, and no other. */
  safe: Lsn;
  /** The server has begun to send. */
  started = false;
  /** The last point between two transactions: its position, and how many of the waiting bytes lie before it. */
  private boundary: { position: Lsn; length: number | undefined };
  private written = 0n;
  /** Something was not written, so nothing after it may be. */
  private dropped = false;
  private inside = false;
  private ended: boolean;
  private failure: Error | undefined;
  private replyWanted = false;
  private wake: (() => void) | undefined;
  private readonly reader: SlotReader;
  private readonly whole = new Reassembler({
    take: (bytes, start, end) => this.take(bytes.subarray(start, end), ""),
    reach: (position) => void (this.inside || this.ended || this.reach(position)),
    isFull: () => this.ended || this.reading.lines.length >= FULL,
  });

  constructor(
    server: Server,
    { slot, from }: Pick<SlotRequest, "slot" | "from">,
    private readonly reading: SlotReading,
    private readonly sink: Sink,
    private readonly request: Pick<StreamRequest, "emit" | "signal" | "fsyncInterval" | "statusInterval">,
    private readonly end: Lsn | undefined,
  ) {
    this.safe = from;
    this.boundary = { position: from, length: 0 };
    this.ended = end !== undefined && from >= end;
    this.reader = new SlotReader(
      server,
      { ...reading, slot, from, pulse: request.statusInterval || USUAL_INTERVAL },
      {
        safe: () => this.safe,
        onMessage: (bytes, position) => {
          this.started = true;
          if (reading.inPieces) this.whole.take(bytes);
          else this.take(bytes, position);
        },
        onKeepalive: (position, replyWanted) => {
          this.started = true;
          this.whole.reach(position);
          // A server that is shutting down waits until it hears that all it has sent is safe.
          this.replyWanted ||= replyWanted;
          this.wake?.();
        },
        onNotice: reading.format.hear ?? warnOnce(request.emit),
        onFailure: (error) => this.stop(error),
      },
    );
  }

  /** Until the end, Ctrl-C or a failure. It closes the sink. */
  async run(): Promise<void> {
    const { sink, reader, request } = this;
    const status = request.statusInterval || USUAL_INTERVAL;
    try {
      for (let syncedAt = performance.now(); !this.ended && !request.signal.aborted;) {
        await this.write();
        const interval = sink.dirty
          ? request.fsyncInterval || status
          : Math.min(request.fsyncInterval || status, status);
        if (this.replyWanted || performance.now() - syncedAt >= interval) {
          this.replyWanted = false;
          this.safe = await sink.sync();
          syncedAt = performance.now();
          reader.acknowledge();
        }
        if (this.reading.lines.length === 0 && !this.ended) await this.idle();
      }
      this.ended = true;
      await this.write();
      this.safe = await sink.close();
      await reader.finish();
    } finally {
      reader.stop();
      this.whole.close();
    }
    if (this.failure) throw this.failure;
  }

  private take(bytes: Buffer, position: string): void {
    if (this.ended) return;
    try {
      const step = this.reading.format.write(bytes, position);
      if (step === "beyond") return this.stop();
      this.inside = step === "inside";
      if (step !== "inside") this.reach(step);
    } catch (error) {
      return this.stop(asError(error));
    }
    if (this.reading.lines.length >= FULL) this.reader.pause();
    this.wake?.();
  }

  private reach(position: Lsn): void {
    if (position > this.boundary.position) this.boundary.position = position;
    this.boundary.length = this.reading.lines.length;
    if (this.end !== undefined && position >= this.end) this.stop();
  }

  /** What has been taken in is still written. */
  private stop(failure?: Error): void {
    if (!this.ended) this.failure = failure;
    this.ended = true;
    this.wake?.();
  }

  private async write(): Promise<void> {
    const bytes = this.reading.lines.take();
    const { position, length } = this.boundary;
    this.boundary.length = this.inside ? undefined : 0;
    try {
      this.whole.resume();
    } catch (error) {
      this.stop(asError(error));
    }
    if (!this.ended && this.reading.lines.length < FULL) this.reader.resume();
    if (bytes.length > 0 && bytes.length < SMALL) rest();
    if (this.dropped) return;
    if (bytes.length > 0 || position > this.written) {
      try {
        await this.reading.confirm?.();
      } catch (error) {
        this.dropped = this.ended = true;
        return void (this.failure = asError(error));
      }
    }
    this.written = position;
    if (length) await this.sink.write(bytes.subarray(0, length));
    if (length !== undefined) await this.sink.mark(position);
    if (bytes.length > (length ?? 0)) await this.sink.write(bytes.subarray(length));
  }

  private async idle(): Promise<void> {
    let timer: NodeJS.Timeout | undefined;
    await new Promise<void>((resolve) => (timer = setTimeout((this.wake = resolve), TICK)));
    this.wake = undefined;
    clearTimeout(timer);
  }
}
