import { createHash } from "node:crypto";
import type { BigIntStats } from "node:fs";
import { type FileHandle, open, readFile, rename } from "node:fs/promises";
import { dirname } from "node:path";
import * as z from "zod";
import { Refusal } from "../../errors.js";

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
    throw new Refusal(
      `${path} has format ${format}, from a newer rcdml; this one reads up to format ${FORMAT}.\n` +
        `Nothing was changed. Upgrade rcdml, then run the same command again.`,
    );
  const { data } = bookmarkSchema.safeParse(stored);
  if (data) return data;
  throw new Refusal(
    `${path} is damaged, or is not rcdml's.\nNothing was changed. Remove it to go on from where the slot is, which may repeat some lines.`,
  );
}

export async function saveBookmark(file: string, bookmark: Bookmark, durable: boolean): Promise<void> {
  const path = bookmarkPath(file);
  const withFile = async (name: string, flags: string, text?: string): Promise<void> => {
    const handle = await open(name, flags, 0o600);
    try {
      if (text) await handle.writeFile(text);
      if (durable) await handle.sync();
    } finally {
      await handle.close();
    }
  };
  await withFile(`${path}.new`, "w", `${JSON.stringify({ format: FORMAT, ...bookmark })}\n`);
  await rename(`${path}.new`, path);
  // The folder holds both the rename and the output file's own name.
  if (process.platform !== "win32") await withFile(dirname(path), "r");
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
