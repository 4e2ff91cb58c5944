import type pg from "pg";
import { type Charset, UTF8 } from "../encoding/charset.js";
import { divert, socketOf } from "./client.js";

const HEADER = 5;
type Recode = (text: Buffer) => Buffer;

/**
 * `pg` reads and writes only UTF-8. This stands between it and the socket, and recodes statements, parameters, rows and
 * errors for as long as the session's `client_encoding` is the database's own. COPY data passes untouched.
 */
export class Wire {
  /** The session's `client_encoding`, as the server last reported it. A rollback or a schema file can change it. */
  spoken = "UTF8";
  private waiting: Buffer[] = [];
  private have = 0;
  private need = HEADER;

  /** The client must be idle. */
  constructor(
    client: pg.Client,
    private readonly encoding: string,
    private readonly own: Charset,
  ) {
    const socket = socketOf(client);
    const parse = divert(socket);
    socket.on("data", (bytes: Buffer) => {
      const messages = this.receive(bytes);
      if (messages.length > 0) parse(Buffer.concat(messages));
    });
    const sender = client.connection as pg.Connection & { _send(message: Buffer): boolean };
    const send = sender._send.bind(sender);
    sender._send = (message) => send(this.recode(message, SENT, (text) => this.charset.encode(text.toString())));
  }

  get charset(): Charset {
    return this.spoken === this.encoding ? this.own : UTF8;
  }

  private receive(piece: Buffer): Buffer[] {
    this.waiting.push(piece);
    if ((this.have += piece.length) < this.need) return [];
    let bytes = Buffer.concat(this.waiting);
    const messages: Buffer[] = [];
    while ((this.need = bytes.length < HEADER ? HEADER : 1 + bytes.readUInt32BE(1)) <= bytes.length) {
      const message = bytes.subarray(0, this.need);
      bytes = bytes.subarray(this.need);
      if (typeOf(message) === "S") {
        const [name, value = ""] = message.toString("latin1", HEADER).split("\0");
        if (name === "client_encoding") this.spoken = value;
      }
      messages.push(this.recode(message, RECEIVED, (text) => Buffer.from(this.charset.decode(text))));
    }
    [this.waiting, this.have] = [[bytes], bytes.length];
    return messages;
  }

  private recode(message: Buffer, layouts: Layouts, recode: Recode): Buffer {
    const layout = layouts[typeOf(message)];
    if (!layout || this.charset === UTF8) return message;
    const recoded = Buffer.concat([message.subarray(0, HEADER), ...layout(message.subarray(HEADER), recode)]);
    recoded.writeUInt32BE(recoded.length - 1, 1);
    return recoded;
  }
}

function typeOf(message: Buffer): string {
  return String.fromCharCode(message[0] ?? 0);
}

/** For each type of message that has text in it: its body in pieces, with that text recoded. */
type Layouts = Record<string, ((body: Buffer, recode: Recode) => Buffer[]) | undefined>;

const allText = (body: Buffer, recode: Recode): Buffer[] => [recode(body)];
const SENT: Layouts = { Q: allText, P: parseMessage, B: bindMessage };
const RECEIVED: Layouts = { E: allText, N: allText, T: description, D: (body, recode) => values(body, 0, recode) };

function afterTwoStrings(body: Buffer): number {
  return body.indexOf(0, body.indexOf(0) + 1) + 1;
}

function parseMessage(body: Buffer, recode: Recode): Buffer[] {
  const end = afterTwoStrings(body);
  return [recode(body.subarray(0, end)), body.subarray(end)];
}

function bindMessage(body: Buffer, recode: Recode): Buffer[] {
  const formats = afterTwoStrings(body) + 2;
  const isText = (index: number): boolean => body.readUInt16BE(formats + 2 * index) === 0;
  const start = formats + 2 * body.readUInt16BE(formats - 2);
  return values(body, start, (value, index) => (isText(index) ? recode(value) : value));
}

/** A count at `start`, and then each value after its length. */
function values(body: Buffer, start: number, recode: (value: Buffer, index: number) => Buffer): Buffer[] {
  let at = start + 2;
  const pieces = [body.subarray(0, at)];
  for (let index = 0; index < body.readUInt16BE(start); index++) {
    const length = body.readInt32BE(at);
    const value = recode(body.subarray(at + 4, (at += 4 + Math.max(0, length))), index);
    const size = Buffer.alloc(4);
    size.writeInt32BE(length < 0 ? length : value.length);
    pieces.push(size, value);
  }
  return [...pieces, body.subarray(at)];
}

/** A count, and then each column's name before 18 bytes of numbers. */
function description(body: Buffer, recode: Recode): Buffer[] {
  const pieces = [body.subarray(0, 2)];
  for (let at = 2; at < body.length;) {
    const end = body.indexOf(0, at) + 1;
    pieces.push(recode(body.subarray(at, end)), body.subarray(end, (at = end + 18)));
  }
  return pieces;
}
