import { Failure } from "../errors.js";
import type { Lsn } from "../postgres/wal/lsn.js";
import type { Shape } from "../state/staging.js";

/** In place of a value's length: it is NULL, or it is stored out of line and the update did not touch it. */
export const NULL = -1;
export const UNCHANGED = -2;

/** A row's values as pairs of a start and a length within a message's bytes. They are never decoded. */
export type Spans = number[];

export interface RowChange {
  /** `X` is a change that cannot be read. It has a shape that no table has, and has the reason as its one new value. */
  type: "I" | "U" | "D" | "X";
  relation: number;
  shape: number;
  /** What that checksum is of. */
  logged?: Shape;
  bytes: Buffer;
  /** The replica identity's old values. An update that changes none of them may have none. */
  old: Spans | undefined;
  new: Spans | undefined;
}

/** What an output plugin's message means. The bytes are good only until the next message. */
export type Message =
  | { type: "begin"; commitStart: Lsn; xid: number }
  | { type: "commit"; end: Lsn }
  | { type: "truncate"; relations: Pick<RowChange, "relation" | "shape" | "logged">[] }
  | RowChange
  | undefined;

/** One output plugin, for one reading of a slot. */
export interface Decoder {
  options: Record<string, string>;
  parse(bytes: Buffer, start?: number, end?: number): Message;
  /** Takes the server's debug messages, each before the message that it is about. */
  hear?: (notice: string) => void;
  /** Throws `ReadAgain` unless all that was parsed so far was understood rightly. */
  confirm?: () => Promise<void>;
}

/** What is not staged yet must be thrown away, and read from the slot again with a new decoder. */
export class ReadAgain extends Error {}

export function garbled(why: string): Failure {
  return new Failure(
    "unreadable-change",
    `Cannot read a message from the slot: ${why}.`,
    "Nothing is lost. Run the same command again.",
  );
}

/** An identity column that is stored out of line comes in the old row, and is left out of the new one. */
export function fillIdentity(columns: { identifies: boolean }[], old: Spans, fresh: Spans): void {
  columns.forEach(({ identifies }, column) => {
    if (identifies && fresh[2 * column + 1] === UNCHANGED)
      fresh.splice(2 * column, 2, ...old.slice(2 * column, 2 * column + 2));
  });
}
