import type { Lsn } from "../postgres/lsn.js";

/** In place of a value's length: it is NULL, or it is stored out of line and the update did not touch it. */
export const NULL = -1;
export const UNCHANGED = -2;

/** A row's values as pairs of a start and a length within a message's bytes. They are never decoded. */
export type Spans = number[];

export interface RowChange {
  type: "I" | "U" | "D";
  relation: number;
  shape: number;
  bytes: Buffer;
  /** The replica identity's old values. An update that changes none of them may have none. */
  old: Spans | undefined;
  new: Spans | undefined;
}

/** What an output plugin's message means. The bytes are good only until the next message. */
export type Message =
  | { type: "begin"; commitStart: Lsn }
  | { type: "commit"; end: Lsn }
  | { type: "truncate"; relations: { relation: number; shape: number }[] }
  | RowChange
  | undefined;
