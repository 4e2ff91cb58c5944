import * as z from "zod";
import { counted, listed } from "../plan/quantities.js";
import { paragraphs } from "./text.js";
import { clipped } from "./wrap.js";

/** A statement of the source's that the target cannot plan, or plans much worse. No text here holds one of its constants. */
const alarm = z.object({
  statement: z.string(),
  calls: z.number(),
  /** Its share of the time that the source has spent on all those that were tried. */
  share: z.number(),
  source: z.object({ cost: z.number(), plan: z.string() }),
  target: z.object({ cost: z.number(), plan: z.string() }).nullable(),
  error: z.string().nullable(),
  /** Only where the plans do not show it: the index that the statement probably uses, and that the target lacks. */
  index: z.string().optional(),
  /** Only if its names were not on its role's search path: the schemas that they were taken to be in. */
  guessedSchemas: z.array(z.string()).optional(),
});

export const queryComparison = z.object({
  compared: z.number(),
  /** Those that cannot be planned without their constants, their session or their role, or that met a lock. */
  skipped: z.number(),
  alarms: z.array(alarm),
  /** The skipped ones themselves, the heaviest first. A rehearsal only counts them. */
  unplanned: z.array(z.object({ statement: z.string(), error: z.string() })).optional(),
});

export type QueryComparison = z.output<typeof queryComparison>;
export type Alarm = z.output<typeof alarm>;

export function summarizeQueries({ compared, skipped, alarms }: QueryComparison): string {
  const others =
    skipped > 0
      ? ` Skipped ${skipped} that cannot be planned from the text alone or with their role's rights, or whose table was locked.`
      : "";
  if (compared === 0)
    return `No statement of the application's could be compared, so nothing is known of its plans on the target.${others}`;
  const outcome = `${alarms.length || "None"} ${alarms.length > 1 ? "fail or are" : "fails or is"}`;
  return `Compared ${compared} of the source's heaviest statements. ${outcome} much worse on the target.${others}`;
}

export function verdictOf({ source, target, error, index, calls, share, guessedSchemas }: Alarm): string {
  let outcome = target
    ? `Costs ${Math.round(target.cost / Math.max(1, source.cost)).toLocaleString("en-US")} times as much on the target.`
    : `Fails on the target: ${error}.`;
  if (index !== undefined) outcome = `With its constants it probably uses the index ${index}, which the target lacks.`;
  const guess = guessedSchemas ? ` Its search path is a guess: ${listed(guessedSchemas)}.` : "";
  return `${outcome} It had ${counted(calls, "call")}, and ${Math.round(100 * share)}% of the time.${guess}`;
}

export function describeQueries(found: QueryComparison): string {
  const indented = (text: string): string => text.replace(/^/gm, "    ");
  return paragraphs(
    ...found.alarms.map((each) =>
      [
        each.statement,
        `  ${verdictOf(each)}`,
        `  On the source:\n${indented(each.source.plan)}`,
        ...(each.target ? [`  On the target:\n${indented(each.target.plan)}`] : []),
      ].join("\n"),
    ),
    (found.unplanned ?? [])
      .slice(0, 5)
      .map(({ statement, error }) => `Skipped: ${clipped(statement.replace(/\s+/g, " "), 200)}\n  (${error})`)
      .join("\n"),
    summarizeQueries(found),
  );
}
