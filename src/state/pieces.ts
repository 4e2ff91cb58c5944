import type { Connection } from "../postgres/connect/connection.js";
import { hasCode, SQLSTATE } from "../postgres/connect/sqlstate.js";
import { HOME, STAGING } from "../postgres/sql/home.js";
import { type Lsn, lsnLiteral } from "../postgres/wal/lsn.js";

/**
 * Some of a table's changes, which a lane has merged ahead of the migration's position: those of the transactions before `lsn`,
 * and the first `count` of the transaction that commits there.
 */
export interface Piece {
  relation: number;
  lsn: Lsn;
  count: number;
  /** Only the rows of this shape whose key, at these places among their values, is from `low` to `high`. With none, all changes. */
  keys: { shape: number; places: number[]; low: number | string; high: number | string } | null;
}

/** SQL that must commit together with the pieces' rows. Keys are stored as bytes, which any encoding takes. */
export function recordPieces(pieces: Piece[]): string {
  const rows = pieces.map(
    ({ relation, lsn, count, keys }) =>
      `(${relation}, ${lsnLiteral(lsn)}, ${count}, '\\x${Buffer.from(JSON.stringify(keys)).toString("hex")}')`,
  );
  return rows.length > 0 ? `insert into ${STAGING}.pieces values ${rows.join(", ")}` : "";
}

/** SQL for a commit that covers all that comes before this position, or with a `relation` all that is within that piece. */
export function forgetPieces({ lsn, count = 0, relation }: Pick<Piece, "lsn"> & Partial<Piece>): string {
  return `delete from ${STAGING}.pieces where (lsn, count) <= (${lsnLiteral(lsn)}, ${count}) ${relation ? `and relation = ${relation}` : ""}`;
}

/** Those that reach beyond a position. The connection must not be in a transaction: a state of an earlier format has no such table. */
export async function readPieces(target: Connection, beyond: string): Promise<Piece[]> {
  try {
    const rows = await target.rows<Omit<Piece, "keys"> & { keys: Buffer }>(
      `select * from ${STAGING}.pieces where (lsn, count) > ((${beyond}), 0)`,
    );
    return rows.map((row) => ({ ...row, keys: JSON.parse(row.keys.toString()) as Piece["keys"] }));
  } catch (error) {
    if (hasCode(error, SQLSTATE.undefinedTable)) return [];
    throw error;
  }
}

/** Those with which the target's rows are not at one position. */
export function readUnevenPieces(target: Connection): Promise<Piece[]> {
  return readPieces(target, `select merged_lsn from ${HOME}.migration`);
}
