import type { Connection } from "../../postgres/connect/connection.js";
import { HOME } from "../../postgres/sql/home.js";
import type { ExtractFile } from "../../state/tasks.js";

/** A file belongs to the extract once the transaction that loaded its rows has committed this. */
export async function recordFile(target: Connection, tableOid: number, file: ExtractFile): Promise<void> {
  await target.run(`insert into ${HOME}.files values ($1, $2)`, [tableOid, file]);
}

export async function forgetFiles(target: Connection, tableOids: number[]): Promise<void> {
  await target.run(`delete from ${HOME}.files where table_oid = any ($1)`, [tableOids]);
}

/** Each table's files, in the order in which they are loaded. */
export async function readFiles(target: Connection): Promise<Map<number, ExtractFile[]>> {
  const tables = await target.rows<{ oid: number; files: ExtractFile[] }>(`
    select oid, jsonb_agg(f.file order by (f.file ->> 'position')::pg_lsn, f.file ->> 'holds', f.file ->> 'name' collate "C") as files
    from ${HOME}.files f join ${HOME}.tables on oid = table_oid group by oid`);
  return new Map(tables.map(({ oid, files }) => [oid, files]));
}
