import type { Cells } from "./values.js";

const [BACKSLASH, TAB, NEWLINE, NULL_MARK] = Buffer.from("\\\t\nN") as unknown as [number, number, number, number];
/** For each byte that COPY would misread, the letter that stands for it after a backslash. */
const ESCAPES = new Uint8Array(256);
for (const [byte, letter] of ["\\\\", "\tt", "\nn", "\rr"].map((pair) => Buffer.from(pair)))
  ESCAPES[byte as number] = letter as number;

/** Whether one of four bytes is a backslash, or is no greater than a carriage return. */
function mayNeedEscape(word: number): boolean {
  const backslashes = word ^ 0x5c5c5c5c;
  return ((((word - 0x0e0e0e0e) & ~word) | ((backslashes - 0x01010101) & ~backslashes)) & 0x80808080) !== 0;
}

/** These places of the rows as COPY's text. No encoding that a server can have uses those bytes inside a character. */
export function copyText(cells: Cells, places: number[]): Buffer {
  const { bytes, view } = cells.cursor;
  let size = 0;
  for (let row = 0; row < cells.rows; row++)
    for (const place of places) size += 2 * Math.max(1, view.getInt32(cells.get(row, place) - 4)) + 1;
  // There is room for every byte to be escaped. What is never written takes no memory.
  const text = Buffer.allocUnsafe(size);
  const out = new DataView(text.buffer, text.byteOffset, size);
  let to = 0;
  for (let row = 0; row < cells.rows; row++) {
    for (const place of places) {
      let from = cells.get(row, place);
      const length = view.getInt32(from - 4);
      const end = from + length;
      if (length < 0) {
        text[to++] = BACKSLASH;
        text[to++] = NULL_MARK;
      }
      for (let word; from + 4 <= end && !mayNeedEscape((word = view.getInt32(from, true))); from += 4, to += 4)
        out.setInt32(to, word, true);
      for (; from < end; from++) {
        const byte = bytes[from] as number;
        const letter = ESCAPES[byte] as number;
        if (letter !== 0) text[to++] = BACKSLASH;
        text[to++] = letter || byte;
      }
      text[to++] = TAB;
    }
    text[to - 1] = NEWLINE;
  }
  return text.subarray(0, to);
}
