import { isSkipped, skipsOf } from "../copy/definitions/skipping.js";
import type { Connection } from "../postgres/connect/connection.js";
import type { Sides } from "../postgres/connect/workers.js";
import { spelledAs } from "../postgres/sql/identifiers.js";
import { type Baseline, readBaseline, type Selection } from "../state/record.js";
import { type CatalogDefinition, checksum, groupedBy, readDefinitions } from "./objects.js";
import { type Renaming, schemaIn, textIn } from "../postgres/sql/renames.js";

/** The rollback gives the target's tables the replica identities that it needs. */
const OURS = ["relreplident", "indisreplident"];

const TABLES = "select oid::regclass::text from pg_class where relkind in ('r', 'p')";

export interface Divergence {
  /** Parts that the source has, and that the target has lost or has in another form. */
  broken: CatalogDefinition[];
  /** Parts that only the target has, of objects that the source has too. */
  extra: CatalogDefinition[];
  /** The names of what the target has besides, or has with other grants or options. */
  added: string[];
}

export function describeDefinition({ object, part }: Pick<CatalogDefinition, "object" | "part">): string {
  return part ? `the ${part} of ${object}` : object;
}

/** The source's definitions, with the names that the target has for them. */
export function definitionsIn(target: Renaming, definitions: CatalogDefinition[]): CatalogDefinition[] {
  if (target.renames.length === 0) return definitions;
  return definitions.map(({ object, names, ...rest }) => ({
    ...rest,
    object: textIn(target, object),
    names: { ...names, schema: schemaIn(target, names.schema) },
  }));
}

export function readTargetCatalog(target: Connection): Promise<CatalogDefinition[]> {
  return readDefinitions(target, { ignored: OURS });
}

export async function readTargetDefinitions(target: Connection): Promise<Baseline> {
  return baselineOf(await readTargetCatalog(target));
}

export function baselineOf(definitions: CatalogDefinition[]): Baseline {
  const byObject = groupedBy(definitions, ({ object }) => object);
  const sums = (same: CatalogDefinition[]): [string, string] => [
    checksum(same.map(({ core }) => core)),
    checksum(same.map(({ trim }) => trim)),
  ];
  return Object.fromEntries(
    [...byObject].map(([object, parts]) => [
      object,
      Object.fromEntries([...groupedBy(parts, ({ part }) => part)].map(([part, same]) => [part, sums(same)])),
    ]),
  );
}

/**
 * Two servers keep one definition under other ids and, across versions, in other forms. So the target must have each of
 * the source's by name, with the same plain facts, and have it as the copy made it; and the source's are known not to have changed since, but for the
 * objects that have `drifted`. A target that was `adopted` for a rollback may lack objects, and have parts, as it did then.
 */
export async function findDivergence(
  { source, target }: Sides,
  definitions: CatalogDefinition[],
  selection: Selection,
  changed: string[] = [],
  { found, adopted = false }: { found?: CatalogDefinition[]; adopted?: boolean } = {},
): Promise<Divergence> {
  found ??= await readTargetCatalog(target);
  const now = baselineOf(found);
  const spell = spelledAs(Object.keys(now));
  const named = (label: string): string => textIn(target, label);
  // A pattern that matches a table skips none of it.
  const tables = new Set(skipsOf(selection).length > 0 ? (await source.values<string>(TABLES)).map(named) : []);
  const isCopied = ({ object, part, names }: CatalogDefinition): boolean => {
    const ways = [
      !tables.has(object) && { ...names, part: "" },
      names.part && (/^(index|statistics) /.test(part) ? { ...names, object: names.part, part: "" } : names),
    ];
    return !ways.some((way) => way && isSkipped(skipsOf(selection), way));
  };
  const wanted = definitionsIn(target, definitions)
    .filter(isCopied)
    .map((each) => ({ ...each, object: spell(each.object) }));
  const drifted = changed.map(named).map(spell);
  const facts = ({ object, part, portable }: CatalogDefinition): string => JSON.stringify([object, part, portable]);
  const shared = new Set(found.map(facts));
  const made = (await readBaseline(target)) ?? now;
  const broken = wanted.filter((definition) => {
    const { object, part, core, implied } = definition;
    const [before, present] = [made[object]?.[part], now[object]?.[part]];
    if (!before && (drifted.includes(object) || (adopted && !made[object]))) return false;
    if (!present) return core !== "" && !implied && (part === "" || now[object] !== undefined);
    const comparable = !implied && !drifted.includes(object) && source.encoding === target.encoding;
    return (
      core !== "" &&
      ((before !== undefined && before[0] !== present[0]) || (comparable && !shared.has(facts(definition))))
    );
  });
  const theirs = baselineOf(wanted);
  const besides = found
    .filter(isCopied)
    .filter(
      ({ object, part, core, implied }) =>
        core !== "" && !implied && theirs[object] && !theirs[object][part] && !(adopted && made[object]?.[part]),
    );
  // An enum's label cannot be dropped, so its type has to be made again.
  const extra = besides.filter(({ part }) => !part.startsWith("label "));
  broken.push(...besides.filter((each) => !extra.includes(each)));
  const told = new Set(broken.map(({ object }) => object));
  const added = Object.keys({ ...made, ...now })
    // What else a target with other tenants gains or loses is their business.
    .filter((object) => !told.has(object) && (!selection.amongOthers || theirs[object]))
    .flatMap((object) =>
      Object.keys(made[object] && now[object] ? { ...made[object], ...now[object] } : { "": 0 })
        .filter((part) => String(made[object]?.[part]) !== String(now[object]?.[part]))
        .map((part) => describeDefinition({ object, part })),
    );
  return { broken, extra, added };
}
