import { Interruption, Refusal } from "../errors.js";
import type { Invocation, Migration } from "../migration/migration.js";
import { ProgressReader } from "../migration/opening/monitor.js";
import { formatDuration } from "../plan/quantities.js";
import { requireNoBlockers } from "../report/finding.js";
import { hasFinished } from "../state/record.js";
import { rcdml, render, say, type Text } from "../words.js";
import { observe, rest } from "./observe.js";
import { type Status, status } from "./status.js";

export const GOALS = ["copied", "synced", "live"] as const;
export type Goal = (typeof GOALS)[number];

/** A target that is synced is less than this far behind, in seconds. */
const CLOSE = 2;
/** In milliseconds: between two looks, and what a look that is under way at the timeout gets to finish. */
const [INTERVAL, GRACE] = [500, 3000];

/** Returns the status once the migration has got that far. `timeout` is in milliseconds, and by default there is none. */
export async function waitFor(
  invocation: Invocation,
  goal: Goal,
  { timeout = Infinity }: { timeout?: number | undefined } = {},
): Promise<Status> {
  const deadline = performance.now() + timeout;
  const overdue = timeout + GRACE < 2 ** 31 ? [AbortSignal.timeout(Math.ceil(timeout) + GRACE)] : [];
  let lack: Text = "";
  let hasBegun = false;
  const timedOut = (why: Text): Refusal =>
    new Refusal(
      "timeout",
      `The target is not ${goal} after ${formatDuration(timeout)}.`,
      say`${why}\nTo see how things stand: ${rcdml("status")}`,
    );

  const look = async (migration: Migration): Promise<Status | undefined> => {
    const began = performance.now();
    const now = await status(migration, new ProgressReader(migration));
    const found = findLack(goal, now, migration);
    // What stands in the way of a rollback does not make the target less live.
    if (found === undefined && goal === "live") return now;
    requireNoBlockers(now.blockers);
    if (found === undefined) return now;
    requireStillPossible(goal, now, hasBegun);
    hasBegun ||= now.started && !now.rehearsal;
    if (gistOf(found) !== gistOf(lack)) invocation.emit({ type: "waiting", goal, message: found });
    lack = found;
    if (performance.now() >= deadline) throw timedOut(lack);
    await migration.servers.source.sleep(Math.min(rest(began, INTERVAL), deadline - performance.now()));
    return undefined;
  };
  const signal = AbortSignal.any([invocation.signal, ...overdue]);
  return observe({ ...invocation, signal }, look, { rehearsals: false }).catch((error: unknown) => {
    const isOverdue = error instanceof Interruption && overdue.some(({ aborted }) => aborted);
    throw isOverdue ? timedOut("The servers do not answer.") : error;
  });
}

/** Without its amount, which is another at every look. */
function gistOf(lack: Text): string {
  return render(lack).replace(/[\d.]+ \w+/, "");
}

/** What keeps the goal from being met, if anything. A later phase meets an earlier goal, since no look is sure to fall between the two. */
function findLack(goal: Goal, now: Status, { stage }: Migration): Text | undefined {
  if (stage.is === "over") return undefined;
  if (now.rolledBack) return "The migration was rolled back.";
  if (!now.started || now.rehearsal) return "No migration has begun.";
  if (!hasFinished(now, "bulk-copy")) return "The copy has not finished.";
  if (goal === "copied") return undefined;
  if (goal === "live") {
    if (stage.is !== "live") return "The cutover has not been made.";
    return stage.switchDue ? "Traffic has not been switched." : undefined;
  }
  if (!now.verified || (stage.is === "syncing" && stage.rows === "different")) return "The copy is not verified.";
  if (hasFinished(now, "merge")) return undefined;
  if (now.phase === "downtime") return "The last changes are not merged yet.";
  const seconds = now.lag?.seconds ?? null;
  if (seconds !== null && seconds < CLOSE) return undefined;
  const behind = seconds === null ? "Nothing has been merged yet." : `It is ${formatDuration(seconds * 1000)} behind.`;
  return now.working.some(({ doing }) => doing !== "staging")
    ? behind
    : say`${behind} No command is keeping it in sync. Leave this running: ${rcdml("run", "--follow")}`;
}

function requireStillPossible(goal: Goal, { started, rolledBack, sealed, verified }: Status, hasBegun: boolean): void {
  const why =
    (started && rolledBack && "the migration was rolled back") ||
    (hasBegun && !started && "the migration was aborted or cleaned up meanwhile") ||
    (goal === "synced" && started && sealed && !verified && "the cutover was made without verify");
  if (why)
    throw new Refusal(
      "out-of-order",
      `The target will not be ${goal}: ${why}.`,
      say`To see how things stand: ${rcdml("status")}`,
    );
}
