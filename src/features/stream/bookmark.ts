import { createHash } from "node:crypto";
import type { BigIntStats } from "node:fs";
import { type FileHandle, readFile } from "node:fs/promises";
import * as z from "zod";
import { refusal } from "../../errors.js";
import { replaceFile } from "../../files.js";

const FORMAT = 1;

const bookmarkSchema = z.object({
  slot: z.string(),
  source: z.string(),
  /** The transactions before this position are the file's first `offset` bytes. */
  position: z.string().regex(/^[\dA-F]{1,8}\/[\dA-F]{1,8}$/),
  offset: z.int().min(0),
  /** These two tell the file from any other, and find it after it is renamed. */
  file: z.string(),
  checksum: z.string(),
  /** Nothing was written after the offset, and nothing will be until this is saved again. */
  closed: z.boolean(),
});

/** What is kept beside an output file. It is saved before the slot is told of its position. */
export type Bookmark = z.infer<typeof bookmarkSchema>;

export function bookmarkPath(file: string): string {
  return `${file}.position`;
}

export async function readBookmark(file: string): Promise<Bookmark | undefined> {
  const path = bookmarkPath(file);
  let stored: unknown;
  try {
    stored = JSON.parse(await readFile(path, "utf8"));
  } catch (error) {
    if ((error as NodeJS.ErrnoException).code === "ENOENT") return undefined;
    if (!(error instanceof SyntaxError)) throw error;
  }
  const format = z.object({ format: z.int() }).safeParse(stored).data?.format;
  if (format !== undefined && format > FORMAT)
    throw refusal(
      "file",
      `${path} has format ${format}, from a newer rcdml; this one reads up to format ${FORMAT}.`,
      `Upgrade rcdml, then run the same command again.`,
    );
  const { data } = bookmarkSchema.safeParse(stored);
  if (data) return data;
  throw refusal(
    "file",
    `${path} is damaged, or is not rcdml's.`,
    `Remove it to go on from where the slot is, which may repeat some lines.`,
  );
}

/** The folder that this puts on disk holds the output file's own name too. */
export function saveBookmark(file: string, bookmark: Bookmark, durable: boolean): Promise<void> {
  return replaceFile(bookmarkPath(file), `${JSON.stringify({ format: FORMAT, ...bookmark })}\n`, {
    mode: 0o600,
    durable,
  });
}

/** A file system may give a deleted file's number to a new one. */
export function identityOf({ ino, birthtimeNs }: BigIntStats): string {
  return `${ino}/${birthtimeNs}`;
}

/** Of the last bytes before the offset. */
export async function checksumBefore(handle: FileHandle, offset: number): Promise<string> {
  const length = Math.min(offset, 1024);
  const { buffer, bytesRead } = await handle.read(Buffer.alloc(length), 0, length, offset - length);
  return createHash("sha256").update(buffer.subarray(0, bytesRead)).digest("hex").slice(0, 16);
}
