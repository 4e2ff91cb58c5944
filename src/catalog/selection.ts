import type { TableFilter } from "../plan/plan.js";
import { globOf, qualified } from "../postgres/sql/identifiers.js";
import type { Relation } from "../state/tables.js";
import type { CatalogTable } from "./relations.js";

export type Choosable = Relation & Pick<CatalogTable, "kind" | "isPartition" | "parents">;

export interface Chosen<Table = CatalogTable> {
  /** The tables whose rows move. */
  tables: Table[];
  /** Partitioned tables and inheritance parents above them, through which they can be written. */
  ancestors: Table[];
  /** What stays behind. */
  excluded: Table[];
}

/** `*` and `?` are wildcards. A pattern with no dot matches that name in any schema. */
export function matches(pattern: string, table: Pick<CatalogTable, "schema" | "name" | "label">): boolean {
  const glob = globOf(pattern);
  return (
    glob.test(table.label) ||
    glob.test(`${table.schema}.${table.name}`) ||
    (!pattern.includes(".") && glob.test(table.name))
  );
}

/** A pattern that matches a partitioned table matches its partitions too. */
export function choose<Table extends Choosable>(
  all: Table[],
  { include, exclude, within }: TableFilter,
): Chosen<Table> {
  const byOid = new Map(all.map((table) => [table.oid, table]));
  const parentsOf = (table: Table): Table[] => table.parents.flatMap((oid) => byOid.get(oid) ?? []);
  const ancestorsOf = (table: Table): Table[] => parentsOf(table).flatMap((parent) => [parent, ...ancestorsOf(parent)]);
  const matched = (patterns: string[], table: Table): boolean =>
    patterns.some((pattern) =>
      [table, ...(table.isPartition ? ancestorsOf(table) : [])].some((each) => matches(pattern, each)),
    );

  const wanted = all.filter(
    (table) =>
      (include.length === 0 || matched(include, table)) &&
      !matched(exclude, table) &&
      (within?.includes(table.schema) ?? true),
  );
  const tables = wanted.filter(({ kind }) => kind === "plain");
  const kept = new Set([...wanted, ...wanted.filter(({ isPartition }) => isPartition).flatMap(ancestorsOf)]);
  const above = new Set(tables.flatMap(ancestorsOf));
  tables.forEach((table) => above.delete(table));
  return { tables, ancestors: [...above], excluded: all.filter((table) => !kept.has(table)) };
}

/** Takes `public.orders`, with or without SQL's quotes, or `orders`, which more than one schema may have. */
export function tablesNamed<Table extends Omit<Relation, "oid">>(tables: Table[], given: string): Table[] {
  const spellings: ((table: Table) => string)[] = [
    ({ label }) => label,
    qualified,
    ({ schema, name }) => `${schema}.${name}`,
    ({ name }) => name,
  ];
  return (
    spellings.map((spell) => tables.filter((table) => spell(table) === given)).find((some) => some.length > 0) ?? []
  );
}

/** The name of a partitioned table stands for those of its partitions that move. */
export function byPartition({ tables, ancestors }: Chosen, names: string[]): string[] {
  const all = [...tables, ...ancestors];
  const expand = (table: CatalogTable): string[] =>
    table.kind === "partitioned"
      ? all.filter(({ parents }) => parents.includes(table.oid)).flatMap(expand)
      : [table.label];
  return names.flatMap((given) => {
    const [found, more] = tablesNamed(all, given);
    return found?.kind === "partitioned" && !more ? expand(found) : given;
  });
}
