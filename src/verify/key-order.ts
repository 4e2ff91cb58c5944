import { isDeepStrictEqual } from "node:util";
import type { Connection } from "../postgres/connect/connection.js";
import type { Sides } from "../postgres/connect/workers.js";
import type { ColumnPair } from "../postgres/sql/columns.js";
import { STAGING } from "../postgres/sql/home.js";
import type { TablePair } from "../state/tables.js";

/** An index that gives a table's rows in the order of some columns that are never NULL. */
interface Order {
  oid: number;
  columns: string[];
  /** For each column, all that decides how its texts sort. Empty for other types. */
  collations: string[];
  /** The rows lie on disk in about that order, so a range of them is read as quickly as a run of pages. */
  clustered: boolean;
}

/** Types that sort alike on every server. Those in one group can also be compared with one another. */
const SORTABLE = [
  /^(smallint|integer|bigint)$/,
  /^(text|character varying)$/,
  ...[
    "bpchar",
    "numeric",
    "uuid",
    "bytea",
    "boolean",
    "date",
    "timestamp with time zone",
    "timestamp without time zone",
  ].map((type) => new RegExp(`^${type}$`)),
];

export function sortsAlike({ from, to, zone }: ColumnPair): boolean {
  return zone === undefined && SORTABLE.some((types) => types.test(from.base) && types.test(to.base));
}

/** SQL for all that decides how a collation sorts: its locale, and the version of the library behind it. */
export function describingCollation(oid: string): string {
  return `(
    select case when locale in ('C', 'POSIX') then getdatabaseencoding()::text else concat_ws(' ', getdatabaseencoding(), provider, locale, rules, (
             select pg_collation_actual_version(oid) from pg_collation
             where collprovider::text = provider and collname in ('und-x-icu', 'en_US', 'en_US.utf8') limit 1)) end
    from (
      select coalesce(fields ->> 'datlocprovider', fields ->> 'collprovider', 'c') as provider,
             coalesce(fields ->> 'datlocale', fields ->> 'daticulocale', fields ->> 'datcollate',
                      fields ->> 'colllocale', fields ->> 'colliculocale', fields ->> 'collcollate') as locale,
             coalesce(fields ->> 'daticurules', fields ->> 'collicurules') as rules
      from (
        select to_jsonb(c) from pg_collation c where c.oid = ${oid} and collprovider <> 'd'
        union all
        select to_jsonb(d) from pg_database d, pg_collation c where datname = current_database() and c.oid = ${oid} and collprovider = 'd'
      ) described (fields)
    ) parts)`;
}

function readOrders(connection: Connection, oids: number[]): Promise<Order[]> {
  return connection.rows<Order>(
    `select indrelid as oid, array_agg(a.attname::text order by place) as columns,
            array_agg(coalesce(${describingCollation("attcollation")}, '') order by place) as collations,
            bool_or(place = 0 and coalesce(abs(correlation) > 0.8, category in ('N', 'D'))) as clustered
     from pg_index
     join pg_class c on c.oid = indrelid
     join pg_namespace n on n.oid = c.relnamespace
     cross join generate_series(0, indnkeyatts - 1) place
     join pg_attribute a on attrelid = indrelid and attnum = indkey[place]
     join pg_opclass o on o.oid = indclass[place]
     cross join lateral (select typcategory as category from pg_type where oid = atttypid) type
     left join lateral (
       select correlation from pg_stats s where (schemaname, tablename, s.attname) = (nspname, relname, a.attname) limit 1
     ) statistics on true
     where indrelid = any ($1) and indisvalid and indpred is null and opcmethod = (select oid from pg_am where amname = 'btree')
       and (attnotnull or nspname = '${STAGING}') and opcdefault and indoption[place] = 0 and indcollation[place] = attcollation
     group by indexrelid, indrelid, indnkeyatts having count(*) = indnkeyatts`,
    [oids],
  );
}

export type KeyOrder = Pick<Order, "columns" | "clustered">;

/** By the source's oid: the tables whose key means the same range of rows on both sides, and is indexed on both. */
export async function findKeyOrders({ source, target }: Sides, pairs: TablePair[]): Promise<Map<number, KeyOrder>> {
  if (pairs.length === 0) return new Map();
  const [ours, theirs] = await Promise.all([
    readOrders(
      source,
      pairs.map(({ table }) => table.oid),
    ),
    readOrders(
      target,
      pairs.map(({ into }) => into.oid),
    ),
  ]);
  return new Map(
    pairs.flatMap(({ table, into, columns }) => {
      const fits = (order: Order): boolean =>
        order.oid === table.oid &&
        isDeepStrictEqual(order.columns.toSorted(), table.key.toSorted()) &&
        columns.every((column) => !table.key.includes(column.from.name) || sortsAlike(column)) &&
        theirs.some((other) =>
          isDeepStrictEqual({ ...other, clustered: order.clustered }, { ...order, oid: into.oid }),
        );
      const order = ours.find(fits);
      return order ? [[table.oid, order]] : [];
    }),
  );
}
