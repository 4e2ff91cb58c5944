import { listed } from "../plan/quantities.js";
import type { Connection } from "../postgres/connect/connection.js";
import { inBatchesOfTables } from "../postgres/locks/lock-table.js";
import type { Column, ColumnPair } from "../postgres/sql/columns.js";
import { atHome, HOME, OUR_SCHEMAS, STAGING } from "../postgres/sql/home.js";
import { arrayLiteral, literal, qualified, type QualifiedName } from "../postgres/sql/identifiers.js";
import { parseIndexExpressions } from "../postgres/sql/index-expressions.js";
import { namingIn } from "../postgres/sql/renames.js";
import type { Lsn } from "../postgres/wal/lsn.js";
import { forgetRanges } from "./ranges.js";

export interface Relation extends QualifiedName {
  oid: number;
  /** The name that the operator reads and types. */
  label: string;
}

/** Of the enums and the composite types that a column's values are made of. Each changes with them, even if they are changed back. */
export interface TypeVersions {
  labels: string;
  fields: string;
}

/** What shows that a table was rewritten by `ALTER TABLE`, and not by maintenance. */
export interface Storage {
  file: number;
  /** Changes when the table or its schema is renamed, even if it is renamed back. */
  naming: string;
  /** Changes when the key is dropped, even if it is made again. Format 1 did not have it. */
  key?: string;
  /** How many columns it has ever had, and the id of its entry in our publication. Format 1 had neither, nor the columns' numbers. */
  width?: number;
  membership?: number | null;
  /** Only where a generated column calls a function of the user's. It changes when that function may have. */
  routines?: string;
  /** For each column, who last wrote its `pg_attribute` row, and whether old rows take its value from there. */
  columns: { number?: number; xmin: string; defaultOid: number | null; backfilled: boolean; versions?: TypeVersions }[];
}

/** A source table that holds rows. A partitioned table is only the parent of such tables. */
export interface Table extends Relation {
  logged: boolean;
  /** Only in a tenant's move, which takes the partitions as one table. */
  partitioned?: true;
  columns: Column[];
  /** Columns that tell one row from every other at every moment. With none, the table is a multiset. */
  key: string[];
  /** Columns that find a row quickly although they are no key, such as those of a deferrable primary key. */
  lookup: string[];
  /** Changes when anything changes that makes the copied rows, or the staged ones, untrustworthy. */
  stamp: string;
  storage: Storage;
}

/** Statements that switch off what would act on our writes even in replica mode, and that switch it on again. */
export interface Suspension {
  off: string;
  on: string;
  loadOnly: boolean;
}

/** A table of the target's that we write. */
export interface Destination {
  into: Relation;
  partitioned: boolean;
}

export const RAW_COPY_PREFIX = `${STAGING}.mirror_`;

/** Where a source table's rows are kept as they are, for the rules that read it. */
export function rawCopyName({ oid }: { oid: number }, { home }: Connection): QualifiedName {
  return { schema: atHome(STAGING, home), name: `mirror_${oid}` };
}

export function hasRawCopy({ into }: Destination): boolean {
  return new RegExp(OUR_SCHEMAS).test(into.schema);
}

/** The columns of an index of the target's that finds a row: by its key, or with no key by any of its values. */
export type Finder = { name: string; collation: string | null }[];

/** What an UPDATE of the target's table has to heed. */
export interface Updating {
  /** The migrating role has the privilege. */
  allowed: boolean;
  /** It has at most one index, no generated column, and no room kept free in its pages. */
  lean: boolean;
  /** The columns that are GENERATED ALWAYS AS IDENTITY. */
  fixed: string[];
  /** For each stored generated column, those that it is computed from. */
  inputs: string[][];
}

/** A source table beside its raw copy, if it has one, or else the target's table of the same name. */
export interface TablePair extends Destination {
  table: Table;
  /** Every column of the source's, in its order. */
  columns: ColumnPair[];
  /** The columns that only the target has, but for generated ones. */
  own: string[];
  finder: Finder | undefined;
  /** The finder's index keeps out a second row at once. */
  findsOne: boolean;
  updating: Updating;
  /** No foreign key refers to the target's table, and it is not partitioned, so `COPY FREEZE` is possible. */
  truncatable: boolean;
  suspensions: Suspension[];
}

/** As much of a pair as it takes to add rows. It gives no way to delete any. */
export type Loadable = Pick<TablePair, "table" | "into" | "partitioned" | "columns" | "suspensions">;

export function storedColumns(pair: Loadable): ColumnPair[] {
  return pair.columns.filter(({ from }) => !from.generated);
}

/** The target's table, without the children that inherit from it. */
export function targetRows({ into, partitioned }: Destination): string {
  return `${partitioned ? "" : "only "}${qualified(into)}`;
}

export interface TableState {
  table: Table;
  /** Changes before it are in the copied rows. Null until the table is cut into chunks. */
  position: Lsn | null;
  file: number | null;
  rows: number;
}

export function readTableStates(target: Connection, oids?: number[]): Promise<TableState[]> {
  return target.rows<TableState>(
    `select definition as table, position, file, rows from ${HOME}.tables where $1::oid[] is null or oid = any ($1) order by name`,
    [oids ?? null],
  );
}

export async function readStoredTables(target: Connection): Promise<Table[]> {
  return (await readTableStates(target)).map(({ table }) => table);
}

export interface CopiedTable {
  /** Its oids on the source and on the target. */
  oid: number;
  into: number;
  logged: boolean;
}

/** Those that go straight into a table of their name. It reads far less than pairing them would, and may be inside the freeze. */
export function readCopiedTables(target: Connection): Promise<CopiedTable[]> {
  return target.rows<CopiedTable>(
    `select t.oid, found::oid as into, definition -> 'logged' = 'true' as logged
     from ${HOME}.tables t, to_regclass(format('%I.%I', ${namingIn(target, "definition ->> 'schema'")}, definition ->> 'name')) found
     where found is not null and to_regclass($1 || t.oid) is null`,
    [RAW_COPY_PREFIX],
  );
}

export type FormerName = QualifiedName & { oid: number };

/** The names that the target knows the source's tables by. As bytes, since staging's session speaks the source's encoding. */
export async function readStoredNames(target: Connection): Promise<FormerName[]> {
  const names = await target.values<Buffer>(`
    select convert_to(jsonb_build_object('oid', oid::int8, 'schema', definition -> 'schema', 'name', definition -> 'name')::text, getdatabaseencoding())
    from ${HOME}.tables`);
  return names.map((bytes) => JSON.parse(target.charset.decode(bytes)) as FormerName);
}

/** Adds tables, or brings their definitions up to date. */
export async function saveTables(target: Connection, tables: Table[]): Promise<void> {
  if (tables.length === 0) return;
  await target.run(
    `insert into ${HOME}.tables (oid, name, definition)
     select (definition ->> 'oid')::oid, definition ->> 'label', definition from jsonb_array_elements($1) definition
     on conflict (oid) do update set name = excluded.name, definition = excluded.definition`,
    [JSON.stringify(tables)],
  );
}

/** Marks tables whose rows only a checksum can vouch for. */
export async function doubt(target: Connection, oids: number[]): Promise<void> {
  if (oids.length === 0) return;
  await target.run(`update ${HOME}.tables set doubted = true where oid = any ($1)`, [oids]);
  await forgetRanges(target, oids);
}

/** For tables that were found equal. One that another command has changed meanwhile stays in doubt. */
export async function clearDoubts(target: Connection, tables: Table[]): Promise<void> {
  await target.run(
    `update ${HOME}.tables set doubted = false from jsonb_array_elements($1) compared
     where oid = (compared ->> 'oid')::oid and definition @> compared`,
    [JSON.stringify(tables.map(({ oid, stamp, storage }) => ({ oid, stamp, storage })))],
  );
}

export function readDoubted(target: Connection): Promise<{ oid: number; name: string }[]> {
  return target.rows(`select oid, name from ${HOME}.tables where doubted and definition -> 'logged' = 'true'`);
}

export async function forgetTables(target: Connection, oids: number[]): Promise<void> {
  await Promise.all([
    target.run(`delete from ${HOME}.tables where oid = any ($1)`, [oids]),
    forgetRanges(target, oids),
  ]);
}

/** In place of a snapshot's name: the rows came with an adopted copy, and their number is an estimate until `verify` has passed. */
export const UNCOUNTED = "adopted";

/** bulk + staged − overlap = rows. */
export interface RowCounts {
  name: string;
  estimated?: true;
  bulk: number;
  staged: number;
  overlap: number;
  rows: number;
}

export async function readRowCounts(target: Connection): Promise<RowCounts[]> {
  const counts = await target.rows<RowCounts>(`
    select name, bulk, staged, overlap, rows, snapshot = '${UNCOUNTED}' as estimated from ${HOME}.tables order by name collate "C"`);
  return counts.map(({ estimated, ...each }) => (estimated ? { ...each, estimated } : each));
}

export function addToRowCounts(entries: { oid: number; inserted: number; deleted: number }[]): string {
  const list = (field: "oid" | "inserted" | "deleted"): string => arrayLiteral(entries.map((entry) => entry[field]));
  return `
    update ${HOME}.tables set staged = staged + inserted, overlap = overlap + deleted
    from unnest(${list("oid")}::oid[], ${list("inserted")}::int8[], ${list("deleted")}::int8[]) entry (oid, inserted, deleted)
    where tables.oid = entry.oid`;
}

/** The names of those of the target's tables that are not empty. */
export async function tablesWithRows(target: Connection, tables: Destination[]): Promise<string[]> {
  const labels: string[] = [];
  // In groups, because each query holds its locks until the end of the round trip.
  for (const group of await inBatchesOfTables(target, tables, ({ into }) => into.oid)) {
    await parseIndexExpressions(target, arrayLiteral(group.map(({ into }) => into.oid)));
    const rows = await target.batch<{ label: string }>(
      group.map((pair) => ({
        sql: `select ${literal(pair.into.label)} as label from ${targetRows(pair)} limit 1`,
        onError: `Cannot read ${pair.into.label}`,
      })),
    );
    labels.push(...rows.map(({ label }) => label));
  }
  return labels;
}

/** The rule gave `rowsOut + duplicates` rows, of which `rowsOut` are in its table. */
export interface TransformLine {
  from: string;
  to: string;
  rowsIn: number;
  rowsOut: number;
  duplicates: number;
}

export function oidsOf(objects: { oid: number }[]): number[] {
  return objects.map(({ oid }) => oid);
}

/** The first few names of a list that may be long. */
export function listedTables(tables: { label: string }[], most?: number): string {
  return listed(
    tables.map(({ label }) => label),
    most,
  );
}
