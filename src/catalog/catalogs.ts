import type { Connection } from "../postgres/connect/connection.js";
import { literal } from "../postgres/sql/identifiers.js";

/** Object ids below this belong to PostgreSQL itself. */
export const FIRST_USER_OID = 16384;
const PUBLIC_SCHEMA = 2200;

/** The only catalogs of a database that are not watched. Any other is, also one that a later version brings. */
const NOT_DEFINITIONS = [
  "pg_statistic",
  "pg_statistic_ext_data",
  "pg_largeobject",
  "pg_largeobject_metadata",
  "pg_init_privs",
  "pg_subscription_rel",
  // Only a superuser may read it. There is a view.
  "pg_user_mapping",
];

/** For a catalog whose rows have no id of their own: the catalog and the id of what each row describes. */
const DESCRIBES: Record<string, [catalog: string, oid: string]> = {
  pg_aggregate: ["'pg_proc'", "aggfnoid"],
  pg_attribute: ["'pg_class'", "attrelid"],
  pg_depend: ["classid", "objid"],
  pg_description: ["classoid", "objoid"],
  pg_foreign_table: ["'pg_class'", "ftrelid"],
  pg_index: ["'pg_class'", "indexrelid"],
  pg_inherits: ["'pg_class'", "inhrelid"],
  pg_partitioned_table: ["'pg_class'", "partrelid"],
  pg_range: ["'pg_type'", "rngtypid"],
  pg_seclabel: ["classoid", "objoid"],
  pg_sequence: ["'pg_class'", "seqrelid"],
  pg_ts_config_map: ["'pg_ts_config'", "mapcfg"],
};

export interface Catalog {
  name: string;
  columns: { name: string; type: string }[];
  /** SQL for what each row describes. */
  address: { catalog: string; oid: string };
  /** SQL that passes over PostgreSQL's own rows, but for those that can be granted or commented on. */
  mayChange: string;
}

const tokenQueries = new WeakMap<Connection, string>();
const known = new WeakMap<Connection, Catalog[]>();

export async function readCatalogs(connection: Connection): Promise<Catalog[]> {
  const catalogs =
    known.get(connection) ??
    (
      await connection.rows<Pick<Catalog, "name" | "columns">>(
        `select relname as name, json_agg(json_build_object('name', attname, 'type', atttypid::regtype) order by attnum) as columns
     from pg_class join pg_attribute on attrelid = oid and attnum > 0
     where relnamespace = 'pg_catalog'::regnamespace and oid < ${FIRST_USER_OID} and relkind = 'r' and not relisshared
       and relname <> all ($1) and has_table_privilege(oid, 'select')
     group by relname order by relname`,
        [NOT_DEFINITIONS],
      )
    ).map(({ name, columns }): Catalog => {
      const hasOid = columns.some((column) => column.name === "oid");
      const [catalog, oid] = DESCRIBES[name] ?? [literal(name), hasOid ? "oid" : String(FIRST_USER_OID)];
      const granted = columns.filter(({ type }) => type === "aclitem[]").map((acl) => ` or ${acl.name} is not null`);
      return {
        name,
        columns,
        address: { catalog: `${catalog}::regclass::oid`, oid: `${oid}::oid` },
        mayChange: `(${oid}::oid >= ${FIRST_USER_OID} or ${oid}::oid = ${PUBLIC_SCHEMA}${granted.join("")})`,
      };
    });
  known.set(connection, catalogs);
  return catalogs;
}

/** Where temporary objects usually have rows. A row in any other catalog only costs a look at the definitions. */
const OF_TEMPORARY =
  /^pg_(attr.*|class|constraint|depend|description|index|inherits|namespace|partitioned_table|proc|rewrite|sequence|trigger|type)$/;

/** The schemas of sessions, all that is in them, and its parts. */
const TEMPORARY = `
  temporary (catalog, id) as (
    select tableoid, oid from pg_namespace where starts_with(nspname, 'pg_temp_') or starts_with(nspname, 'pg_toast_temp_')
    union
    select classid, objid from temporary, lateral (
      select classid, objid from pg_depend
      where refclassid = catalog and refobjid = id and (deptype in ('a', 'i') or catalog = 'pg_namespace'::regclass) offset 0) part
  )`;

/**
 * Stays the same until DDL commits, but for that of temporary objects. It costs far less than reading the definitions, which
 * matters inside the freeze.
 */
export async function readCatalogToken(source: Connection): Promise<string> {
  const query = tokenQueries.get(source) ?? tokenQuery(await readCatalogs(source));
  tokenQueries.set(source, query);
  return source.planned(query, (name) => source.value<string>(`execute ${name}`));
}

function tokenQuery(catalogs: Catalog[]): string {
  // The ids are summed by way of their ages, which is twice as quick as by way of text. PostgreSQL's own rows have no age.
  const rowsOf = ({ name, mayChange }: Catalog): string =>
    `select nullif(age(xmin), 2147483647) from ${name} where ${mayChange}`;
  const sums = (rows: string[], beside = ""): string =>
    `(select count(*) as rows, count(age) * age('3'::xid) - coalesce(sum(age), 0) as ids from ${beside} (${rows.join(" union all ")} offset 0) written (age))`;
  // These few are found by index and taken off again. Testing every row would cost more.
  const passing = catalogs
    .filter(({ name }) => OF_TEMPORARY.test(name))
    .map((each) => `${rowsOf(each)} and ${each.address.catalog} = catalog and ${each.address.oid} = any (ids)`);
  return `
    with recursive ${TEMPORARY}
    select concat(every.rows - passing.rows, '/', (every.ids - passing.ids) & 4294967295, '/', (select sum(umid::int8) from pg_user_mappings))
    from ${sums(catalogs.map(rowsOf))} every, ${sums(passing, "(select catalog, array_agg(id) as ids from temporary group by 1) found, lateral")} passing`;
}
