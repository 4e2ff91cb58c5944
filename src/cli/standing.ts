import { CUT_OVER } from "../errors.js";
import type { LeftBehind, Summary } from "../migration/summary.js";
import { counted, formatDuration, listed, timeOfDay } from "../plan/quantities.js";
import { describeProcess } from "../postgres/connect/process-name.js";
import { busyAmong } from "../state/processes.js";
import { hasFinished } from "../state/record.js";
import { render } from "../words.js";
import { summarizeAll } from "../workflows/databases.js";
import { Terminal } from "./terminal.js";

export function whoTakesWrites(summary: Summary): string {
  const words = describeSides(summary);
  return summary.tenant === undefined
    ? words
    : `For ${summary.tenant}: ${words.charAt(0).toLowerCase()}${words.slice(1)}`;
}

function describeSides({ phase, sealed, rolledBack, frozen, frozenUntil, targetFrozenUntil }: Summary): string {
  if (targetFrozenUntil !== null)
    return `A rollback has frozen the target. It takes writes again at ${timeOfDay(targetFrozenUntil)}.`;
  if (rolledBack)
    return sealed
      ? "A rollback has sealed the target, and the source is not unsealed yet."
      : "Rolled back: the source takes writes, and the target is sealed.";
  if (sealed)
    return phase === "go-live" || phase === "none"
      ? "The target is live, and the source is sealed."
      : "The source is sealed.";
  if (!frozen) return "The source is taking writes.";
  return `The source is frozen. It takes writes again by itself at ${timeOfDay(frozenUntil)}.`;
}

/** What people are told in place of the single steps that scripts are. */
const TYPED: Record<string, string> = {
  "rcdml downtime": render(CUT_OVER),
  "rcdml merge --follow": "rcdml run --follow",
};

export function nextLine(
  { next, working, canRollBack, started, sealed, rolledBack, tenant }: Summary,
  terminal: Terminal,
  { leads = false } = {},
): string {
  if (tenant && next === "rcdml cleanup" && !rolledBack) return terminal.next("rcdml purge", { leads });
  if (next) return terminal.next(TYPED[next] ?? next, { leads });
  // After cleanup, whatever is still running is about to end.
  const busy = started || !(sealed || rolledBack) ? busyAmong(working) : undefined;
  if (busy) return `Next: wait for the command that is running, ${describeProcess(busy)}.`;
  return canRollBack
    ? `Next: once you are sure that you will not roll back, ${terminal.typed("rcdml cleanup")}`
    : "Next: nothing.";
}

/** The application is down until it has been switched, however short the pause. */
export function describePause({ pauseMs, switchedMs }: Pick<Summary, "pauseMs" | "switchedMs">): string {
  const rest =
    switchedMs === null
      ? "not counting a switch, since rcdml has made none"
      : `and ${formatDuration(switchedMs)} to the end of the switch`;
  return `Writes were paused for ${formatDuration(pauseMs ?? 0)}, ${rest}.`;
}

export function leftBehindLine({ leftBehind, leftBehindTables }: LeftBehind): string | false {
  return leftBehind > 0 && `${counted(leftBehind, "table")} left behind on the source: ${listed(leftBehindTables)}.`;
}

/** What the operator should know before typing the next command. */
export function advice(
  {
    next,
    phase,
    switched,
    rolledBack,
    expired,
    verified,
    frozen,
    working,
    canRollBack,
    reserved,
    tenant,
    sealed,
  }: Summary,
  terminal: Terminal,
): string[] {
  const who = tenant === undefined ? "the application" : "this tenant";
  const isWaiting = (phase === "replicate" || phase === "bulk-copy") && !frozen && working.length === 0;
  return [
    !verified &&
      hasFinished({ phase }, "downtime") &&
      "Not verified: the rows of the two sides were not compared before the freeze.",
    reserved &&
      next === "rcdml adopt" &&
      "If you have not yet, make the copy: a base backup, a snapshot, a promoted standby or a restored dump. Give it as the target.\nUntil it is adopted, WAL piles up on the source.",
    isWaiting &&
      `While no command runs, WAL piles up on the source. For a long wait: ${terminal.typed("rcdml run --follow")}`,
    phase === "go-live" &&
      !switched &&
      !rolledBack &&
      next !== "rcdml go-live" &&
      `The plan has no switch. If you have not yet, point ${who} at the target now: its writes to the source fail.`,
    rolledBack &&
      !switched &&
      next === "rcdml cleanup" &&
      `The plan has no switch. If you have not yet, point ${who} back at the source now: its writes to the target fail.`,
    tenant !== undefined && sealed && !rolledBack && "Until purge has run, the source keeps its old rows of it.",
    expired && "The last freeze ended before Go Live, at downtime.max or after a failure.",
    next === "rcdml downtime" && "What comes next is the cutover, which pauses writes for a moment.",
    canRollBack && `To return to the old source, with every write: ${terminal.typed("rcdml rollback")}`,
    canRollBack &&
      next === "rcdml merge --follow" &&
      `To give up the chance of that: ${terminal.typed("rcdml cleanup")}\nUntil you do either, keep the old source up to date with run --follow.`,
  ].filter((line) => line !== false);
}

/** Who takes writes, and what to type next. */
export function standing(summary: Summary, terminal: Terminal): string {
  return [whoTakesWrites(summary), ...advice(summary, terminal), nextLine(summary, terminal)].join("\n");
}

/** The end of a command that stays until it is stopped. Ctrl-C has closed its connections, so this opens others. */
export async function printEndOfFollowing(terminal: Terminal, kept: string): Promise<void> {
  const invocation = { ...terminal.invocation([]), signal: AbortSignal.timeout(3000) };
  const summary = await summarizeAll(invocation).catch(() => undefined);
  const stopped = summary?.canRollBack && summary.next === "rcdml merge --follow";
  let ending = terminal.next("rcdml status");
  if (stopped)
    ending =
      `The target now keeps its WAL for a rollback. To go on following: ${terminal.typed("rcdml run --follow")}\n` +
      nextLine({ ...summary, next: null }, terminal);
  else if (summary && summary.phase !== "none") ending = standing(summary, terminal);
  terminal.print({ following: false }, `No longer following. What was ${kept} is kept.\n${ending}`);
}

/** How the real move is begun. */
export function startingLines(terminal: Terminal): string {
  return `To copy now and cut over later: ${terminal.typed("rcdml run --follow")}\n${terminal.next("rcdml run")}`;
}
