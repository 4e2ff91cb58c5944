import type { Connection } from "../postgres/connect/connection.js";
import type { Updating } from "../state/tables.js";

const TABLES = String.raw`
  select oid, has_table_privilege(oid, 'update') as allowed, coalesce(fixed, '{}') as fixed, coalesce(inputs, '[]') as inputs,
         relkind = 'r' and inputs is null and coalesce(reloptions::text !~ 'fillfactor=(?!100)', true)
           and (select count(*) from pg_index where indrelid = c.oid) <= 1 as lean
  from pg_class c left join (
    select attrelid, array_agg(attname::text) filter (where attidentity = 'a') as fixed,
           json_agg(array(
             select distinct read.attname from pg_attrdef, regexp_matches(adbin::text, ':varattno (\d+)', 'g') var, pg_attribute read
             where (adrelid, adnum) = (a.attrelid, a.attnum) and (read.attrelid, read.attnum) = (adrelid, var[1]::int2) order by 1
           ) order by attnum) filter (where attgenerated = 's') as inputs
    from pg_attribute a where (attidentity = 'a' or attgenerated = 's') and not attisdropped group by attrelid
  ) special on attrelid = oid
  where oid >= 16384 and relkind in ('r', 'p')`;

/** By the oid of the target's table. */
export async function readUpdating(target: Connection): Promise<Map<number, Updating>> {
  const rows = await target.rows<Updating & { oid: number }>(TABLES);
  return new Map(rows.map(({ oid, ...updating }) => [oid, updating]));
}
