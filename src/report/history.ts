import { readFileSync } from "node:fs";
import { basename, dirname, join } from "node:path";
import * as z from "zod";
import { asError } from "../errors.js";
import { type Emit, type Part, PARTS } from "../events.js";
import { queryComparison } from "./queries.js";

export const HISTORY_FORMAT = 1;

const amounts = z.record(z.string(), z.number());
const common = {
  format: z.number(),
  /** The same in every line of one migration or rehearsal, however many commands it took. */
  run: z.string(),
  kind: z.enum(["run", "rehearsal", "rollback"]),
  name: z.string(),
  at: z.iso.datetime(),
};

const partLine = z.object({
  ...common,
  part: z.enum(PARTS),
  ok: z.boolean(),
  ms: z.number(),
  rows: z.number(),
  bytes: z.number(),
  /** Milliseconds, by the step's name. */
  steps: amounts,
  /** Milliseconds since the part began, the share of it that is done, bytes read a second, lag, and retained WAL. */
  samples: z.array(z.tuple([z.number(), z.number(), z.number(), z.number(), z.number()])),
  /** Backend-seconds, by the wait event. */
  waits: z.object({ source: amounts, target: amounts }),
});

const resultLine = z.object({
  ...common,
  pauseMs: z.number().nullable(),
  tables: z.array(
    z.object({ name: z.string(), bulk: z.number(), staged: z.number(), overlap: z.number(), rows: z.number() }),
  ),
  rules: z
    .array(
      z.object({ from: z.string(), to: z.string(), rowsIn: z.number(), rowsOut: z.number(), duplicates: z.number() }),
    )
    .default([]),
  queries: queryComparison.optional(),
});

export type PartLine = z.output<typeof partLine>;
export type ResultLine = z.output<typeof resultLine>;
export type Sample = PartLine["samples"][number];

/** One migration or rehearsal. */
export interface Run
  extends Pick<PartLine, "run" | "kind" | "name" | "at">, Pick<ResultLine, "pauseMs" | "tables" | "rules" | "queries"> {
  /** In order, failed and repeated ones too. */
  parts: PartLine[];
}

/** `rcdml.yaml` has `rcdml.history.jsonl`, whether or not the plan itself is there. */
export function historyFileOf(planFile: string): string {
  return join(dirname(planFile), `${basename(planFile).replace(/\.ya?ml$/i, "")}.history.jsonl`);
}

/** The oldest first. A line that cannot be read, such as a merge conflict's marker, costs only that line. */
export function readHistory(file: string, emit: Emit): Run[] {
  const runs = new Map<string, Run>();
  const unread: number[] = [];
  readLines(file, emit).forEach((text, index) => {
    if (text.trim() === "") return;
    const line = parseLine(text);
    if (!line) return void unread.push(index + 1);
    const { run, kind, name, at } = line;
    const found = runs.get(run) ?? { run, kind, name, at, parts: [], pauseMs: null, tables: [], rules: [] };
    runs.set(run, found);
    if ("part" in line) found.parts.push(line);
    else
      [found.pauseMs, found.tables, found.rules, found.queries] = [line.pauseMs, line.tables, line.rules, line.queries];
  });
  if (unread.length > 0) {
    const message = `${file}, line ${unread[0]}${unread.length > 1 ? ` and ${unread.length - 1} more` : ""}: damaged, or written by a newer rcdml, and passed over.`;
    emit({ type: "warning", code: "history", message });
  }
  return [...runs.values()].sort((a, b) => a.at.localeCompare(b.at));
}

function readLines(file: string, emit: Emit): string[] {
  try {
    return readFileSync(file, "utf8")
      .replace(/^\uFEFF/, "")
      .split("\n");
  } catch (error) {
    if ((error as NodeJS.ErrnoException).code !== "ENOENT")
      emit({ type: "warning", code: "history", message: `Cannot read the history: ${asError(error).message}.` });
    return [];
  }
}

function parseLine(text: string): PartLine | ResultLine | undefined {
  try {
    const line = z.union([partLine, resultLine]).parse(JSON.parse(text));
    return line.format <= HISTORY_FORMAT ? line : undefined;
  } catch {
    return undefined;
  }
}

/** Those that a report sets beside this one, the latest first. */
export function runsBefore(runs: Run[], { name, at }: Run): Run[] {
  return runs
    .filter((run) => run.name === name && run.at < at)
    .reverse()
    .slice(0, 5);
}

/** A rehearsal that got to its end. */
export function isWholeRehearsal({ kind, pauseMs }: Run): boolean {
  return kind === "rehearsal" && pauseMs !== null;
}

const WEEK = 7 * 86_400_000;

export function isRecentlyRehearsed(runs: Run[], now: Date): boolean {
  return runs.some((run) => isWholeRehearsal(run) && now.getTime() - Date.parse(run.at) <= WEEK);
}

/** How long a part took, with its failed attempts and its repeats. Undefined if it never finished. */
export function timeOf({ parts }: Run, part: Part): number | undefined {
  const attempts = parts.filter((line) => line.part === part);
  return attempts.some(({ ok }) => ok) ? attempts.reduce((sum, { ms }) => sum + ms, 0) : undefined;
}

/** Such as `rehearsal 2026-12-20 22:14`. */
export function runLabel({ kind, at }: Run): string {
  return `${kind} ${at.slice(0, 16).replace("T", " ")}`;
}
