import type { Sides } from "../../postgres/crew.js";

/** An index that has been used on the source. Its table is on the target too, and lacks it. */
export interface MissingIndex {
  name: string;
  /** As a plan spells them. */
  table: string;
  columns: string[];
}

interface Index extends MissingIndex {
  schema: string;
  definition: string;
  used: boolean;
}

const INDEXES = `
  select quote_ident(indexrelname) as name, schemaname as schema, quote_ident(relname) as table, idx_scan > 0 as used,
         substring(pg_get_indexdef(indexrelid) from ' USING .*') as definition,
         array(select quote_ident(attname) from pg_attribute where attrelid = relid and (attnum = any (indkey) or attnum in (
           select refobjsubid from pg_depend where (classid, objid, refobjid) = ('pg_class'::regclass, indexrelid, relid)))) as columns
  from pg_stat_user_indexes join pg_index using (indexrelid) where indisvalid`;

/** One of the same name or the same definition stands for it, since two versions may spell a definition differently. */
export async function readMissingIndexes({ source, target }: Sides): Promise<MissingIndex[]> {
  const [ours, theirs, tables] = await Promise.all([
    source.rows<Index>(INDEXES),
    target.rows<Index>(INDEXES),
    target.values<string>("select schemaname || '.' || quote_ident(relname) from pg_stat_user_tables"),
  ]);
  const keysOf = ({ schema, table, name, definition }: Index): string[] =>
    [name, definition].map((key) => `${schema}.${table} ${key}`);
  const present = new Set([...tables, ...theirs.flatMap(keysOf)]);
  return ours.filter(
    (index) =>
      index.used && present.has(`${index.schema}.${index.table}`) && !keysOf(index).some((key) => present.has(key)),
  );
}

/**
 * Without its constants, a statement cannot use a partial index, one on an expression, or one for a LIKE or a narrow range. So
 * both plans read the whole table, and only the column that they filter or sort by tells that an index is missed.
 */
export function missedBy(plan: string, indexes: MissingIndex[]): MissingIndex | undefined {
  const conditions = plan.match(/^ *(Filter|Sort Key): .*/gm)?.join("\n") ?? "";
  const words = new Set(conditions.match(/(?:"[^"]*")+|[\w$]+/g));
  return indexes.find(
    ({ table, columns }) => plan.includes(`Seq Scan on ${table} `) && columns.some((column) => words.has(column)),
  );
}
