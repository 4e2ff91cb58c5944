import type { Connection } from "../postgres/connect/connection.js";
import { HOME } from "../postgres/sql/home.js";

/*
 * DDL can change a table's rows past its guard, and leave its definition as it was: a column is dropped and added again, a
 * partition is dropped, or ALTER TABLE … USING rewrites the values. A stamp of the table and its partitions shows each.
 */

function stampsOf(tables: string): string {
  return `
    with recursive tree (root, oid, link) as (
      select oid, oid, '' from pg_class where oid in (${tables})
      union all select root, inhrelid, i.xmin::text from tree join pg_inherits i on inhparent = tree.oid
                join pg_class c on c.oid = inhrelid and relispartition)
    select root, jsonb_build_array(md5(string_agg(concat(c.oid, '/', link, '/', dropped), ',' order by c.oid)), sum(written), sum(relfilenode::int8)) as stamp
    from tree join pg_class c on c.oid = tree.oid, lateral (
      select count(*) filter (where attisdropped), sum(xmin::text::int8) from pg_attribute where attrelid = c.oid and attnum > 0) columns (dropped, written)
    group by root`;
}

export async function stampTables(target: Connection, tables: number[]): Promise<void> {
  await target.run(
    `update ${HOME}.migration set stamps = (select jsonb_object_agg(root, stamp) from (${stampsOf("select unnest($1::oid[])")}) now)`,
    [tables],
  );
}

/** A new file alone is maintenance, or our own TRUNCATE. */
export function findAltered(target: Connection): Promise<{ oid: number; label: string }[]> {
  return target.rows(`
    with noted as (select key::oid as root, value as was from ${HOME}.migration, jsonb_each(stamps))
    select root as oid, root::regclass::text as label from noted join (${stampsOf("select root from noted")}) now using (root)
    where was -> 0 <> stamp -> 0 or (was -> 1 <> stamp -> 1 and was -> 2 <> stamp -> 2)`);
}
