import type { Code } from "../codes.js";
import { Refusal } from "../errors.js";
import type { Event } from "../events.js";
import { counted } from "../plan/quantities.js";
import { indented, joined, say, type Text, unchanged } from "../words.js";

export interface Finding {
  /** A blocker would stop the migration, now or hours later. A warning would not. */
  level: "blocker" | "warning";
  code: Code;
  problem: Text;
  fix: Text;
}

export function blocker(code: Code, problem: Text, fix: Text): Finding {
  return { level: "blocker", code, problem, fix };
}

export function warning(code: Code, problem: Text, fix: Text): Finding {
  return { level: "warning", code, problem, fix };
}

/** The findings that apply, out of a list with `false` in place of the others. */
export function those(...findings: (Finding | false | undefined)[]): Finding[] {
  return findings.filter((finding) => !!finding);
}

export function asWarnings(findings: Finding[]): Finding[] {
  return findings.map((finding) => ({ ...finding, level: "warning" }));
}

/** For the log. */
export function asEvent({ code, problem, fix }: Finding): Event {
  return { type: "warning", code, message: say`${problem} ${fix}` };
}

export function blockersOf(findings: Finding[]): Finding[] {
  return findings.filter(({ level }) => level === "blocker");
}

export function requireNoBlockers(findings: Finding[]): void {
  const blockers = blockersOf(findings);
  if (blockers.length === 0) return;
  const lines = blockers.map(({ problem, fix }) => say`- ${problem}\n  Fix: ${indented(fix, "       ")}`);
  const advice = joined([...lines, unchanged("Fix that, then run the same command again.")]);
  throw new Refusal("blockers", `${counted(blockers.length, "blocker")}:`, advice);
}
