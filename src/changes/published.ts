import type { Connection } from "../postgres/connect/connection.js";
import type { QualifiedName } from "../postgres/sql/identifiers.js";
import { type Shape, type ShapeColumn, shapeOf } from "../state/staging.js";
import type { FormerName } from "../state/tables.js";

export interface LoggedColumn extends ShapeColumn {
  /** Its name as JSON, in the database's own encoding. */
  quoted: Buffer;
  position: number;
  /** It is staged. A generated column is not, before version 18. */
  published: boolean;
  mayBeOutOfLine: boolean;
}

/** What pgoutput says of a table, and wal2json does not. */
export interface PublishedTable {
  oid: number;
  /** `"schema":…,"table":…` as wal2json writes it, with a character for each byte. */
  heading: string;
  shape: number;
  logged: Shape;
  full: boolean;
  columns: LoggedColumn[];
  staged: LoggedColumn[];
}

const MEMBERS = "select prrelid from pg_publication_rel join pg_publication p on p.oid = prpubid where pubname = $1";

const inHex = (text: string): string => `encode(convert_to(${text}, getdatabaseencoding()), 'hex')`;
const headingOf = (schema: string, name: string): string =>
  inHex(`'"schema":' || to_json(${schema}) || ',"table":' || to_json(${name})`);
const bytesOf = (hex: string): string => Buffer.from(hex, "hex").toString("latin1");

/** The headings that these tables had, under the names that they were copied with. */
export async function readFormerHeadings(source: Connection, tables: FormerName[]): Promise<[string, number][]> {
  const rows = await source.rows<{ oid: number; heading: string }>(
    `select oid, ${headingOf("schema", "name")} as heading from json_to_recordset($1) former (oid oid, schema text, name text)`,
    [JSON.stringify(tables)],
  );
  return rows.map(({ oid, heading }) => [bytesOf(heading), oid]);
}

/** Stays the same until DDL touches a published table, or the list of them. It costs far less than reading them. */
export function readPublishedToken(source: Connection, publication: string): Promise<string> {
  return source.value<string>(
    `with member as (${MEMBERS})
     select concat(count(*), '/', sum(xmin::text::int8))
     from (select c.xmin from member join pg_class c on c.oid = prrelid
           union all select n.xmin from member join pg_class c on c.oid = prrelid join pg_namespace n on n.oid = relnamespace
           union all select a.xmin from member join pg_attribute a on attrelid = prrelid and attnum > 0
           union all select i.xmin from member join pg_index i on indrelid = prrelid) written`,
    [publication],
  );
}

/** The publication's tables, and every other one whose changes are in the log. */
export async function readPublished(
  source: Connection,
  publication: string,
): Promise<{ tables: PublishedTable[]; others: QualifiedName[] }> {
  type Row = QualifiedName &
    Pick<PublishedTable, "oid" | "heading" | "full"> & {
      columns: (Omit<LoggedColumn, "quoted"> & { quoted: string })[] | null;
    };
  const rows = await source.rows<Row>(
    `select c.oid, nspname as schema, relname as name, relreplident = 'f' as full,
            ${headingOf("nspname", "relname")} as heading,
            case when c.oid in (${MEMBERS}) then (
              select coalesce(json_agg(json_build_object(
                'name', attname, 'quoted', ${inHex("to_json(attname)::text")}, 'position', attnum,
                'typeOid', atttypid::int8, 'typmod', atttypmod, 'mayBeOutOfLine', attlen = -1,
                'published', attgenerated = '' or attgenerated = 's' and current_setting('server_version_num')::int >= 180000,
                'identifies', relreplident = 'f' or exists (
                  select from pg_index
                  where indrelid = c.oid and attnum = any (indkey[:indnkeyatts - 1]) and indimmediate
                    and case relreplident when 'd' then indisprimary when 'i' then indisreplident end)
              ) order by attnum), '[]')
              from pg_attribute where attrelid = c.oid and attnum > 0 and not attisdropped
            ) end as columns
     from pg_class c join pg_namespace n on n.oid = relnamespace
     where relkind in ('r', 'm') and relpersistence = 'p' and c.oid >= 16384
     order by c.oid`,
    [publication],
  );
  const tables = rows.flatMap(({ oid, heading, full, columns: found }) => {
    if (!found) return [];
    const columns = found.map((column) => ({ ...column, quoted: Buffer.from(column.quoted, "hex") }));
    const staged = columns.filter(({ published }) => published);
    return {
      oid,
      full,
      columns,
      staged,
      logged: { columns: staged },
      shape: shapeOf({ columns: staged }),
      heading: bytesOf(heading),
    };
  });
  return { tables, others: rows.filter(({ columns }) => !columns) };
}
