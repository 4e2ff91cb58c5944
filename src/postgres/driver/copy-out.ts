import type { Socket } from "node:net";
import type pg from "pg";
import type { Connection } from "../connect/connection.js";
import { atHome } from "../sql/home.js";
import { commonEncoding } from "../encoding/carrier.js";
import { divert } from "./client.js";

const [COPY_DATA, COPY_OUT_RESPONSE, NOTICE, NOTIFICATION, PARAMETER_STATUS] = Buffer.from("dHNAS");
const PASSED_OVER = new Set([COPY_OUT_RESPONSE, NOTICE, NOTIFICATION, PARAMETER_STATUS]);
const HEADER = 5;
const READ_AHEAD = 1 << 20;

/**
 * Runs `COPY … TO STDOUT`, hands its bytes to `consume`, and returns the server's count of rows.
 * If `consume` fails, the connection is closed: there is no other way to stop the server.
 */
export function copyOut(
  connection: Connection,
  sql: string,
  consume: (bytes: Buffer[]) => Promise<void>,
  encoding = commonEncoding(connection),
): Promise<number> {
  return connection.speaking(encoding, () => drain(connection, atHome(sql, connection.home), consume));
}

function drain(connection: Connection, sql: string, consume: (bytes: Buffer[]) => Promise<void>): Promise<number> {
  return connection.exclusive(async () => {
    const query = connection.client.query(new CopyOutQuery(sql, connection.socket));
    for (let bytes; (bytes = await connection.watch(query.next()));) {
      await consume(bytes).catch((error: unknown) => {
        connection.close();
        throw error;
      });
    }
    return query.rows;
  });
}

/**
 * The server sends a message for each row. `pg` and pg-copy-streams make an object of each, which costs more than the
 * two servers spend on the row. So this borrows the socket and squeezes the headers out of each read, in place.
 */
class CopyOutQuery implements pg.Submittable {
  rows = 0;
  private ready: Buffer[] = [];
  private readyBytes = 0;
  private outcome: Error | "done" | undefined;
  private wake: (() => void) | undefined;
  private parser: ((bytes: Buffer) => void) | undefined;
  private cutHeader: Buffer | undefined;
  private remaining = 0;
  private keeping = false;

  constructor(
    private readonly sql: string,
    private readonly socket: Socket,
  ) {}

  submit(connection: pg.Connection): void {
    this.parser = divert(this.socket);
    this.socket.on("data", (bytes: Buffer) => this.read(bytes));
    connection.query(this.sql);
  }

  async next(): Promise<Buffer[] | undefined> {
    while (this.ready.length === 0 && !this.outcome) await new Promise<void>((wake) => (this.wake = wake));
    if (this.outcome instanceof Error) throw this.outcome;
    const bytes = this.ready;
    [this.ready, this.readyBytes] = [[], 0];
    this.socket.resume();
    return bytes.length > 0 ? bytes : undefined;
  }

  handleCommandComplete({ text }: { text: string }): void {
    if (text.startsWith("COPY ")) this.rows = Number(text.slice(5));
  }

  handleReadyForQuery(): void {
    this.outcome ??= "done";
    this.wake?.();
  }

  handleError(error: Error): void {
    this.outcome ??= error;
    this.wake?.();
  }

  private read(received: Buffer): void {
    const bytes = this.cutHeader ? Buffer.concat([this.cutHeader, received]) : received;
    this.cutHeader = undefined;
    const view = new DataView(bytes.buffer, bytes.byteOffset, bytes.length);
    let { remaining, keeping } = this;
    let from = 0;
    let to = 0;
    let ended = false;
    while (from < bytes.length) {
      if (remaining === 0) {
        const type = bytes[from];
        keeping = type === COPY_DATA;
        if ((ended = !keeping && !PASSED_OVER.has(type))) break;
        if (bytes.length - from < HEADER) {
          this.cutHeader = bytes.subarray(from);
          break;
        }
        remaining = view.getUint32(from + 1) - 4;
        from += HEADER;
      }
      const length = Math.min(remaining, bytes.length - from);
      if (keeping) {
        moveDown(bytes, view, from, to, length);
        to += length;
      }
      from += length;
      remaining -= length;
    }
    [this.remaining, this.keeping] = [remaining, keeping];
    if (to > 0) {
      this.ready.push(bytes.subarray(0, to));
      this.readyBytes += bytes.length;
      this.wake?.();
    }
    if (ended) this.giveBack(bytes.subarray(from));
    else if (this.readyBytes >= READ_AHEAD) this.socket.pause();
  }

  private giveBack(rest: Buffer): void {
    this.socket.removeAllListeners("data");
    if (!this.parser) return;
    this.socket.on("data", this.parser);
    this.parser(rest);
  }
}

/** For a short row, the call into `copyWithin` would cost more than the copying. */
function moveDown(bytes: Buffer, view: DataView, from: number, to: number, length: number): void {
  if (length > 256) return void bytes.copyWithin(to, from, from + length);
  let done = 0;
  for (; done + 4 <= length; done += 4) view.setInt32(to + done, view.getInt32(from + done, true), true);
  for (; done < length; done++) view.setUint8(to + done, view.getUint8(from + done));
}
