import type { Sides } from "../../postgres/connect/workers.js";
import { batchSize, inBatchesOf } from "../../postgres/locks/lock-table.js";
import { textIn } from "../../postgres/sql/renames.js";

const MARKS = `
  select indrelid::regclass::text as table, quote_ident(relname) as index
  from pg_index join pg_class on oid = indexrelid where indisclustered`;

/** `CLUSTER … USING` is maintenance, and no reason to stop a move. But it marks its index, and that mark is followed. */
export async function copyClusterMarks({ source, target }: Sides): Promise<void> {
  const marks = await source.rows<{ table: string; index: string }>(MARKS);
  const statements = await target.values<string>(
    `select format('alter table %s cluster on %s', "table", index)
     from json_to_recordset($1) as mark ("table" text, index text)
     where index in (select quote_ident(relname) from pg_index join pg_class on oid = indexrelid where indrelid = to_regclass("table"))
       and ("table", index) not in (${MARKS})`,
    [JSON.stringify(marks.map(({ table, index }) => ({ table: textIn(target, table), index })))],
  );
  for (const batch of inBatchesOf(await batchSize(target, { most: 200, locks: 2 }), statements))
    await target.batch(batch.map((sql) => ({ sql, onError: "Cannot mark an index for CLUSTER" })));
}
