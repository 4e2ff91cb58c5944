import { createHash, randomBytes } from "node:crypto";
import { createReadStream, createWriteStream } from "node:fs";
import { rm } from "node:fs/promises";
import { join } from "node:path";
import { PassThrough, type Readable } from "node:stream";
import { pipeline } from "node:stream/promises";
import { createGunzip, createGzip } from "node:zlib";
import type { Keep, NewFile } from "../../copy/rows/row-store.js";
import { asError, Difference, Failure, redoCommand } from "../../errors.js";
import { syncFolder } from "../../files.js";
import type { Connection } from "../../postgres/connect/connection.js";
import type { Write } from "../../postgres/driver/copy-in.js";
import { formatLsn } from "../../postgres/wal/lsn.js";
import type { Relation } from "../../state/tables.js";
import type { ExtractFile } from "../../state/tasks.js";
import { say } from "../../words.js";
import { recordFile } from "./state.js";

export const EXTRACT_FILE = /^\d+-(rows|keys)-[\da-f]{16}\.copy\.gz$/;
/** They hold the company's data. */
export const FILE_MODE = 0o640;
const BLOCK = 1 << 20;

export function cannotWrite(path: string, error: unknown): Failure {
  return new Failure(
    "file",
    `Cannot write ${path}: ${asError(error).message}`,
    "What is finished is kept. Fix that, then run the same command again.",
    { cause: error },
  );
}

export async function extracting(
  target: Connection,
  folder: string,
  file: NewFile,
  load: (keep: Keep) => Promise<number>,
): Promise<number> {
  let encoding: string | undefined;
  const written = await writeExtractFile(folder, file, (write) =>
    load((given) => {
      // These two go without saying, as in format 1.
      if (given !== "UTF8" && given !== "SQL_ASCII") encoding = given;
      return write;
    }),
  );
  await recordFile(target, file.table.oid, { ...written, encoding });
  return written.rows;
}

/**
 * Compresses what `produce` writes into a new file, and puts it on the disk. `produce` returns the file's count of rows.
 * No name is used twice, so a worker that was given up for dead cannot touch the file that took its place.
 */
async function writeExtractFile(
  folder: string,
  { table, holds, position }: NewFile,
  produce: (write: Write) => Promise<number>,
): Promise<ExtractFile> {
  const name = `${table.oid}-${holds}-${randomBytes(8).toString("hex")}.copy.gz`;
  const path = join(folder, name);
  const hash = createHash("sha256");
  // A higher level takes several times as long, for a file that is a fifth smaller.
  const gzip = createGzip({ level: 1, chunkSize: BLOCK });
  const file = createWriteStream(path, { flags: "wx", mode: FILE_MODE, flush: true });
  const stored = pipeline(gzip, file)
    .then(() => syncFolder(folder))
    .catch((error: unknown) => Promise.reject(cannotWrite(path, error)));
  gzip.on("data", (bytes: Buffer) => hash.update(bytes));
  let fail: ((error: unknown) => void) | undefined;
  let failure: unknown;
  stored.catch((error: unknown) => fail?.((failure = error)) ?? (failure = error));
  try {
    const rows = await produce(
      (pieces) =>
        new Promise((resolve, reject) => {
          fail = reject;
          if (failure) fail(failure);
          else gzip.write(Buffer.concat(pieces), (error) => error ?? resolve());
        }),
    );
    gzip.end();
    await stored;
    return { name, holds, rows, position: formatLsn(position), bytes: file.bytesWritten, sha256: hash.digest("hex") };
  } catch (error) {
    gzip.destroy();
    await stored.catch(() => undefined);
    await rm(path, { force: true }).catch(() => undefined);
    throw error;
  }
}

function damaged(path: string, table: Relation, how: string): Difference {
  return new Difference(
    "extract",
    `The extract's file ${path} ${how}, and was not loaded.`,
    say`Put the file back, or read its table from the source again with: ${redoCommand([table.label])}`,
  );
}

/** Passes the stored bytes to `sink`, and then requires that they were the ones that were written. */
async function readChecked(
  folder: string,
  table: Relation,
  file: ExtractFile,
  sink: (bytes: Readable) => Promise<void>,
): Promise<void> {
  const path = join(folder, file.name);
  const hash = createHash("sha256");
  const stream = createReadStream(path, { highWaterMark: BLOCK });
  const done = sink(stream);
  stream.on("data", (bytes) => hash.update(bytes));
  await done.catch((error: unknown) => {
    if (error instanceof Failure || !(error as NodeJS.ErrnoException).code) throw error;
    const missing = (error as NodeJS.ErrnoException).code === "ENOENT";
    throw damaged(path, table, missing ? "is missing" : `cannot be read (${asError(error).message})`);
  });
  if (stream.bytesRead !== file.bytes)
    throw damaged(path, table, `has ${stream.bytesRead} bytes in place of ${file.bytes}`);
  if (hash.digest("hex") !== file.sha256) throw damaged(path, table, "has been altered");
}

export function requireIntact(folder: string, table: Relation, file: ExtractFile, signal?: AbortSignal): Promise<void> {
  return readChecked(folder, table, file, (bytes) => pipeline(bytes, new PassThrough().resume(), { signal }));
}

/** The file is checked before any of it is used, and once more as it is. */
export async function readExtractFile(folder: string, table: Relation, file: ExtractFile, write: Write): Promise<void> {
  await requireIntact(folder, table, file);
  await readChecked(folder, table, file, (bytes) =>
    pipeline(bytes, createGunzip({ chunkSize: BLOCK }), async (rows: AsyncIterable<Buffer>) => {
      for await (const piece of rows) await write([piece]);
    }),
  );
}
