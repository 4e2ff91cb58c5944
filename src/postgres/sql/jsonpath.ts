import { literal } from "./identifiers.js";
import { type Layout, mapArray } from "./layout.js";

export function isJsonPath(layout: Layout): boolean {
  return layout.kind === "array" ? isJsonPath(layout.of) : layout.kind === "scalar" && layout.type === "jsonpath";
}

/** A string, or else a number with an accessor after it. */
const PIECE = String.raw`("(?:[^"\\]|\\.)*")|(-?\d+(?:\.\d+)?)(?=\.\D|[[?])`;

/**
 * Turns the text of a path, or of an array of them, into the one that version 15 and later print, and that every version reads.
 * Before that, `(1).type()` printed as `1.type()`. A control character never prints as itself, so two can mark the number.
 */
export function asPrintedNow(text: string, layout: Layout): string {
  if (layout.kind === "array") return mapArray(`${text}::text[]`, (element) => asPrintedNow(element, layout.of));
  const marked = String.raw`regexp_replace(${text}, ${literal(PIECE)}, '\1' || chr(1) || '\2' || chr(2), 'g')`;
  return `translate(replace(${marked}, chr(1) || chr(2), ''), chr(1) || chr(2), '()')`;
}
