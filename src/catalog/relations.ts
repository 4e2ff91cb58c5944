import type { Connection } from "../postgres/connect/connection.js";
import type { Column } from "../postgres/sql/columns.js";
import { belongsToExtension, isUserSchema, literal } from "../postgres/sql/identifiers.js";
import type { ReplicaIdentity } from "../state/source-notes.js";
import { RAW_COPY_PREFIX, type Relation, type Storage, type TypeVersions } from "../state/tables.js";
import { routinesOf } from "./generated-columns.js";
import { readTypes, type TypeFacts } from "./types.js";

export interface Index {
  oid: number;
  name: string;
  columns: string[];
  /** For each column, the index's collation where that is not the column's own. */
  collations: (string | null)[];
  /** It finds rows by each column's usual `=`. */
  usual: boolean;
  unique: boolean;
  primary: boolean;
  deferrable: boolean;
  isIdentity: boolean;
  notNull: boolean;
}

export type CatalogColumn = Omit<Column, "published" | "identifies"> & {
  number: number;
  virtual: boolean;
  spelling: string;
};

/** A table as the catalog has it, on either side. */
export interface CatalogTable extends Relation {
  kind: "plain" | "partitioned" | "foreign";
  logged: boolean;
  isPartition: boolean;
  parents: number[];
  /** Its place among its parents, as text. */
  placement: string;
  identity: ReplicaIdentity;
  /** Changes if the table leaves our publication, even to come back. */
  membership: number | null;
  columns: CatalogColumn[];
  /** Valid ones, over plain columns and every row. */
  indexes: Index[];
  storage: Storage;
}

/** What a column has from its type. */
type TypedColumn = Omit<TypeFacts, "baseOid" | "baseTypmod" | "versions"> & Pick<Column, "type" | "exactBase" | "base">;

type Row = Omit<CatalogTable, "columns" | "storage"> & {
  file: number;
  naming: string;
  routines: string | null;
  width: number;
  columns: (Pick<CatalogColumn, "number" | "name" | "typeOid" | "typmod" | "generated" | "virtual" | "required"> &
    Storage["columns"][number])[];
};

/** Every table of the user's. It takes no lock on any of them. */
export async function readCatalogTables(
  connection: Connection,
  publication = "",
  { rawCopies = false } = {},
): Promise<CatalogTable[]> {
  const rows = await connection.rows<Row>(TABLES, [publication, rawCopies]);
  const kinds = new Map(
    rows.flatMap((row) => row.columns).map((column) => [`${column.typeOid} ${column.typmod}`, column]),
  );
  const columns = [...kinds.values()];
  const factsOf = await readTypes(
    connection,
    columns.map(({ typeOid }) => typeOid),
  );
  const nameOf = await readTypeNames(
    connection,
    columns.flatMap(({ typeOid, typmod }) => {
      const { baseOid, baseTypmod } = factsOf(typeOid, typmod);
      return [`${typeOid} ${typmod}`, `${baseOid} ${baseTypmod}`, `${baseOid} -1`];
    }),
  );
  const typed = new Map<string, TypedColumn>();
  const versionsOf = new Map<number, TypeVersions | undefined>();
  const describe = (typeOid: number, typmod: number): TypedColumn => {
    const { baseOid, baseTypmod, versions, ...facts } = factsOf(typeOid, typmod);
    versionsOf.set(typeOid, versions);
    const names = { type: nameOf(typeOid, typmod), exactBase: nameOf(baseOid, baseTypmod), base: nameOf(baseOid, -1) };
    return { ...facts, ...names };
  };
  for (const [key, { typeOid, typmod }] of kinds) typed.set(key, describe(typeOid, typmod));
  return rows.map(({ file, naming, routines, width, ...row }) => ({
    ...row,
    storage: {
      file,
      naming,
      ...(routines !== null && { routines }),
      width,
      membership: row.membership,
      columns: row.columns.map(({ number, xmin, defaultOid, backfilled, typeOid }) => {
        const versions = versionsOf.get(typeOid);
        return { number, xmin, defaultOid, backfilled, ...(versions && { versions }) };
      }),
    },
    columns: row.columns.map(({ number, name, typeOid, typmod, generated, virtual, required }) =>
      Object.assign({ number, name, typeOid, typmod, generated, virtual, required }, typed.get(`${typeOid} ${typmod}`)),
    ),
  }));
}

async function readTypeNames(
  connection: Connection,
  wanted: string[],
): Promise<(oid: number, typmod: number) => string> {
  const rows = await connection.rows<{ type: string; name: string }>(
    `select type, format_type(split_part(type, ' ', 1)::oid, split_part(type, ' ', 2)::int) as name from unnest($1::text[]) type`,
    [[...new Set(wanted)]],
  );
  const names = new Map(rows.map(({ type, name }) => [type, name]));
  return (oid, typmod) => names.get(`${oid} ${typmod}`) ?? "";
}

const TABLES = `
  select c.oid, nspname as schema, relname as name, format('%I.%I', nspname, relname) as label,
         case relkind when 'r' then 'plain' when 'p' then 'partitioned' else 'foreign' end as kind,
         relpersistence = 'p' as logged, relispartition as "isPartition", relfilenode as file, relnatts as width,
         -- A table's row type is renamed with it, and little else writes to that.
         concat((select xmin from pg_type where oid = reltype), '/', n.xmin) as naming,
         ${routinesOf("c.oid")} as routines,
         array(select inhparent from pg_inherits where inhrelid = c.oid order by inhseqno) as parents,
         md5(coalesce(relpartbound::text, '')) as placement,
         json_build_object('kind', relreplident, 'index', (
           select relname from pg_index join pg_class on pg_class.oid = indexrelid where indrelid = c.oid and indisreplident
         )) as identity,
         (select r.oid from pg_publication_rel r join pg_publication p on p.oid = prpubid
          where prrelid = c.oid and pubname = $1 and pubinsert and pubupdate and pubdelete and pubtruncate) as membership,
         (select coalesce(json_agg(json_build_object(
                   'number', attnum, 'name', attname, 'typeOid', atttypid::int8, 'typmod', atttypmod,
                   'generated', attgenerated <> '', 'virtual', attgenerated = 'v',
                   'required', attnotnull and not atthasdef and attidentity = '',
                   'xmin', a.xmin::text, 'backfilled', atthasmissing,
                   'defaultOid', (select oid::int8 from pg_attrdef where adrelid = c.oid and adnum = attnum and atthasdef)
                 ) order by attnum), '[]')
          from pg_attribute a where attrelid = c.oid and attnum > 0 and not attisdropped) as columns,
         (select coalesce(json_agg(json_build_object(
                   'oid', i.oid::int8, 'name', i.relname, 'columns', keys.names, 'collations', keys.collations,
                   'usual', keys.usual, 'unique', indisunique, 'primary', indisprimary,
                   'deferrable', not indimmediate, 'isIdentity', indisreplident, 'notNull', keys.not_null
                 ) order by not indisprimary, indnkeyatts, i.relname), '[]')
          from pg_index
          join pg_class i on i.oid = indexrelid,
          lateral (
            select json_agg(attname order by place) as names,
                   json_agg(nullif(nullif(indcollation[place - 1], attcollation), 0)::regcollation::text order by place) as collations,
                   bool_and((select opcdefault or opcname ~ '_pattern_ops$' from pg_opclass where oid = indclass[place - 1])) as usual,
                   bool_and(attnotnull and not exists (
                     select from pg_constraint where conrelid = c.oid and contype = 'n' and not convalidated and conkey[1] = attnum
                   )) as not_null
            from unnest(indkey) with ordinality k (number, place)
            join pg_attribute on attrelid = c.oid and attnum = number
            where place <= indnkeyatts
          ) keys
          where indrelid = c.oid and indisvalid and indpred is null and indexprs is null
            and (indisunique or i.relam = (select oid from pg_am where amname = 'btree'))) as indexes
  from pg_class c
  join pg_namespace n on n.oid = relnamespace
  where relkind in ('r', 'p', 'f') and relpersistence <> 't' and not ${belongsToExtension("c.oid")}
    and (${isUserSchema("nspname")} or $2 and starts_with(nspname || '.' || relname, ${literal(RAW_COPY_PREFIX)}))
  order by nspname, relname`;
