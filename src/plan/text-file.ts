import { isUtf8 } from "node:buffer";
import { closeSync, openSync, readSync } from "node:fs";
import { legacyHookDecode } from "@exodus/bytes/encoding-lite.js";
import { UsageError } from "../errors.js";
import { formatSize } from "./quantities.js";

/** Reads a file as an editor saved it: UTF-8, or whatever its byte-order mark says. */
export function readTextFile(file: string, limit: number): string {
  const bytes = readAtMost(file, limit + 1);
  if (bytes.length > limit)
    throw new UsageError("bad-plan", `${file} is larger than ${formatSize(limit)}. Is it the right file?`);
  const text = legacyHookDecode(bytes);
  // U+FFFD stands for bytes that are not valid, unless the file spells it out. UTF-16 with no mark reads as full of NULs.
  const damage = text.search(isUtf8(bytes) ? /\0/ : /[\0\uFFFD]/);
  if (damage < 0) return text;
  const line = text.slice(0, damage).split("\n").length;
  throw new UsageError(
    "bad-plan",
    `${file}, line ${line}: this is neither UTF-8 nor UTF-16 with a byte-order mark. Save the file as UTF-8.`,
  );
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
    throw new UsageError("bad-plan", `Cannot read ${file}: ${reasons[code] ?? code}. Check the path.`, "", { cause });
  } finally {
    if (descriptor !== undefined) closeSync(descriptor);
  }
}
