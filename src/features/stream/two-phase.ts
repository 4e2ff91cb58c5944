import { garbled } from "../../changes/change.js";
import { millisecondsOf } from "../../changes/pgoutput.js";
import type { Lsn } from "../../postgres/wal/lsn.js";

/** pgoutput's word on a prepared transaction. */
export interface Phase {
  type: "begin" | "prepare" | "commit" | "rollback";
  /** Where its record starts, and ends. Of a rollback only the end is told, so its last byte stands for its start. */
  start: Lsn;
  end: Lsn;
  xid: number;
  /** In milliseconds since 1970. */
  time: number;
  gid: string;
}

/** For each message, where its two positions and its time lie. The id follows the time, and then the name. */
const LAYOUTS: Record<string, { type: Phase["type"]; start: number; end: number; time: number } | undefined> = {
  b: { type: "begin", start: 1, end: 9, time: 17 },
  P: { type: "prepare", start: 2, end: 10, time: 18 },
  K: { type: "commit", start: 2, end: 10, time: 18 },
  r: { type: "rollback", start: 10, end: 10, time: 26 },
};

/** Undefined for a message of any other kind. */
export function parsePhase(bytes: Buffer): Phase | undefined {
  const layout = LAYOUTS[String.fromCharCode(bytes[0] ?? 0)];
  if (!layout) return undefined;
  const name = layout.time + 12;
  if (bytes.indexOf(0, name) !== bytes.length - 1) throw garbled("it has the wrong length");
  return {
    type: layout.type,
    start: bytes.readBigUInt64BE(layout.start) - BigInt(layout.type === "rollback"),
    end: bytes.readBigUInt64BE(layout.end),
    time: millisecondsOf(bytes.readBigInt64BE(layout.time)),
    xid: bytes.readUInt32BE(name - 4),
    gid: bytes.toString("utf8", name, bytes.length - 1),
  };
}
