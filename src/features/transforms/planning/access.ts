import { readSuspensions } from "../../../apply/suspensions.js";
import type { CatalogTable } from "../../../catalog/relations.js";
import type { Connection } from "../../../postgres/connect/connection.js";
import { readLeaves } from "../../../postgres/sql/pages.js";
import { soughtColumns } from "../sql.js";
import type { TransformedAccess, TransformedDefinition } from "../state.js";
import { Unfit } from "./unfit.js";

export type Feed = { number: number; name: string };

/** The ascending sequences that a table's columns are filled from, by the columns' numbers. */
export function readFeeds(target: Connection, { oid }: CatalogTable): Promise<Feed[]> {
  return target.rows<Feed>(
    `select number, seqrelid::regclass::text as name
     from (
       select refobjsubid, objid from pg_depend where classid = 'pg_class'::regclass and refobjid = $1 and deptype = 'i'
       union
       select adnum, refobjid from pg_attrdef d join pg_depend on classid = d.tableoid and objid = d.oid
       where adrelid = $1 and refclassid = 'pg_class'::regclass
     ) feeds (number, sequence)
     join pg_sequence on seqrelid = sequence and seqincrement > 0
     order by 1, 2`,
    [oid],
  );
}

/** How merges will find and write an output's rows. */
export async function planAccess(
  target: Connection,
  table: CatalogTable,
  definition: TransformedDefinition,
  feeds: Feed[],
): Promise<TransformedAccess> {
  const sought = soughtColumns(definition).map(({ name }) => name);
  // A plain `=` cannot use an index that has a collation or an operator class of its own.
  const unusual = await target.values<string>(
    `select relname::text from pg_index join pg_class on oid = indexrelid
     where indrelid = $1 and exists (
       select from unnest(indkey::int2[], indcollation::oid[], indclass::oid[]) k (number, collated, class)
       join pg_attribute on (attrelid, attnum) = (indrelid, number) join pg_opclass o on o.oid = class
       where collated <> attcollation or not opcdefault)`,
    [table.oid],
  );
  const key = table.indexes.find(
    ({ name, unique, notNull, deferrable, columns }) =>
      unique && notNull && !deferrable && !unusual.includes(name) && columns.every((column) => sought.includes(column)),
  );
  const [closed] = await target.values<string>(
    "select relnamespace::regnamespace::text from pg_class where oid = any ($1) and not has_schema_privilege(relnamespace, 'create')",
    [key ? [] : (await readLeaves(target, [table.oid])).map(({ oid }) => oid)],
  );
  if (closed !== undefined)
    throw new Unfit(
      `needs an index on ${table.label} to find its rows by, and may not make one`,
      `Give the table a primary key, or on the target: grant create on schema ${closed} to ${await target.value<string>("select quote_ident(current_user)")};`,
    );
  return {
    key: key?.columns ?? null,
    suspensions: (await readSuspensions(target)).get(table.oid) ?? [],
    sequences: feeds.map(({ name }) => name),
  };
}
