import { mkdir, readdir, readFile, rm } from "node:fs/promises";
import { join } from "node:path";
import { isDeepStrictEqual } from "node:util";
import { asError, Difference, Refusal, refusal } from "../../errors.js";
import { replaceFile } from "../../files.js";
import type { Connection } from "../../postgres/connect/connection.js";
import { formatLsn } from "../../postgres/wal/lsn.js";
import type { MigrationRecord } from "../../state/record.js";
import { readTableStates } from "../../state/tables.js";
import type { ExtractFile } from "../../state/tasks.js";
import { rcdml, say, unchanged } from "../../words.js";
import { cannotWrite, EXTRACT_FILE, FILE_MODE } from "./files.js";
import { readFiles } from "./state.js";

/** The newest version of the manifest, and of the files that it lists. In 2, a file may name its encoding. */
const EXTRACT_FORMAT = 2;
const MANIFEST = "manifest.json";

class NoManifest extends Refusal {}

interface Manifest {
  format: number;
  migration: string;
  source: string;
  /** Null until every table has been read. */
  tables: ExtractedTable[] | null;
}

interface ExtractedTable {
  schema: string;
  name: string;
  columns: { name: string; type: string }[];
  key: string[];
  /** Its files, loaded in their order, give the table as it stood here. */
  position: string;
  rows: number;
  files: ExtractFile[];
}

async function describeTables(target: Connection): Promise<ExtractedTable[]> {
  const filesOf = await readFiles(target);
  return (await readTableStates(target)).flatMap(({ table, position }) => {
    const files = filesOf.get(table.oid);
    if (!files || position === null) return [];
    return {
      schema: table.schema,
      name: table.name,
      columns: table.columns.filter(({ generated }) => !generated).map(({ name, type }) => ({ name, type })),
      key: table.key,
      position: formatLsn(position),
      rows: files.reduce((sum, { holds, rows }) => sum + (holds === "rows" ? rows : -rows), 0),
      files,
    };
  });
}

/** Requires that the folder, as this host sees it, is this migration's extract. */
export async function readManifest(folder: string, record: MigrationRecord): Promise<Manifest> {
  const path = join(folder, MANIFEST);
  const FIND_IT = "Mount the extract here, or name its folder with extract in the plan.";
  const manifest = await readFile(path, "utf8")
    .then((text) => JSON.parse(text) as Partial<Manifest> | null)
    .catch((error: unknown) => {
      throw new NoManifest(
        "extract",
        `Cannot read ${path}: ${asError(error).message}`,
        unchanged(
          say`${FIND_IT} If only that file is lost, have it written anew with: ${rcdml("bulk-copy", "--redo")}`,
        ),
      );
    });
  if (Number(manifest?.format) > EXTRACT_FORMAT)
    throw refusal(
      "extract",
      `${path} has format ${manifest?.format}, from a newer rcdml; this one reads up to format ${EXTRACT_FORMAT}.`,
      "Upgrade rcdml, then run the same command again.",
    );
  if (manifest?.migration !== record.id) throw refusal("extract", `${path} is another migration's.`, FIND_IT);
  return manifest as Manifest;
}

async function save(folder: string, record: MigrationRecord, tables: Manifest["tables"]): Promise<void> {
  const path = join(folder, MANIFEST);
  const format = tables?.some(({ files }) => files.some(({ encoding }) => encoding)) ? EXTRACT_FORMAT : 1;
  const manifest: Manifest = { format, migration: record.id, source: record.sourceAddress, tables };
  try {
    await mkdir(folder, { recursive: true, mode: 0o750 });
    await replaceFile(path, `${JSON.stringify(manifest, null, 2)}\n`, { mode: FILE_MODE });
  } catch (error) {
    throw cannotWrite(path, error);
  }
}

/** The files of some extract that are in the folder. */
export async function extractedFiles(folder: string): Promise<string[]> {
  const names = await readdir(folder).catch((error: NodeJS.ErrnoException) => {
    if (error.code === "ENOENT") return [];
    throw error;
  });
  return names.filter((name) => name.startsWith(MANIFEST) || EXTRACT_FILE.test(name));
}

/**
 * Before any rows are written: says whose the folder is, and that it is not complete. A copy that goes on needs the
 * manifest that it began with, which shows that the folder is the same. One that is planned `anew` replaces a lost one.
 */
export async function beginExtract(
  folder: string,
  record: MigrationRecord,
  { anew }: { anew: boolean },
): Promise<void> {
  await readManifest(folder, record).catch((error: unknown) => {
    if (!(anew && error instanceof NoManifest)) throw error;
  });
  await save(folder, record, null);
}

/** Lists the files, and removes those of chunks that were not finished or have been read again. */
export async function completeExtract(target: Connection, folder: string, record: MigrationRecord): Promise<void> {
  if ((await readManifest(folder, record)).tables !== null) return;
  const tables = await describeTables(target);
  const listed = new Set([MANIFEST, ...tables.flatMap(({ files }) => files.map(({ name }) => name))]);
  for (const name of await extractedFiles(folder)) if (!listed.has(name)) await rm(join(folder, name), { force: true });
  await save(folder, record, tables);
}

/** The state has its own list of the files, so a manifest that was altered to match an altered file is found out too. */
export async function requireTrueManifest(target: Connection, folder: string, record: MigrationRecord): Promise<void> {
  await completeExtract(target, folder, record);
  if (isDeepStrictEqual((await readManifest(folder, record)).tables, await describeTables(target))) return;
  throw new Difference(
    "extract",
    `${join(folder, MANIFEST)} has been altered.`,
    unchanged(say`Put it back, or have it written anew with: ${rcdml("bulk-copy", "--redo")}`),
  );
}

export async function removeExtract(folder: string): Promise<void> {
  await rm(folder, { recursive: true, force: true }).catch((error: unknown) =>
    Promise.reject(cannotWrite(folder, error)),
  );
}
