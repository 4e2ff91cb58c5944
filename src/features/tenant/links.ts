import type { Connection } from "../../postgres/connect/connection.js";
import { identifier } from "../../postgres/sql/identifiers.js";

/** A foreign key, as the catalog has it. */
export interface ForeignKey {
  name: string;
  childOid: number;
  parentOid: number;
  /** What it refers to, as in a FROM clause. That may be a single partition. */
  into: string;
  validated: boolean;
  deferrable: boolean;
  pairs: { child: string; parent: string; left: string | null; operator: string; right: string }[];
}

export interface KeyFacts {
  keys: ForeignKey[];
  isNotNull(table: number, column: string): boolean;
  /** An index of that table begins with the column. */
  leadsIndex(table: number, column: string): boolean;
}

const FOREIGN_KEYS = `
  select conname as name, conrelid as "childOid", confrelid as "parentOid", convalidated as validated, condeferrable as deferrable,
         (select case relkind when 'r' then 'only ' else '' end || oid::regclass from pg_class where oid = confrelid) as into,
         (select json_agg(json_build_object(
                   'child', c.attname, 'parent', p.attname, 'left', '::' || left_type,
                   'operator', format('operator(%s.%s)', oprnamespace::regnamespace, oprname),
                   'right', concat('::' || right_type, ' collate ' || nullif(nullif(p.attcollation, c.attcollation), 0)::regcollation)
                 ) order by place)
          from unnest(conkey, confkey, conpfeqop) with ordinality pair (child, parent, operator, place)
          join pg_attribute c on (c.attrelid, c.attnum) = (conrelid, child)
          join pg_attribute p on (p.attrelid, p.attnum) = (confrelid, parent)
          join pg_operator o on o.oid = operator
          -- With no cast, a guard goes on working when a deploy makes an integer wider.
          left join lateral (select format_type(oprleft, -1), format_type(oprright, -1)
                             where not array[c.atttypid, p.atttypid]::regtype[] <@ '{int2,int4,int8}') casts (left_type, right_type) on true) as pairs
  from pg_constraint where contype = 'f' and conparentid = 0 order by conname, oid`;

const NOT_NULL =
  "select attrelid || ' ' || attname from pg_attribute where attrelid >= 16384 and attnum > 0 and attnotnull";
/** An index `where … is not null` finds every row that refers to another. */
const LEADING = `
  select indrelid || ' ' || attname from pg_index join pg_attribute on (attrelid, attnum) = (indrelid, indkey[0])
  where indrelid >= 16384 and indisvalid and (indpred is null or indpred::text ~ '^.NULLTEST .*:nulltesttype 1')`;

export async function readKeyFacts(database: Connection): Promise<KeyFacts> {
  const asSet = async (sql: string): Promise<Set<string>> => new Set(await database.values<string>(sql));
  const [keys, notNull, leading] = await Promise.all([
    database.rows<ForeignKey>(FOREIGN_KEYS),
    asSet(NOT_NULL),
    asSet(LEADING),
  ]);
  return {
    keys,
    isNotNull: (table, column) => notNull.has(`${table} ${column}`),
    leadsIndex: (table, column) => leading.has(`${table} ${column}`),
  };
}

/** SQL: the row `child` refers to the row `parent`, by the key's own operators. */
export function joining({ pairs }: ForeignKey, child: string, parent: string): string {
  const terms = pairs.map(
    (pair) =>
      `${parent}.${identifier(pair.parent)}${pair.left ?? ""} ${pair.operator} ${child}.${identifier(pair.child)}${pair.right}`,
  );
  return terms.join(" and ");
}

/** SQL: the row refers to some row by this key. */
export function isGiven({ pairs }: ForeignKey, row: string): string {
  return `num_nulls(${pairs.map(({ child }) => `${row}.${identifier(child)}`).join(", ")}) = 0`;
}
