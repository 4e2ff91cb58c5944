import type { Connection } from "../connect/connection.js";
import { qualified, type QualifiedName } from "./identifiers.js";

/** A run of a table's pages. The last run of a table has no end. */
export interface PageRange {
  firstPage: number;
  endPage: number | null;
}

export const WHOLE_TABLE: PageRange = { firstPage: 0, endPage: null };

export interface Size {
  pages: number;
  /** With out-of-line values. */
  bytes: number;
}

/**
 * `pg_relation_size` holds one lock, for an instant. `pg_table_size` would keep a table's while it waited for another.
 * A table that someone has locked is not waited for: its size is taken from the last vacuum.
 */
export async function measureTables(connection: Connection, oids: number[]): Promise<Map<number, Size>> {
  const bytesOf = (file: string): string => `
    coalesce(case when ${file}.oid in (table locked) then ${file}.relpages * block else pg_relation_size(${file}.oid) end, 0)`;
  const sizes = await connection.rows<Size & { oid: number }>(
    `with
     locked as materialized (
       select relation from pg_locks
       where locktype = 'relation' and mode = 'AccessExclusiveLock' and pid is distinct from pg_backend_pid()
         and database = (select oid from pg_database where datname = current_database())
     ),
     measured as materialized (
       select given.oid, block, ${bytesOf("heap")} as heap, ${bytesOf("toast")} as toast
       from unnest($1::oid[]) given (oid)
       left join pg_class heap on heap.oid = given.oid
       left join pg_class toast on toast.oid = heap.reltoastrelid
       cross join (select current_setting('block_size')::int8) server (block)
     )
     select oid, heap / block as pages, heap + toast as bytes from measured`,
    [oids],
  );
  return new Map(sizes.map(({ oid, ...size }) => [oid, size]));
}

/** Cuts a table into equal runs of at most `chunk` bytes. PostgreSQL 13 would scan the whole table for each run. */
export function cutIntoRanges(size: Size | undefined, chunk: number, serverVersion: number): PageRange[] {
  if (!size || serverVersion < 14_00_00) return [WHOLE_TABLE];
  const count = Math.max(1, Math.min(Math.ceil(size.bytes / chunk), size.pages));
  const boundary = (index: number): number => Math.floor((size.pages * index) / count);
  return Array.from({ length: count }, (_, index) => ({
    firstPage: boundary(index),
    endPage: index === count - 1 ? null : boundary(index + 1),
  }));
}

/** Cuts one of a table's runs in the same way. */
export function cutRange(range: PageRange, size: Size | undefined, chunk: number, serverVersion: number): PageRange[] {
  if (!size?.pages) return [range];
  const pages = (range.endPage ?? size.pages) - range.firstPage;
  return cutIntoRanges({ pages, bytes: (size.bytes * pages) / size.pages }, chunk, serverVersion).map((part) => ({
    firstPage: range.firstPage + part.firstPage,
    endPage: part.endPage === null ? range.endPage : range.firstPage + part.endPage,
  }));
}

export function joinAdjacent(ranges: PageRange[]): PageRange[] {
  const joined: PageRange[] = [];
  for (const { firstPage, endPage } of ranges.toSorted((a, b) => a.firstPage - b.firstPage)) {
    const last = joined.at(-1);
    if (last?.endPage === firstPage) last.endPage = endPage;
    else joined.push({ firstPage, endPage });
  }
  return joined;
}

export function isWhole({ firstPage, endPage }: PageRange): boolean {
  return firstPage === 0 && endPage === null;
}

export function inRange({ firstPage, endPage }: PageRange, ctid = "ctid"): string {
  const bounds = [firstPage > 0 && `${ctid} >= '(${firstPage},0)'`, endPage !== null && `${ctid} < '(${endPage},0)'`];
  return bounds.filter(Boolean).join(" and ") || "true";
}

type Leaf = QualifiedName & { oid: number; label: string };

/** The tables that hold the rows of the given ones: themselves, or their partitions. */
export function readLeaves(connection: Connection, oids: number[]): Promise<Leaf[]> {
  return connection.rows<Leaf>(
    `select c.oid, nspname as schema, relname as name, format('%I.%I', nspname, relname) as label
     from pg_class c join pg_namespace n on n.oid = relnamespace
     where relkind = 'r' and c.oid in (select unnest($1::oid[]) union select relid from unnest($1::oid[]) top, pg_partition_tree(top))
     order by c.oid`,
    [oids],
  );
}

/** A run of one table's pages. */
export interface Slice {
  table: Leaf;
  /** The rest of a FROM clause, in which the table is `t`. More conditions may follow. */
  from: string;
  bytes: number;
  whole: boolean;
}

export async function cutIntoSlices(
  connection: Connection,
  oids: number[],
  chunk: number,
  serverVersion: number,
): Promise<Slice[]> {
  const leaves = await readLeaves(connection, oids);
  const sizes = await measureTables(
    connection,
    leaves.map(({ oid }) => oid),
  );
  return leaves.flatMap((table) => {
    const ranges = cutIntoRanges(sizes.get(table.oid), chunk, serverVersion);
    const bytes = (sizes.get(table.oid)?.bytes ?? 0) / ranges.length;
    return ranges.map((range) => ({
      table,
      bytes,
      whole: isWhole(range),
      from: `only ${qualified(table)} t where ${inRange(range)}`,
    }));
  });
}
