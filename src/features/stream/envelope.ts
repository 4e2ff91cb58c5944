import { NULL, UNCHANGED } from "../../changes/change.js";
import { formatLsn, type Lsn } from "../../postgres/wal/lsn.js";
import type { Lines } from "./lines.js";

const [BOOLEAN, SMALLINT, INTEGER] = [16, 21, 23];
const TRUE = "t".charCodeAt(0);
const OPENINGS = Object.fromEntries(
  Object.entries({ I: "c", U: "u", D: "d", T: "t", prepare: "prepare", commit: "commit", rollback: "rollback" }).map(
    ([type, op]) => [type, Buffer.from(`{"op":"${op}","before":`)],
  ),
) as Record<"I" | "U" | "D" | "T" | "prepare" | "commit" | "rollback", Buffer>;

function escaped(character: string): string {
  return `\\u${character.charCodeAt(0).toString(16).padStart(4, "0")}`;
}

/**
 * Writes changes in Debezium's envelope: `open`, a row or none, `between`, a row or none, and `close`. A line depends on
 * the log alone and never on the clock, so a change that is read again is the same bytes again.
 */
export class Envelope {
  /** Where the transaction's commit record starts. */
  commitStart: Lsn = 0n;
  private readonly beforeTable: Buffer;
  private beforeOrdinal = "";
  private ending = "";
  private ordinal = 0;
  private columns = 0;

  constructor(
    private readonly lines: Lines,
    database: string,
  ) {
    this.beforeTable = Buffer.from(`,"source":{"db":${JSON.stringify(database)},`);
  }

  /** A prepared transaction has a name. */
  begin(commitStart: Lsn, xid: number, time: number, gid?: string): void {
    const name = gid === undefined ? "" : `,"gid":${JSON.stringify(gid).replace(/[^ -~]/g, escaped)}`;
    this.commitStart = commitStart;
    this.beforeOrdinal = `,"txId":${xid}${name},"lsn":"${formatLsn(commitStart)}","ordinal":`;
    this.ending = `},"ts_ms":${time}}\n`;
    this.ordinal = 0;
  }

  open(type: keyof typeof OPENINGS): void {
    this.lines.add(OPENINGS[type]);
  }

  /** Adds a column to the row. Its name is JSON already. An unchanged value is left out. */
  column(name: Buffer, from: number, to: number, typeOid: number, bytes: Buffer, start: number, length: number): void {
    if (length === UNCHANGED) return;
    const lines = this.lines.ascii(this.columns++ === 0 ? "{" : ",").add(name, from, to);
    if (length === NULL) lines.ascii(":null");
    else if (typeOid === BOOLEAN) lines.ascii(bytes[start] === TRUE ? ":true" : ":false");
    // Any other number could be rounded by whoever parses the line.
    else if (typeOid === INTEGER || typeOid === SMALLINT) lines.ascii(":").add(bytes, start, start + length);
    else lines.ascii(":").string(bytes, start, start + length);
  }

  between(hadRow: boolean): void {
    this.endRow(hadRow).ascii(',"after":');
  }

  /** `heading` is `"schema":…,"table":…`. */
  close(hadRow: boolean, heading: Buffer, from?: number, to?: number): void {
    this.endRow(hadRow).add(this.beforeTable).add(heading, from, to);
    this.lines.ascii(this.beforeOrdinal).ascii(String(++this.ordinal)).ascii(this.ending);
  }

  private endRow(hadRow: boolean): Lines {
    const ending = !hadRow ? "null" : this.columns > 0 ? "}" : "{}";
    this.columns = 0;
    return this.lines.ascii(ending);
  }
}
