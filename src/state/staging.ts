import { createHash } from "node:crypto";
import type { Connection } from "../postgres/connect/connection.js";
import type { Column } from "../postgres/sql/columns.js";
import { HOME, STAGING } from "../postgres/sql/home.js";
import type { Lsn } from "../postgres/wal/lsn.js";
import { readable } from "./onlookers.js";

export type ShapeColumn = Pick<Column, "name" | "typeOid" | "typmod" | "identifies">;

/** The columns that a change was logged with. */
export interface Shape {
  /** Only wal2json gives a column's number, and not for an old row. */
  columns: (ShapeColumn & { number?: number })[];
  /** Set where these are only the columns that one kind of change gave, and not all that the table had. */
  only?: "I" | "U" | "D";
}

/**
 * A staged row's values go by position, so each row carries a checksum of the columns that it was logged with.
 * A column that was changed and changed back between two looks at the catalog still shows here.
 */
export function shapeOf({ columns, only }: Shape): number {
  const fields = columns.map(({ name, typeOid, typmod, identifies }) => [name, typeOid, typmod, identifies]);
  const whole = only ? [fields, only, columns.map(({ number }) => number)] : fields;
  return createHash("sha256").update(JSON.stringify(whole)).digest().readInt32BE();
}

/** The shape of the changes that are logged while the table is as it is here. */
export function shapeOfTable({ columns }: { columns: Column[] }): Shape {
  return { columns: columns.filter(({ published }) => published) };
}

/** As bytes, so that no name can fail to be converted, and block the slot. */
export function recordShapes(shapes: Map<number, Shape>): string {
  const rows = [...shapes].map(([shape, { columns, only }]) => {
    const plain = columns.map(({ name, typeOid, typmod, identifies, number }) => ({
      name,
      typeOid,
      typmod,
      identifies,
      number,
    }));
    return `(${shape}, '\\x${Buffer.from(JSON.stringify({ columns: plain, only })).toString("hex")}')`;
  });
  // A state of format 1 may be staged into before it is upgraded.
  const insert = `insert into ${STAGING}.shapes values ${rows.join(", ")} on conflict do nothing`;
  return rows.length > 0
    ? `do $$ begin if to_regclass('${STAGING}.shapes') is not null then ${insert}; end if; end $$`
    : "";
}

export async function readShapes(target: Connection, shapes: number[]): Promise<Map<number, Shape>> {
  const rows = await target.rows<{ shape: number; description: Buffer }>(
    `select shape, description from ${STAGING}.shapes where shape = any ($1)`,
    [shapes],
  );
  return new Map(rows.map(({ shape, description }) => [shape, JSON.parse(description.toString()) as Shape]));
}

export interface StagingPosition {
  /** Every transaction before it is staged. */
  lsn: Lsn;
  /** The number of the last staged change. */
  seq: number;
}

export function readStagingPosition(target: Connection): Promise<StagingPosition> {
  return target.row<StagingPosition>(`select lsn, seq from ${readable(target, `${STAGING}.position`)}`);
}

/** For whoever starts to read the slot. Writing the row waits for the lanes of an earlier reader, and shuts them out. */
export function claimStagingPosition(target: Connection): Promise<StagingPosition> {
  return target.row<StagingPosition>(
    `set local synchronous_commit = off; update ${STAGING}.position set seq = seq returning lsn, seq`,
  );
}

/** How many staged changes are still to be merged. */
export function countBacklog(target: Connection): Promise<number> {
  return target.value<number>(`
    select count(*) from ${readable(target, `${STAGING}.changes`)} left join ${HOME}.tables on tables.oid = relation
    where lsn >= greatest(position, (select merged_lsn from ${readable(target, `${HOME}.migration`)}))`);
}
