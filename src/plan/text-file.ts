import { closeSync, openSync, readSync } from "node:fs";
import { UsageError } from "../errors.js";
import { formatSize } from "./quantities.js";

/** Reads a file as an editor saved it: UTF-8 or UTF-16, with or without a byte-order mark. */
export function readTextFile(file: string, limit: number): string {
  const bytes = readAtMost(file, limit + 1);
  if (bytes.length > limit) throw new UsageError(`${file} is larger than ${formatSize(limit)}. Is it the right file?`);
  const encoding = detectEncoding(bytes);
  try {
    const text = new TextDecoder(encoding, { fatal: true }).decode(bytes);
    if (!text.includes("\0")) return text;
  } catch {
    // Reported below, with the line.
  }
  const line =
    new TextDecoder(encoding)
      .decode(bytes)
      .split("\n")
      .findIndex((text) => /[\uFFFD\0]/.test(text)) + 1;
  throw new UsageError(`${file}, line ${line}: this is neither UTF-8 nor UTF-16 text. Save the file as UTF-8.`);
}

function detectEncoding([first, second]: Buffer): string {
  if ((first === 0xff && second === 0xfe) || (first !== 0 && second === 0)) return "utf-16le";
  return (first === 0xfe && second === 0xff) || first === 0 ? "utf-16be" : "utf-8";
}

/** Stops at the limit, so that a device or a pipe that never ends is refused too. */
function readAtMost(file: string, limit: number): Buffer {
  const pieces: Buffer[] = [];
  let descriptor: number | undefined;
  try {
    descriptor = openSync(file, "r");
    for (let total = 0, length = 1; length > 0 && total < limit; total += length) {
      const piece = Buffer.allocUnsafe(1 << 16);
      length = readSync(descriptor, piece);
      pieces.push(piece.subarray(0, length));
    }
    return Buffer.concat(pieces);
  } catch (cause) {
    const { code = "" } = cause as NodeJS.ErrnoException;
    const reasons: Record<string, string> = {
      ENOENT: "there is no such file",
      EISDIR: "it is a folder",
      EACCES: "permission denied",
    };
    throw new UsageError(`Cannot read ${file}: ${reasons[code] ?? code}. Check the path.`, { cause });
  } finally {
    if (descriptor !== undefined) closeSync(descriptor);
  }
}
