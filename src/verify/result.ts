import { Difference, repairCommand } from "../errors.js";
import { counted, listed } from "../plan/quantities.js";
import { rcdml, say, SOURCE, TARGET, type Text } from "../words.js";
import type { RowDifference } from "./differing-rows.js";

export interface TableComparison {
  name: string;
  sourceRows: number;
  targetRows: number;
  equal: boolean;
  /** The first few rows that differ. */
  differences: RowDifference[];
}

export interface RepairedTable {
  name: string;
  /** Rows that it lacked, rows that only it had, and rows with other values. With no key, such a row counts as both of the former. */
  added: number;
  removed: number;
  replaced: number;
  /** The first few. */
  differences: RowDifference[];
}

/** A generated column to which the target gives other values, from the same rows. */
export interface Recomputed {
  table: string;
  column: string;
  rows: number;
}

export interface Verification {
  equal: boolean;
  checksums: boolean;
  live: boolean;
  /** It was made on the way back, where the old source follows the target. */
  back?: true;
  tables: TableComparison[];
  /** Those of them that an earlier command had found equal, and that were not read again. */
  earlier: string[];
  /** These do not count as differences. */
  recomputed: Recomputed[];
  /** The tables that rules fill. */
  rules: TransformedComparison[];
  /** Unlogged tables, which have no position and so are compared only once the source is sealed. */
  skipped: string[];
  /** The first few that differ. */
  largeObjects: number[];
  /** Differing tables that the target itself has written since Go Live. */
  writtenSinceLive: string[];
  /** Why a table differs, and what to do, where `repair` cannot help. */
  cause?: Text | undefined;
}

export interface TransformedComparison {
  name: string;
  /** What its rules give when they are run afresh, and what it holds together with its duplicates. */
  ruleRows: number;
  targetRows: number;
  equal: boolean;
  differences: RowDifference[];
  /** What is wrong although the rows are there: the choice of winners, or a constraint. */
  problems: string[];
}

export const BROKEN = "is broken by";

function isOfConstraint(problem: string): boolean {
  return problem.includes(BROKEN);
}

/** How many tables are named, and for how many of them the rows are. */
const [MOST_TABLES, WITH_KEYS] = [20, 5];

export function describeDifferences({ tables, rules, largeObjects }: Verification): Text[] {
  const words = {
    missing: say`is missing from the ${TARGET}`,
    extra: say`is only on the ${TARGET}`,
    different: "differs",
  };
  const unequal = tables.filter(({ equal }) => !equal);
  return [
    ...unequal
      .slice(0, MOST_TABLES)
      .flatMap(({ name, sourceRows, targetRows, differences }, index) => [
        say`${name} differs: ${counted(sourceRows, "row")} on the ${SOURCE}, ${targetRows.toLocaleString("en-US")} on the ${TARGET}.`,
        ...differences
          .slice(0, index < WITH_KEYS ? undefined : 0)
          .map(({ key, problem }) => say`  ${key} ${words[problem]}`),
      ]),
    ...(unequal.length > MOST_TABLES
      ? [`And ${counted(unequal.length - MOST_TABLES, "more table")}. rcdml verify --json lists them all.`]
      : []),
    ...rules
      .filter(({ equal }) => !equal)
      .flatMap(({ name, ruleRows: transformRows, targetRows, differences, problems }) => [
        `${name} differs: its transforms give ${counted(transformRows, "row")}, and it has ${targetRows.toLocaleString("en-US")} with its duplicates.`,
        ...differences.map(({ key, problem }) => say`  ${key} ${words[problem]}`),
        ...problems.map((problem) => `  ${problem}`),
      ]),
    ...largeObjects.map((oid) => `Large object ${oid} differs.`),
  ];
}

/** After Go Live. Its words suit both directions. */
export function eitherSide(names: string[] = []): Text {
  return say`rcdml cannot tell which side is right, so look at those rows on both. If the live database is wrong, correct it by hand. If it is right, make the old one equal to it with: ${repairCommand(names)}`;
}

/** The error for a verification that found a difference. */
export function differenceOf(found: Verification): Difference {
  const names = [...new Set([...found.tables, ...found.rules].filter(({ equal }) => !equal).map(({ name }) => name))];
  const start = say`The ${TARGET} differs from the ${SOURCE} in ${listed([...names, ...(found.largeObjects.length > 0 ? ["large objects"] : [])])}.`;

  if (found.cause) return new Difference("rows-differ", start, found.cause);
  if (found.back)
    return new Difference(
      "rows-differ",
      start,
      found.live
        ? say`The migration was rolled back, so the ${SOURCE} is expected to differ from the sealed target once it has taken writes.`
        : eitherSide(names),
    );
  if (
    !found.live &&
    found.rules.some(({ differences, problems }) => differences.length === 0 && problems.some(isOfConstraint))
  )
    return new Difference(
      "transform",
      start,
      say`The ${SOURCE} is unharmed. Correct the transform or drop the constraint, then run: ${rcdml("bulk-copy", "--reload")}`,
    );
  if (!found.live)
    return new Difference(
      "rows-differ",
      start,
      say`The ${SOURCE} is unharmed. To copy only the rows that differ, run: ${repairCommand(names)}`,
    );
  return new Difference(
    "rows-differ",
    start,
    found.writtenSinceLive.length > 0
      ? say`The ${TARGET} has taken writes of its own since Go Live, in ${listed(found.writtenSinceLive)}, so it is expected to differ from the sealed source.`
      : say`The ${TARGET} is live. If it has taken writes of its own since Go Live, such as deletes, it is expected to differ from the sealed source.`,
  );
}
