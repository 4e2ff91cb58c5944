import type { Lsn } from "../postgres/wal/lsn.js";
import { garbled } from "./change.js";
import { Spool, type Take } from "./spool.js";

const code = (letter: string): number => letter.charCodeAt(0);
const [START, STOP, COMMIT, ABORT, PREPARE, ORIGIN] = ["S", "E", "c", "A", "p", "O"].map(code);

/** Where whole transactions go. */
export interface Outlet {
  /** The bytes are good only until it returns. */
  take: Take;
  /** Every transaction before this position has been given. */
  reach(position: Lsn): void;
  isFull(): boolean;
}

/**
 * From protocol 2 on, pgoutput sends a large transaction in pieces while it is still running, and others in between. This
 * holds the pieces until they commit, and then gives the messages that a whole transaction would have had. Any other plugin's pass through.
 */
export class Reassembler {
  private readonly spools = new Map<number, Spool>();
  private piece: { xid: number; spool: Spool } | undefined;
  private replaying: { spool: Spool; steps: Generator<void> } | undefined;
  /** What came while a transaction was being given. */
  private waiting: (Buffer | Lsn)[] = [];

  constructor(private readonly outlet: Outlet) {}

  /** A transaction is partly given. The transport should stand still until `resume` has finished that. */
  get isBehind(): boolean {
    return this.replaying !== undefined;
  }

  get holdsPieces(): boolean {
    return this.spools.size > 0;
  }

  take(bytes: Buffer, start = 0, end = bytes.length): void {
    if (this.replaying) return void this.waiting.push(Buffer.from(bytes.subarray(start, end)));
    const type = end > start ? bytes[start] : undefined;
    if (this.piece) this.takeInPiece(this.piece, type, bytes, start, end);
    else if (type === START || type === COMMIT || type === ABORT || type === PREPARE)
      this.frame(bytes.subarray(start, end));
    else this.outlet.take(bytes, start, end);
  }

  reach(position: Lsn): void {
    if (this.replaying) this.waiting.push(position);
    else this.outlet.reach(position);
  }

  /** Goes on for as long as the outlet has room. */
  resume(): void {
    while (this.replaying && !this.outlet.isFull()) {
      if (!this.replaying.steps.next().done) continue;
      this.replaying.spool.close();
      this.replaying = undefined;
      for (const next of this.waiting.splice(0)) {
        if (typeof next === "bigint") this.reach(next);
        else this.take(next);
      }
    }
  }

  /** What it still holds is lost, and the slot gives that again. */
  close(): void {
    for (const spool of [...this.spools.values(), this.replaying?.spool]) spool?.close();
    this.spools.clear();
    [this.piece, this.replaying, this.waiting] = [undefined, undefined, []];
  }

  private takeInPiece(
    { xid, spool }: { xid: number; spool: Spool },
    type: number | undefined,
    bytes: Buffer,
    start: number,
    end: number,
  ): void {
    if (type === STOP && end === start + 1) this.piece = undefined;
    else if (type === ORIGIN) spool.add(xid, type as number, bytes, start + 1, end);
    else if (type === undefined || end - start < 5 || !"RYIUDTM".includes(String.fromCharCode(type)))
      throw garbled("it does not belong in a piece of a transaction");
    else spool.add(bytes.readUInt32BE(start + 1), type, bytes, start + 5, end);
  }

  private frame(message: Buffer): void {
    const [type] = message;
    const sound =
      type === PREPARE
        ? message.length > 30 && message.indexOf(0, 30) === message.length - 1
        : message.length === (type === START ? 6 : type === ABORT ? 9 : 30);
    if (!sound) throw garbled("it has the wrong length");
    const xid = message.readUInt32BE(type === PREPARE ? 26 : 1);
    const spool = this.spools.get(xid);
    if (type === START) {
      if ((message[5] === 1) === (spool !== undefined)) throw garbled("the pieces of a transaction are out of order");
      this.piece = { xid, spool: spool ?? new Spool() };
      this.spools.set(xid, this.piece.spool);
    } else if (type === ABORT) {
      const subtransaction = message.readUInt32BE(5);
      if (subtransaction !== xid) return spool?.abort(subtransaction);
      spool?.close();
      this.spools.delete(xid);
    } else {
      if (!spool) throw garbled("it ends a transaction that never began");
      this.spools.delete(xid);
      this.replaying = { spool, steps: this.whole(spool, Buffer.from(message)) };
      this.resume();
    }
  }

  /** A commit has the id, flags, two positions and a time. A prepare has flags, two positions, a time, the id and its name. */
  private *whole(spool: Spool, ending: Buffer): Generator<void> {
    const give = (type: string, ...parts: Buffer[]): void => {
      const message = Buffer.concat([Buffer.from(type), ...parts]);
      this.outlet.take(message, 0, message.length);
    };
    if (ending[0] === PREPARE) give("b", ending.subarray(2));
    else give("B", ending.subarray(6, 14), ending.subarray(22), ending.subarray(1, 5));
    yield* spool.replay(this.outlet.take);
    if (ending[0] === PREPARE) give("P", ending.subarray(1));
    else give("C", ending.subarray(5));
  }
}
