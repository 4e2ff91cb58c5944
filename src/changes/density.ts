import type { Lsn } from "../postgres/wal/lsn.js";

const WINDOW = 2048;
/** In bytes: a message's usual size, the size of any, and the WAL for each. */
const [SMALL, LARGE, CLOSE] = [1024, 32 << 10, 4096];

/**
 * Tells whether the slot is giving many small messages. Only those are worth reading as a COPY, for which the source reads its
 * log twice and writes a temporary file. Large values may be compressed in the log, so that nothing foretells the size of that file.
 */
export class Density {
  isHigh = false;
  /** The WAL for each message, in bytes. */
  spacing = CLOSE;
  private sawLarge = false;
  private messages = 0;
  private bytes = 0;

  constructor(private from: Lsn) {}

  /** Says whether it is time to `judge`. */
  count(length: number): boolean {
    this.sawLarge ||= length > LARGE;
    this.bytes += length;
    return ++this.messages >= WINDOW;
  }

  /** Judges the messages since the last time, which led up to this position. */
  judge(position: Lsn): void {
    const { messages, bytes, from } = this;
    this.spacing = Math.max(1, Number(position - from) / Math.max(1, messages));
    this.isHigh = messages > 0 && this.spacing < CLOSE && !this.sawLarge && bytes < messages * SMALL;
    [this.messages, this.bytes, this.from] = [0, 0, position];
  }
}
