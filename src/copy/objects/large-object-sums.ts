import type { Connection } from "../../postgres/connect/connection.js";
import { arrayLiteral } from "../../postgres/sql/identifiers.js";
import type { Witnesses } from "../../state/record.js";
import { bucketOf, CHECKSUM, PIECE } from "./differing-large-objects.js";

const readers = new WeakMap<Connection, boolean>();

/** A superuser may, and from version 14 a member of `pg_read_all_data`. */
export async function mayReadPages(source: Connection): Promise<boolean> {
  const may =
    readers.get(source) ?? (await source.value<boolean>("select has_table_privilege('pg_largeobject', 'select')"));
  readers.set(source, may);
  return may;
}

/**
 * For each bucket of large objects, a sum that changes with any write to one of them. It is of the ids of the transactions that
 * wrote their pages. A role that cannot see those has to read every byte.
 */
export async function sumLargeObjects(source: Connection, buckets?: number[]): Promise<Witnesses> {
  const isChosen = (oid: string): string =>
    buckets ? `${bucketOf(oid)} = any (${arrayLiteral(buckets)}::int[])` : "true";
  const chosen = `pg_largeobject_metadata where ${isChosen("oid")}`;
  const contents = (await mayReadPages(source))
    ? `select loid, xmin::text::int8 from pg_largeobject ${buckets ? `where loid in (select oid from ${chosen})` : ""}`
    : `select oid, hash_array_extended(array[case when length(head) < ${PIECE} then head else ${CHECKSUM} end], oid::int8)
       from (select oid, lo_get(oid, 0, ${PIECE}) as head from ${chosen} offset 0) object`;
  return source.value<Witnesses>(`
    select coalesce(json_object_agg(bucket, sum), '{}') from (
      select ${bucketOf("oid")} as bucket, concat(count(*), '/', sum(version)) as sum
      from (
        select oid, xmin::text::int8 from ${chosen}
        union all select objoid, xmin::text::int8 from pg_description where classoid = 'pg_largeobject'::regclass and objoid in (select oid from ${chosen})
        union all ${contents}
      ) written (oid, version)
      group by 1
    ) sums`);
}
