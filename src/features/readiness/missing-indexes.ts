import type { Connection } from "../../postgres/connect/connection.js";
import { hasCode, SQLSTATE } from "../../postgres/connect/sqlstate.js";
import type { Sides } from "../../postgres/connect/workers.js";
import { arrayLiteral } from "../../postgres/sql/identifiers.js";
import { loadParser, Sql } from "../../postgres/sql/syntax.js";
import { textIn } from "../../postgres/sql/renames.js";

/** An index that has been used on the source. Its table is on the target too, and lacks it. */
export interface MissingIndex {
  name: string;
  /** As a plan spells them. */
  table: string;
  columns: string[];
}

interface Index extends MissingIndex {
  oid: number;
  /** With its schema. */
  fullTable: string;
  used: boolean;
}

/** A table's indexes on the target, and the source's used ones that have no namesake there. */
interface OfTable {
  present: Index[];
  unmatched: Index[];
}

const FULL_TABLE = "format('%I.%I', schemaname, relname)";

const INDEXES = `
  select indexrelid as oid, quote_ident(indexrelname) as name, quote_ident(relname) as table, ${FULL_TABLE} as "fullTable",
         idx_scan > 0 as used,
         array(select quote_ident(attname) from pg_attribute where attrelid = relid and (attnum = any (indkey) or attnum in (
           select refobjsubid from pg_depend where (classid, objid, refobjid) = ('pg_class'::regclass, indexrelid, relid)))) as columns
  from pg_stat_user_indexes join pg_index using (indexrelid) where indisvalid`;

/** One of the same name or the same definition stands for it, since two versions may spell a definition differently. */
export async function readMissingIndexes({ source, target }: Sides): Promise<MissingIndex[]> {
  const [ours, theirs, tables] = await Promise.all([
    source.rows<Index>(INDEXES),
    target.rows<Index>(INDEXES),
    target.values<string>(`select ${FULL_TABLE} from pg_stat_user_tables`),
    loadParser(),
  ]);
  const byTable = new Map(tables.map((table): [string, OfTable] => [table, { present: [], unmatched: [] }]));
  for (const index of theirs) byTable.get(index.fullTable)?.present.push(index);
  for (const index of ours) {
    const table = byTable.get(textIn(target, index.fullTable));
    if (index.used && table?.present.every(({ name }) => name !== index.name)) table.unmatched.push(index);
  }
  const found = await Promise.all([...byTable.values()].map((table) => findMissing({ source, target }, table)));
  const missing = new Set(found.flat());
  return ours.filter((index) => missing.has(index));
}

async function findMissing({ source, target }: Sides, { present, unmatched }: OfTable): Promise<Index[]> {
  if (unmatched.length === 0) return [];
  const [ours, theirs] = await Promise.all([readDefinitions(source, unmatched), readDefinitions(target, present)]);
  if (!ours || !theirs) return [];
  return unmatched.filter((_, place) => theirs.every((definition) => definition !== ours[place]));
}

/** In the order given. Undefined if their table is locked: no statement on it can be compared then, either. */
function readDefinitions(connection: Connection, indexes: Index[]): Promise<string[] | undefined> {
  return connection
    .values<string>(
      `set local lock_timeout = '1s';
       select pg_get_indexdef(oid) from unnest(${arrayLiteral(indexes.map(({ oid }) => oid))}::oid[]) oid`,
    )
    .then((definitions) => definitions.map((sql) => Sql.of(sql).after("USING").text))
    .catch((error: unknown) => {
      if (hasCode(error, SQLSTATE.lockNotAvailable)) return undefined;
      throw error;
    });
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
