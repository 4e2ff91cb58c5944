import { type CatalogTable, readCatalogTables } from "../../../catalog/relations.js";
import { tablesNamed } from "../../../catalog/selection.js";
import type { SourceTables } from "../../../catalog/source.js";
import type { Transform } from "../../../plan/plan.js";
import { listed } from "../../../plan/quantities.js";
import { hasCode, ServerError, SQLSTATE } from "../../../postgres/connect/sqlstate.js";
import type { Sides } from "../../../postgres/connect/workers.js";
import { qualified } from "../../../postgres/sql/identifiers.js";
import { blocker, type Finding, warning } from "../../../report/finding.js";
import { oidsOf, type Table } from "../../../state/tables.js";
import { readUncheckedConstraints } from "../../../verify/unchecked-constraints.js";
import { parseQuery } from "./query.js";
import { type RawCopyColumn, rawCopyColumns, ownColumns } from "./raw-copies.js";
import { type SessionDefaults, settingsOf } from "./session-defaults.js";
import { type ParsedTransform, type PlannedTable, planTransformed } from "./table.js";
import { Unfit } from "./unfit.js";

export interface TransformPlan {
  outputs: PlannedTable[];
  /** The source tables that need a raw copy, because no table of their name on the target is there to take their rows. */
  rawCopies: Map<number, RawCopyColumn[]>;
  findings: Finding[];
}

/** A table, and its partitions at every level. */
function familyOf(table: CatalogTable, all: CatalogTable[]): CatalogTable[] {
  const children = table.kind === "partitioned" ? all.filter(({ parents }) => parents.includes(table.oid)) : [];
  return [table, ...children.flatMap((child) => familyOf(child, all))];
}

function theOne(tables: CatalogTable[], given: string, missing: Unfit): CatalogTable {
  const [found, ...more] = tablesNamed(tables, given);
  if (!found) throw missing;
  if (more.length === 0) return found;
  throw new Unfit(
    `names ${given}, which could be ${listed([found, ...more].map(({ label }) => label))}`,
    "Give the schema too.",
  );
}

/**
 * Works out what the plan's transforms mean for these tables, and what is wrong with them. It needs an open transaction on
 * the target, and leaves nothing in it. While the schema is `incomplete`, a name that the target lacks is no blocker.
 */
export async function planTransforms(
  sides: Sides,
  transforms: Transform[],
  { chosen, tables }: SourceTables,
  { defaults, incomplete = false }: { defaults: SessionDefaults; incomplete?: boolean },
): Promise<TransformPlan> {
  const plan: TransformPlan = { outputs: [], rawCopies: new Map(), findings: [] };
  const attempt = async (transform: Transform, work: () => Promise<void>): Promise<void> =>
    work().catch((error: unknown) => void plan.findings.push(findingOf(transform, transforms, error, incomplete)));
  const sources = [...chosen.tables, ...chosen.ancestors.filter(({ kind }) => kind === "partitioned")];
  const targets = (await readCatalogTables(sides.target)).filter(({ kind }) => kind !== "foreign");
  const filled = transforms.flatMap(({ to }) => tablesNamed(targets, to));
  const taken = new Set(filled.flatMap((table) => familyOf(table, targets)).map(qualified));
  const free = new Map(
    targets.filter((table) => !taken.has(qualified(table))).map((table) => [qualified(table), table]),
  );
  const settings = await settingsOf(sides.target, defaults);
  const warn = (transform: Transform, problem: string, fix: string): void =>
    void plan.findings.push(warning("transform", `${nameOf(transform, transforms)} ${problem}.`, fix));
  const read = new Set<number>();
  const rules = new Map<CatalogTable, ParsedTransform[]>();

  for (const transform of transforms) {
    await attempt(transform, async () => {
      const from = theOne(
        sources,
        transform.from,
        new Unfit("reads a table that is not being moved", "Correct from, or the plan's tables."),
      );
      const inputs = familyOf(from, sources)
        .filter(({ kind }) => kind !== "partitioned")
        .map(({ oid }) => tables.find((table) => table.oid === oid) as Table);
      let reads: RawCopyColumn[] | undefined;
      for (const input of inputs) {
        const own = free.get(qualified(input));
        const columns = own ? await ownColumns(sides.target, own) : await rawCopyColumns(sides, input);
        if (!own) plan.rawCopies.set(input.oid, columns);
        read.add(input.oid);
        reads ??= from.columns.flatMap(({ name }) => columns.filter((column) => column.name === name));
      }
      if (inputs.some(({ logged }) => !logged))
        throw new Unfit(
          "reads an unlogged table, whose changes the log does not carry",
          `On the source: alter table ${from.label} set logged;`,
        );
      const to = theOne(
        targets,
        transform.to,
        new Unfit("fills a table that the target lacks", "Create it on the target, or in the schema file."),
      );
      if (filled.some((other) => other !== to && familyOf(other, targets).includes(to)))
        throw new Unfit(
          "fills a partition of a table that another transform fills",
          "Have both fill the partitioned table.",
        );
      const query = await parseQuery(sides.target, transform.select, reads ?? [], settings);
      const lacking = [...new Set(reads?.flatMap(({ lacks }) => lacks ?? []))];
      if (lacking.length > 0 && !incomplete)
        warn(
          transform,
          `will compare text by the target's default collation, and not by ${listed(lacking)}`,
          "If that matters, create it on the target.",
        );
      if (transform.dedupe && transform.dedupe.keep === undefined)
        warn(
          transform,
          "has no dedupe.keep, so the rows' values decide which one wins",
          "If that matters, give an order such as id desc.",
        );
      rules.set(to, [...(rules.get(to) ?? []), { transform, from, query, reads: reads ?? [], inputs: oidsOf(inputs) }]);
    });
  }
  for (const [to, its] of rules) {
    const { transform } = its.at(-1) as ParsedTransform;
    await attempt(transform, async () => {
      const family = new Set(familyOf(to, targets).map(qualified));
      const rival = tables.find((table) => family.has(qualified(table)) && !read.has(table.oid));
      if (rival)
        throw new Unfit(
          `fills ${to.label}, and so would the source's ${rival.label}`,
          `Add a transform from ${rival.label} to it, or leave that table out with tables.exclude.`,
        );
      plan.outputs.push(await planTransformed(sides.target, to, its, settings));
      const unchecked = (await readUncheckedConstraints(sides.target, [to.oid])).map(({ name }) => name);
      if (unchecked.length > 0)
        warn(
          transform,
          `could break ${listed(unchecked)}. Only verify checks that, so a row written after it goes unchecked`,
          "If the transform can break it, add it after Go Live.",
        );
    });
  }
  return plan;
}

function nameOf(transform: Transform, all: Transform[]): string {
  return `Transform ${all.indexOf(transform) + 1} (${transform.from} to ${transform.to})`;
}

function findingOf(transform: Transform, all: Transform[], error: unknown, incomplete: boolean): Finding {
  const name = nameOf(transform, all);
  if (error instanceof Unfit) return blocker("transform", `${name} ${error.message}.`, error.fix);
  if (!(error instanceof ServerError)) throw error;
  const unknown = hasCode(error, SQLSTATE.undefinedFunction, SQLSTATE.undefinedObject, SQLSTATE.unknownSchema);
  if (incomplete && unknown)
    return warning(
      "untried",
      `${name} cannot be tried yet: ${error.message}.`,
      "It is tried once the schema is made, before any row is copied.",
    );
  return blocker(
    "transform",
    `${name} does not work: ${error.message}.`,
    hasCode(error, SQLSTATE.undefinedTable)
      ? "A transform reads its table as rows, and no other."
      : "Correct it in the plan.",
  );
}
