import { createHash } from "node:crypto";
import type { Column } from "../postgres/columns.js";
import type { Connection } from "../postgres/connection.js";
import type { Lsn } from "../postgres/lsn.js";

export type ShapeColumn = Pick<Column, "name" | "typeOid" | "typmod" | "identifies">;

/**
 * A staged row's values go by position, so each row carries a checksum of the columns that it was logged with.
 * A column that was changed and changed back between two looks at the catalog still shows here.
 */
export function shapeOf(columns: ShapeColumn[]): number {
  const fields = columns.map(({ name, typeOid, typmod, identifies }) => [name, typeOid, typmod, identifies]);
  return createHash("sha256").update(JSON.stringify(fields)).digest().readInt32BE();
}

export interface StagingPosition {
  /** Every transaction before it is staged. */
  lsn: Lsn;
  /** The number of the last staged change. */
  seq: number;
}

export function readStagingPosition(target: Connection): Promise<StagingPosition> {
  return target.row<StagingPosition>("select lsn, seq from rcdml_staging.position");
}

/** How many staged changes are still to be merged. */
export function countBacklog(target: Connection): Promise<number> {
  return target.value<number>(`
    select count(*) from rcdml_staging.changes left join rcdml.tables on tables.oid = relation
    where lsn >= greatest(position, (select merged_lsn from rcdml.migration))`);
}
