import type { Connection } from "../postgres/connect/connection.js";
import type { Finder, Table } from "../state/tables.js";
import type { CatalogTable, Index } from "./relations.js";

/** Each further column is another case of NULL to look up, and seldom narrows much. */
const MOST_COLUMNS = 3;

/** Chooses, for each source table, the index of the target's table by which its rows are found. */
export async function chooseFinders(
  target: Connection,
  catalog: CatalogTable[],
  pairs: { table: Table; found: CatalogTable }[],
): Promise<(Candidate | undefined)[]> {
  const indexesOf = indexReader(catalog);
  const candidates = pairs.map(({ table, found }) => indexesOf(found).flatMap((index) => usable(table, index) ?? []));
  const undecided = pairs.filter(({ table }, at) => table.key.length === 0 && (candidates[at]?.length ?? 0) > 1);
  const distinct = await countDistinct(
    target,
    undecided.map(({ found }) => found),
  );
  return pairs.map(({ found }, at) => {
    const worth = ({ unique, finder }: Candidate): number =>
      unique
        ? Number.MAX_VALUE
        : finder.reduce((all, { name }) => all * (distinct.get(`${found.oid} ${name}`) ?? 2), 1);
    return candidates[at]?.toSorted((a, b) => worth(b) - worth(a))[0];
  });
}

interface Candidate {
  finder: Finder;
  unique: boolean;
  /** No two rows of the table can have one value there, even for a moment and in replica mode. */
  strict: boolean;
}

function usable({ key, columns }: Table, index: Index & { ofEachPartition?: true }): Candidate | undefined {
  const known = key.length > 0 ? key : columns.filter(({ generated }) => !generated).map(({ name }) => name);
  const leading = [...index.columns, ""].findIndex((name) => !known.includes(name));
  const unique = index.unique && leading === index.columns.length;
  if (!index.usual || leading === 0 || (!unique && leading < key.length)) return undefined;
  const finder = index.columns
    .slice(0, key.length > 0 || unique ? leading : Math.min(leading, MOST_COLUMNS))
    .map((name, at) => ({ name, collation: index.collations[at] ?? null }));
  return { finder, unique: unique && index.notNull, strict: unique && !index.deferrable && !index.ofEachPartition };
}

/** A partitioned table also has each index that all of its partitions have by themselves. */
function indexReader(catalog: CatalogTable[]): (table: CatalogTable) => Index[] {
  const partitions = new Map<number, CatalogTable[]>();
  for (const table of catalog.filter(({ isPartition }) => isPartition))
    for (const parent of table.parents) {
      if (!partitions.has(parent)) partitions.set(parent, []);
      partitions.get(parent)?.push(table);
    }
  const form = ({ columns, collations, usual }: Index): string => JSON.stringify([columns, collations, usual]);
  const indexesOf = (table: CatalogTable): Index[] => {
    const [first = [], ...others] = (partitions.get(table.oid) ?? []).map(indexesOf);
    const shared = first.filter((index) => others.every((theirs) => theirs.some((each) => form(each) === form(index))));
    return [...table.indexes, ...shared.map((index) => ({ ...index, ofEachPartition: true }))];
  };
  return indexesOf;
}

/** By a table's oid and a column's name. */
async function countDistinct(target: Connection, tables: CatalogTable[]): Promise<Map<string, number>> {
  if (tables.length === 0) return new Map();
  const rows = await target.rows<{ column: string; count: number }>(
    `select c.oid || ' ' || attname as column, greatest(1, n_distinct, -n_distinct * reltuples)::float8 as count
     from pg_class c join pg_namespace n on n.oid = relnamespace join pg_stats on (schemaname, tablename) = (nspname, relname)
     where c.oid = any ($1)`,
    [tables.map(({ oid }) => oid)],
  );
  return new Map(rows.map(({ column, count }) => [column, count]));
}
