import { placesOf } from "../../apply/survey.js";
import type { Table } from "../../state/tables.js";
import type { RowCursor } from "../staged-rows.js";

/** A whole number as itself. Otherwise a character for each byte, with a zero between the columns. */
export type Key = number | string;

/** Longer ones may not be exact as a JavaScript number. */
const MOST_DIGITS = 15;
const ZERO = "0".charCodeAt(0);

export function keyPlaces(table: Table): number[] {
  return table.key.map(placesOf(table));
}

/** The key in an array of the cursor's row. With no places, the position of the row's commit stands in for one. */
export function keyAt(row: RowCursor, array: number, places: number[]): Key {
  const { bytes } = row;
  if (places.length === 0) return Number(row.lsn);
  if (places.length > 1) return places.map((place) => textAt(row, row.valueAt(array, place))).join("\0");
  const at = row.valueAt(array, places[0] as number);
  const length = row.lengthAt(at);
  if (length < 1 || length > MOST_DIGITS || bytes[at] === ZERO) return textAt(row, at);
  let number = 0;
  for (let place = at; place < at + length; place++) {
    const digit = (bytes[place] as number) - ZERO;
    if (digit < 0 || digit > 9) return textAt(row, at);
    number = 10 * number + digit;
  }
  return number;
}

function textAt(row: RowCursor, at: number): string {
  return row.bytes.toString("latin1", at, at + row.lengthAt(at));
}

/** Numbers come before texts. What a lane has merged is stored in terms of this order, so it must never change. */
export function isAtMost(a: Key, b: Key): boolean {
  return typeof a === typeof b ? a <= b : typeof a === "number";
}

/** The places of these keys, in the keys' order. */
export function orderOf(keys: Key[]): number[] {
  const { length } = keys;
  const order = keys.map((_, at) => at);
  if (!keys.every((key) => typeof key === "number" && (key + 1) * length <= Number.MAX_SAFE_INTEGER))
    return order.sort((a, b) => (isAtMost(keys[a] as Key, keys[b] as Key) ? -1 : 1));
  // Each key and its place make one number, and an array of those is sorted several times as fast.
  const packed = new Float64Array(length);
  for (let at = 0; at < length; at++) packed[at] = (keys[at] as number) * length + at;
  packed.sort();
  for (let at = 0; at < length; at++) order[at] = (packed[at] as number) % length;
  return order;
}
