import type { Connection } from "../../postgres/connect/connection.js";
import { STAGING } from "../../postgres/sql/home.js";
import { literal } from "../../postgres/sql/identifiers.js";
import { RAW_COPY_PREFIX } from "../../state/tables.js";

/** The source tables that have a raw copy. */
export function readRawCopied(target: Connection): Promise<number[]> {
  return target.values<number>(`
    select substring(relname from '\\d+$')::oid from pg_class
    where relnamespace = '${STAGING}'::regnamespace and relkind = 'r' and starts_with(oid::regclass::text, ${literal(RAW_COPY_PREFIX)})`);
}

export async function dropRawCopies(target: Connection, tableOids: number[]): Promise<void> {
  if (tableOids.length > 0) await target.run(`drop table ${tableOids.map((oid) => RAW_COPY_PREFIX + oid).join(", ")}`);
}
