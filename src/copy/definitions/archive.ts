import { Refusal } from "../../errors.js";
import type { Sides } from "../../postgres/connect/workers.js";
import { hasStandIns } from "../../postgres/encoding/charset.js";
import { say, SOURCE } from "../../words.js";

/** One entry in the table of contents of a `pg_dump --format=custom` archive. */
export interface Entry {
  id: number;
  /** The catalog that holds the object, and its id there. */
  catalog: number;
  oid: number;
  kind: string;
  schema: string;
  tag: string;
  beforeRows: boolean;
  sql: string;
  drop: string;
  /** Null for an object that has none. */
  tablespace: string | null;
  accessMethod: string | null;
  owner: string;
  needs: number[];
}

const PRE_DATA = 2;
/** Version 1.14 is written by pg_dump 12 to 15, 1.15 by 16, and 1.16 by 17 and 18. */
const [OLDEST, NEWEST] = [14, 16];

/**
 * Reads a schema-only archive. Unlike `pg_dump`'s script, it gives each statement apart, with what it depends on, and no
 * function body or name can be mistaken for a boundary. It must be in the source's own encoding.
 */
export function readArchive(bytes: Buffer, { source, target }: Sides): Entry[] {
  if (source.encoding === target.encoding) return readEntries(bytes, (text) => source.charset.decode(text));
  return readEntries(bytes, (text) => source.charset.convert(text));
}

/** Where the encodings differ, a definition that the target cannot hold as it is must not get there as something else. */
export function requireConvertible(
  definitions: { label: string; work: { sql: string } }[],
  { source, target }: Sides,
): void {
  if (source.encoding === target.encoding) return;
  const unfit = definitions.find(({ work }) => hasStandIns(work.sql) || target.charset.findLacking(work.sql) >= 0);
  if (!unfit) return;
  throw new Refusal(
    "encoding",
    say`The ${SOURCE}'s ${unfit.label} has a character that cannot be converted from ${source.encoding} to ${target.encoding}.`,
    say`Correct it on the ${SOURCE}, then run the same command again. Or run rcdml abort, and use a target with encoding ${source.encoding}.`,
  );
}

function readEntries(bytes: Buffer, decode: (text: Buffer) => string): Entry[] {
  const [major, minor = 0, , intSize = 4, offsetSize = 8] = bytes.subarray(5);
  if (bytes.toString("latin1", 0, 5) !== "PGDMP" || major !== 1 || minor < OLDEST || minor > NEWEST) {
    throw new Refusal(
      "pg-dump",
      `This pg_dump writes an archive format that rcdml does not know (${major}.${minor}).`,
      "Name a pg_dump of version 14 to 19 in PG_DUMP.",
    );
  }
  let at = 11;
  const int = (): number => {
    at += 1 + intSize;
    return (bytes[at - intSize - 1] ? -1 : 1) * bytes.readUIntLE(at - intSize, intSize);
  };
  const text = (): string | null => {
    const length = int();
    return length < 0 ? null : decode(bytes.subarray(at, (at += length)));
  };

  // The compression, the seven parts of a date, the database's name and two versions.
  at += (minor >= 15 ? 1 : 1 + intSize) + 7 * (1 + intSize);
  Array.from({ length: 3 }, text);
  return Array.from({ length: int() }, () => {
    const id = int();
    int();
    const [catalog, oid, tag, kind] = Array.from({ length: 4 }, text);
    const section = int();
    const [sql, drop, , schema, tablespace = null, accessMethod = null] = Array.from({ length: 6 }, text);
    if (minor >= 16) int();
    const [owner] = Array.from({ length: 2 }, text);
    const needs: number[] = [];
    for (let need; (need = text()) !== null;) needs.push(Number(need));
    at += 1 + offsetSize;
    return {
      id,
      needs,
      tablespace,
      accessMethod,
      catalog: Number(catalog),
      oid: Number(oid),
      kind: kind ?? "",
      schema: schema ?? "",
      tag: tag ?? "",
      beforeRows: section === PRE_DATA,
      sql: sql ?? "",
      drop: drop ?? "",
      owner: owner ?? "",
    };
  });
}
