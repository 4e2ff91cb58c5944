import type { Connection } from "../postgres/connect/connection.js";
import { HOME } from "../postgres/sql/home.js";

/** The rows of an extension's table, as they were last brought over. */
export interface CarriedRows {
  /** Changes when the table is made again on either side, or the columns that both have are others. */
  basis: string;
  /** Each row's checksum, by that of its key. No value is kept: these tables can hold secrets. */
  sums: Record<string, string>;
}

/** By each table's label. */
export type Carried = Record<string, CarriedRows>;

/** In a state of format 2, which a rollback leaves so, the name finds the outer column. */
export async function readCarried(connection: Connection): Promise<Carried> {
  const carried = await connection.value<Carried | null>(
    `select (select extension_rows from ${HOME}.migration) from (select null::jsonb as extension_rows) absent`,
  );
  return carried ?? {};
}

/** In the transaction that brings them over. */
export async function saveCarried(target: Connection, carried: Carried): Promise<void> {
  await target.run(`update ${HOME}.migration set extension_rows = $1`, [carried]);
}
