import { closest, distance } from "fastest-levenshtein";
import { matches } from "../catalog/selection.js";
import type { SourceTables } from "../catalog/source.js";
import type { TableFilter } from "../plan/plan.js";
import { listed } from "../plan/quantities.js";
import type { Connected } from "../postgres/connect/workers.js";
import { isUserSchema } from "../postgres/sql/identifiers.js";
import { blocker, type Finding, those, warning } from "../report/finding.js";
import { oidsOf, type Relation } from "../state/tables.js";
import { say, SOURCE, TARGET } from "../words.js";

const RELATIONS = `
  select c.oid, nspname as schema, relname as name, format('%I.%I', nspname, relname) as label,
         case when relkind = 'S' then 'sequence' when relkind in ('v', 'm') then 'view' else 'table' end as kind
  from pg_class c join pg_namespace n on n.oid = relnamespace
  where relkind in ('r', 'p', 'f', 'S', 'v', 'm') and ${isUserSchema("nspname")}`;

type Named = Relation & { kind: "table" | "sequence" | "view" };

/**
 * What the plan's `tables` names and the source lacks, as do the `neighbours` that move with it. Once the migration has `begun`,
 * the filter cannot change, and a deploy may have dropped the table.
 */
export async function checkPatterns(
  { source, servers }: Pick<Connected, "source" | "servers">,
  filter: TableFilter,
  { begun, neighbours = [] }: { begun: boolean; neighbours?: string[] | undefined },
): Promise<Finding[]> {
  if (filter.include.length + filter.exclude.length === 0) return [];
  let relations = await source.rows<Named>(RELATIONS);
  for (const database of neighbours) {
    if (findIdle(filter, relations, begun).length === 0) break;
    relations = relations.concat(
      await servers.source.neighbour(database).once("databases", (other) => other.rows<Named>(RELATIONS)),
    );
  }
  return findIdle(filter, relations, begun);
}

function findIdle({ include, exclude }: TableFilter, relations: Named[], begun: boolean): Finding[] {
  const tables = relations.filter(({ kind }) => kind === "table");
  const findsNone = (pattern: string, among: Relation[]): boolean => !among.some((each) => matches(pattern, each));
  const idle = (level: typeof warning, pattern: string, key: string): Finding =>
    level("filter", `The pattern ${pattern} matches no table, in tables.${key}.`, spellingOf(pattern, tables));
  const excludable = relations.filter(({ kind }) => kind !== "view");
  return [
    ...include
      .filter((pattern) => findsNone(pattern, tables))
      .map((pattern) => {
        const misspelt = !begun && !/[*?]/.test(pattern) && findsNone(pattern, relations);
        return idle(misspelt ? blocker : warning, pattern, "include");
      }),
    ...exclude.filter((pattern) => findsNone(pattern, excludable)).map((pattern) => idle(warning, pattern, "exclude")),
  ];
}

function spellingOf(pattern: string, tables: Relation[]): string {
  const typed = pattern.toLowerCase();
  const names = tables.map(({ schema, name }) => (pattern.includes(".") ? `${schema}.${name}` : name));
  const lowered = names.map((name) => name.toLowerCase());
  const nearest = closest(typed, lowered) as string | undefined;
  const isNear = nearest !== undefined && distance(nearest, typed) <= Math.ceil(typed.length / 3);
  return `Correct it, or remove it: names are case-sensitive, and an excluded schema's tables cannot move.${
    isNear ? ` Did you mean ${names[lowered.indexOf(nearest)]}?` : ""
  }`;
}

/** What the plan's `tables` does to the definitions of those that move. */
export function checkFilter(
  { chosen, dependents }: SourceTables,
  cloned: boolean,
  { hasNeighbours = false } = {},
): Finding[] {
  const excluded = new Set(oidsOf(chosen.excluded));
  const kept = new Map(
    [...chosen.tables, ...chosen.ancestors]
      .filter(({ oid }) => !excluded.has(oid))
      .map(({ oid, label }) => [oid, label]),
  );
  const broken = new Map(
    dependents.flatMap(({ tableOid, description }) =>
      tableOid !== null && kept.has(tableOid) ? [[tableOid, description] as const] : [],
    ),
  );
  const lost = dependents.filter(({ standalone }) => standalone).map(({ description }) => description);
  return those(
    chosen.tables.length === 0 &&
      (chosen.excluded.length > 0
        ? blocker(
            "filter",
            "The plan's table filter leaves no table to move.",
            `Correct tables.include and tables.exclude${hasNeighbours ? ", or list this database in databases.exclude" : ""}.`,
          )
        : warning("filter", say`The ${SOURCE} has no tables.`, "Check the database's name.")),
    ...[...broken].map(([oid, description]) =>
      (cloned ? blocker : warning)(
        "filter",
        `${kept.get(oid)} refers to an excluded table, by its ${description}.`,
        `Drop that on the source, include what it refers to, exclude ${kept.get(oid)} too, or use a schema file.`,
      ),
    ),
    cloned &&
      lost.length > 0 &&
      warning(
        "definition-left",
        `These depend on an excluded table, and stay behind with it: ${listed(lost, 10)}.`,
        say`Create them on the ${TARGET} by hand, if they are needed.`,
      ),
  );
}
