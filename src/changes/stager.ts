import { Failure } from "../errors.js";
import { STAGING } from "../postgres/sql/home.js";
import { type Lsn, lsnLiteral } from "../postgres/wal/lsn.js";
import type { Piece } from "../state/pieces.js";
import { recordShapes, type Shape, type StagingPosition } from "../state/staging.js";
import { type Message, NULL } from "./change.js";
import type { Inlet } from "./conversion.js";
import type { MergedAlready } from "./lanes/merged-already.js";
import { RowCursor, StagedRows } from "./staged-rows.js";

/** Enough for one write. A transport stops reading at `FULL`, which bounds memory whatever a transaction's size. */
const ENOUGH = 10 << 20;
const FULL = 2.5 * ENOUGH;
const NO_BYTES = Buffer.alloc(0);

/** What one write takes. */
export interface Portion {
  rows: Buffer;
  /** Where it ends, and the SQL that stores that. The start of a large transaction has no end, and is not committed. */
  end: { position: Lsn; record: string } | undefined;
  /** How far it reaches in a table's changes. */
  reach: (relation: number) => Omit<Piece, "keys">;
}

/** Holds a slot's changes in memory until they are written. */
export class Stager {
  /** Every transaction before it has committed on the target. The slot may be told of this position, and no other. */
  staged: Lsn;
  /** Every transaction before it has been taken in. */
  received: Lsn;
  /** Every transaction before it has been given out to be written. */
  private taken: Lsn;
  private readonly rows: StagedRows;
  /** The shapes that have been seen, and those of them that staging has not been told of. */
  private readonly shapes = { seen: new Set<number>(), fresh: new Map<number, Shape>() };
  private seq: number;
  private boundary: { seq: number; length: number };
  private transaction: "none" | "new" | "already staged" = "none";
  /** Where that transaction commits, and how many changes it has made to each table so far. */
  private commitStart: Lsn = 0n;
  private xid = 0;
  private begun = 0;
  private readonly counts = new Map<number, { of: number; changes: number }>();

  constructor(
    position: StagingPosition,
    values: Inlet["values"],
    private readonly merged: MergedAlready,
    /** For a tenant, whose rows are read again: no other value leaves this process, and a change has its transaction's id for its `seq`. */
    private readonly keysOnly = false,
  ) {
    this.rows = new StagedRows(values);
    this.staged = this.taken = this.received = position.lsn;
    this.seq = position.seq;
    this.boundary = { seq: this.seq, length: 0 };
  }

  /** Whether rows, and not only a later position, are waiting for a commit. */
  get hasRows(): boolean {
    return this.boundary.length > 0;
  }

  get isBetweenTransactions(): boolean {
    return this.transaction === "none";
  }

  get hasEnough(): boolean {
    return this.rows.length >= ENOUGH;
  }

  get isFull(): boolean {
    return this.rows.length >= FULL;
  }

  accept(message: Message): void {
    if (!message) return;
    if ((message.type === "begin") !== (this.transaction === "none")) {
      throw new Failure(
        "unreadable-change",
        "The slot's messages are out of order.",
        "Nothing after that point was staged. Run the same command again.",
      );
    }
    if (message.type === "begin") {
      this.advance(message.commitStart);
      this.transaction = message.commitStart < this.received ? "already staged" : "new";
      this.begun++;
      this.xid = message.xid;
      this.rows.begin((this.commitStart = message.commitStart));
    } else if (message.type === "commit") {
      this.transaction = "none";
      this.boundary = { seq: this.seq, length: this.rows.length };
      this.advance(message.end);
    } else if (this.transaction === "already staged") return;
    else if (message.type !== "truncate") this.add(message);
    else {
      for (const relation of message.relations) {
        this.add({ ...relation, type: "T", bytes: NO_BYTES, old: undefined, new: undefined });
      }
    }
  }

  /** The SQL that tells staging of the shapes that are new. It must commit with the next rows that are staged. */
  describeShapes(): string {
    const sql = recordShapes(this.shapes.fresh);
    this.shapes.fresh.clear();
    return sql;
  }

  /** Notes that the server has sent every transaction before this position. */
  advance(position: Lsn): void {
    if (this.transaction === "none" && position > this.received) this.received = position;
  }

  /** The whole transactions that are waiting, up to a position; failing that, the start of a large one. */
  portion(upTo = this.received): Portion {
    if (this.received <= this.taken) {
      const lsn = this.commitStart;
      const counts = new Map(
        [...this.counts].map(([relation, { of, changes }]) => [relation, of === this.begun ? changes : 0]),
      );
      const reach: Portion["reach"] = (relation) => ({ relation, lsn, count: counts.get(relation) ?? 0 });
      return { rows: this.rows.first(this.rows.length), end: undefined, reach };
    }
    const position = upTo < this.received ? upTo : this.received;
    let rows = this.rows.first(this.boundary.length);
    if (position < this.received) {
      const row = new RowCursor(rows);
      let length = 0;
      while (row.next() && row.lsn < position) length = row.end;
      rows = rows.subarray(0, length);
    }
    const record = `update ${STAGING}.position set lsn = ${lsnLiteral(position)}, seq = ${this.boundary.seq}`;
    return { rows, end: { position, record }, reach: (relation) => ({ relation, lsn: position, count: 0 }) };
  }

  /** Forgets the last portion. Unless that then commits, this stager is of no more use. Its rows are good until the result is called. */
  drop({ rows, end }: Portion): () => void {
    this.boundary.length = Math.max(0, this.boundary.length - rows.length);
    this.taken = end?.position ?? this.taken;
    return this.rows.drop(rows.length);
  }

  private add(change: Parameters<StagedRows["add"]>[0]): void {
    const { seen, fresh } = this.shapes;
    if (change.logged && !seen.has(change.shape)) {
      seen.add(change.shape);
      fresh.set(change.shape, change.logged);
    }
    const { rows, merged, begun } = this;
    let count = this.counts.get(change.relation);
    if (!count) this.counts.set(change.relation, (count = { of: begun, changes: 0 }));
    if (count.of !== begun) count.changes = 0;
    count.of = begun;
    const start = rows.length;
    const earlier = count.changes++;
    if (this.keysOnly)
      change.logged?.columns.forEach(
        ({ identifies }, column) => identifies || change.new?.fill(NULL, 2 * column + 1, 2 * column + 2),
      );
    rows.add(change, this.keysOnly ? this.xid : ++this.seq);
    if (!merged.hasAnyOf(change.relation)) return;
    const row = new RowCursor(rows.first(rows.length));
    if (row.next(start) && merged.includes(row, earlier)) rows.shorten(start);
  }
}
