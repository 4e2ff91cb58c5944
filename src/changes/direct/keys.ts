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
  const textAt = (at: number): string => bytes.toString("latin1", at, at + row.lengthAt(at));
  if (places.length === 0) return Number(row.lsn);
  if (places.length > 1) return places.map((place) => textAt(row.valueAt(array, place))).join("\0");
  const at = row.valueAt(array, places[0] as number);
  const length = row.lengthAt(at);
  if (length < 1 || length > MOST_DIGITS || bytes[at] === ZERO) return textAt(at);
  let number = 0;
  for (let place = at; place < at + length; place++) {
    const digit = (bytes[place] as number) - ZERO;
    if (digit < 0 || digit > 9) return textAt(at);
    number = 10 * number + digit;
  }
  return number;
}

/** Numbers come before texts. What a lane has merged is stored in terms of this order, so it must never change. */
export function isAtMost(a: Key, b: Key): boolean {
  return typeof a === typeof b ? a <= b : typeof a === "number";
}

export function sorted(keys: Key[]): Key[] {
  const numbers = Array.from<Key>(Float64Array.from(keys.filter((key) => typeof key === "number")).sort());
  return numbers.concat(keys.filter((key) => typeof key === "string").sort());
}
