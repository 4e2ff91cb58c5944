import type { Transform } from "../../plan/plan.js";
import { listed } from "../../plan/quantities.js";
import type { Sides } from "../../postgres/crew.js";
import { qualified } from "../../postgres/identifiers.js";
import type { Server } from "../../postgres/server.js";
import { hasCode, ServerError, SQLSTATE } from "../../postgres/sqlstate.js";
import type { Table } from "../../state/tables.js";
import { blocker, type Finding, warning } from "../preflight/finding.js";
import { type CatalogTable, readCatalogTables } from "../relations.js";
import { tablesNamed } from "../selection.js";
import type { SourceTables } from "../source.js";
import { type MirrorColumn, mirrorColumns } from "./mirrors.js";
import { type ParsedRule, type PlannedOutput, planOutput } from "./output.js";
import { parseQuery } from "./query.js";
import { Unfit } from "./unfit.js";

export interface RulePlan {
  outputs: PlannedOutput[];
  /** The source tables that need a mirror, because no table of their name on the target is there to take their rows. */
  mirrors: Map<number, MirrorColumn[]>;
  findings: Finding[];
}

/** The target's settings as its own users have them. */
export interface Habits {
  searchPath: string;
  timeZone: string;
}

export function readHabits(target: Server): Promise<Habits> {
  const sql = `select current_setting('search_path') as "searchPath", current_setting('TimeZone') as "timeZone"`;
  return target.withConnection("rules", (connection) => connection.row<Habits>(sql), { nativeFormats: true });
}

/** The tables that hold the rows of one: itself, or its partitions. */
function leavesOf(table: CatalogTable, all: CatalogTable[]): CatalogTable[] {
  if (table.kind !== "partitioned") return [table];
  return all.filter(({ parents }) => parents.includes(table.oid)).flatMap((child) => leavesOf(child, all));
}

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
export async function planRules(
  sides: Sides,
  transforms: Transform[],
  { chosen, tables }: SourceTables,
  { habits, incomplete = false }: { habits: Habits; incomplete?: boolean },
): Promise<RulePlan> {
  const plan: RulePlan = { outputs: [], mirrors: new Map(), findings: [] };
  const attempt = async (transform: Transform, work: () => Promise<void>): Promise<void> =>
    work().catch((error: unknown) => void plan.findings.push(findingOf(transform, transforms, error, incomplete)));
  const sources = [...chosen.tables, ...chosen.ancestors.filter(({ kind }) => kind === "partitioned")];
  const targets = (await readCatalogTables(sides.target)).filter(({ kind }) => kind !== "foreign");
  const filled = transforms.flatMap(({ to }) => tablesNamed(targets, to));
  const taken = new Set(filled.flatMap((table) => familyOf(table, targets)).map(qualified));
  const free = new Set(targets.map(qualified).filter((name) => !taken.has(name)));
  const read = new Set<number>();
  const rules = new Map<CatalogTable, ParsedRule[]>();

  for (const transform of transforms) {
    await attempt(transform, async () => {
      const from = theOne(
        sources,
        transform.from,
        new Unfit("reads a table that is not being moved", "Correct from, or the plan's tables."),
      );
      const inputs = leavesOf(from, sources).map(({ oid }) => tables.find((table) => table.oid === oid) as Table);
      let reads: MirrorColumn[] | undefined;
      for (const input of inputs) {
        const columns = await mirrorColumns(sides, input);
        const mirrored = !free.has(qualified(input));
        if (mirrored) plan.mirrors.set(input.oid, columns);
        read.add(input.oid);
        reads ??= from.columns
          .flatMap(({ name }) => columns.filter((column) => column.name === name))
          .map((column) => (mirrored ? column : { ...column, expression: undefined }));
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
          "fills a partition of a table that another rule fills",
          "Have both fill the partitioned table.",
        );
      const query = await parseQuery(sides.target, transform.select, reads ?? [], habits.searchPath);
      if (query.zoned && !/^(Etc\/)?(UTC|GMT|UCT|Universal|Zulu)$/i.test(habits.timeZone))
        plan.findings.push(
          warning(
            `${nameOf(transform, transforms)} depends on the time zone. Rules run in UTC, and the target's sessions in ${habits.timeZone}.`,
            "If local time is meant, say so with AT TIME ZONE.",
          ),
        );
      rules.set(to, [
        ...(rules.get(to) ?? []),
        { transform, from, query, reads: reads ?? [], inputs: inputs.map(({ oid }) => oid) },
      ]);
    });
  }
  for (const [to, its] of rules) {
    await attempt((its.at(-1) as ParsedRule).transform, async () => {
      const family = new Set(familyOf(to, targets).map(qualified));
      const rival = tables.find((table) => family.has(qualified(table)) && !read.has(table.oid));
      if (rival)
        throw new Unfit(
          `fills ${to.label}, and so would the source's ${rival.label}`,
          `Add a rule from ${rival.label} to it, or leave that table out with tables.exclude.`,
        );
      plan.outputs.push(await planOutput(sides.target, to, its, habits.searchPath));
    });
  }
  return plan;
}

function nameOf(transform: Transform, all: Transform[]): string {
  return `Rule ${all.indexOf(transform) + 1} (${transform.from} to ${transform.to})`;
}

function findingOf(transform: Transform, all: Transform[], error: unknown, incomplete: boolean): Finding {
  const name = nameOf(transform, all);
  if (error instanceof Unfit) return blocker(`${name} ${error.message}.`, error.fix);
  if (!(error instanceof ServerError)) throw error;
  const unknown = hasCode(error, SQLSTATE.undefinedFunction, SQLSTATE.undefinedObject, SQLSTATE.unknownSchema);
  if (incomplete && unknown)
    return warning(
      `${name} cannot be tried yet: ${error.message}.`,
      "It is tried once the schema is made, before any row is copied.",
    );
  return blocker(
    `${name} does not work: ${error.message}.`,
    hasCode(error, SQLSTATE.undefinedTable)
      ? "A rule reads its table as rows, and no other."
      : "Correct it in the plan.",
  );
}
