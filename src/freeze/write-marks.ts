import type { Connection } from "../postgres/connect/connection.js";
import { inBatchesOf } from "../postgres/locks/lock-table.js";
import { withoutDefaults } from "../postgres/sql/default-privileges.js";
import { GUARD } from "../postgres/sql/home.js";
import { WRITE_MARK } from "./source-schema.js";

/** Has the guard note the next statement that writes each of these tables. One that has begun already may go unnoted. */
export async function watchWrites(source: Connection, tables: number[]): Promise<void> {
  const create = (oid: number): string => `
    create sequence if not exists ${WRITE_MARK}${oid}; grant select on ${WRITE_MARK}${oid} to public;
    select setval('${WRITE_MARK}${oid}', 1, false)`;
  for (const batch of inBatchesOf(100, tables)) await source.run(withoutDefaults(batch.map(create).join(";")));
}

/**
 * For each table, a text that changes if it is written, or if its guard is touched. A rehearsal has no guard, and goes by the
 * `statistics`, which come some seconds late.
 */
export async function readWriteMarks(
  source: Connection,
  tables: number[],
  { statistics }: { statistics: boolean },
): Promise<Map<number, string>> {
  const mark = statistics
    ? "pg_stat_get_tuples_inserted(id) + pg_stat_get_tuples_updated(id) + pg_stat_get_tuples_deleted(id)"
    : `pg_sequence_last_value(to_regclass('${WRITE_MARK}' || id)), '/', (select xmin from pg_trigger where tgrelid = id and tgname = '${GUARD}')`;
  const read = (batch: number[]): Promise<{ id: number; mark: string }[]> =>
    source.rows(`select id, concat(${mark}) as mark from unnest($1::oid[]) id`, [batch]);
  const rows = await Promise.all(inBatchesOf(500, tables).map(read));
  return new Map(rows.flat().map(({ id, mark }) => [id, mark]));
}
