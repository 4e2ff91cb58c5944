import { setTimeout as sleep } from "node:timers/promises";
import { Interruption, Refusal } from "../errors.js";
import type { Invocation, Migration } from "../migration/migration.js";
import { ProgressReader } from "../migration/opening/monitor.js";
import { formatDuration } from "../plan/quantities.js";
import { Unreachable } from "../postgres/connect/server.js";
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

const DISORDER = "the source and this target are not in one migration";

/** Returns the status once the migration has got that far. `timeout` is in milliseconds since it `began`, and by default there is none. */
export async function waitFor(
  invocation: Invocation,
  goal: Goal,
  { timeout = Infinity, began: since }: { timeout?: number | undefined; began: number },
): Promise<Status> {
  const deadline = since + timeout;
  const overdue =
    timeout + GRACE < 2 ** 31
      ? [AbortSignal.timeout(Math.max(0, Math.ceil(deadline - performance.now())) + GRACE)]
      : [];
  let lack: Text = "";
  let [hasBegun, disorders] = [false, 0];
  const timedOut = (why: Text): Refusal =>
    new Refusal(
      "timeout",
      `The target is not ${goal} after ${formatDuration(timeout)}.`,
      say`${why}\nTo see how things stand: ${rcdml("status")}`,
    );

  const goOn = (found: Text): void => {
    if (gistOf(found) !== gistOf(lack)) invocation.emit({ type: "waiting", goal, message: found });
    lack = found;
    if (performance.now() >= deadline) throw timedOut(lack);
  };
  const look = async (migration: Migration): Promise<Status | "none" | undefined> => {
    const began = performance.now();
    const now = await status(migration, new ProgressReader(migration));
    const found = findLack(goal, now, migration, hasBegun);
    // What stands in the way of a rollback does not make the target less live.
    if (found === undefined && goal === "live") return now;
    requireNoBlockers(now.blockers);
    if (found === undefined) return now;
    // One look can fall between another command's steps on the two servers.
    disorders = found === DISORDER ? disorders + 1 : 0;
    requireStillPossible(goal, now, { hasBegun, isBroken: disorders > 1 });
    hasBegun ||= now.started && !now.rehearsal;
    if (found !== DISORDER) goOn(found);
    // Until then it keeps no session, so that a rehearsal can copy the target.
    if (!hasBegun) return "none";
    await migration.servers.source.sleep(Math.min(rest(began, INTERVAL), deadline - performance.now()));
    return undefined;
  };
  const signal = AbortSignal.any([invocation.signal, ...overdue]);
  for (;;) {
    const outcome = await observe({ ...invocation, signal }, look, { rehearsals: false }).catch((error: unknown) => {
      if (error instanceof Interruption && overdue.some(({ aborted }) => aborted))
        throw timedOut("The servers do not answer.");
      if (hasBegun || !(error instanceof Unreachable && error.side === "target" && error.lasting && error.isGone))
        throw error;
      goOn(say`The target's database does not exist yet. Make it with ${rcdml("prepare")}, or correct its name.`);
      return "none" as const;
    });
    if (outcome !== "none") return outcome;
    await sleep(INTERVAL, undefined, { signal }).catch(() => undefined);
  }
}

/** Without its amount, which is another at every look. */
function gistOf(lack: Text): string {
  return render(lack).replace(/[\d.]+ \w+/, "");
}

/** What keeps the goal from being met, if anything. A later phase meets an earlier goal, since no look is sure to fall between the two. */
function findLack(goal: Goal, now: Status, { stage, reading }: Migration, hasBegun: boolean): Text | undefined {
  // A sealed source beside a target with no state may just be the wrong target.
  if (stage.is === "over") return stage.cleaned || hasBegun ? undefined : DISORDER;
  if (stage.is === "broken" && stage.why !== "cleaned" && !reading.rehearsal) return DISORDER;
  if (now.rolledBack) return "The migration was rolled back.";
  if (now.reserved) return "No copy has been adopted.";
  if (!now.started || now.rehearsal) return "No migration has begun.";
  if (!hasFinished(now, "bulk-copy")) return "The copy has not finished.";
  if (goal === "copied") return undefined;
  if (goal === "live") {
    if (stage.is !== "live") return "The cutover has not been made.";
    return stage.switchDue
      ? say`Traffic has not been switched. If the switch has failed, repeat it with: ${rcdml("go-live")}`
      : undefined;
  }
  if (stage.is === "syncing" && stage.rows === "different")
    return say`Some rows differ. To copy them, run: ${rcdml("repair")}`;
  if (!now.verified) return "The copy is not verified.";
  if (hasFinished(now, "merge")) return undefined;
  if (now.phase === "downtime") return "The last changes are not merged yet.";
  const seconds = now.lag?.seconds ?? null;
  if (seconds !== null && seconds < CLOSE) return undefined;
  const behind = seconds === null ? "Nothing has been merged yet." : `It is ${formatDuration(seconds * 1000)} behind.`;
  return now.working.some(({ doing }) => doing !== "staging")
    ? behind
    : say`${behind} No command is keeping it in sync. Leave this running: ${rcdml("run", "--follow")}`;
}

function requireStillPossible(
  goal: Goal,
  { started, rolledBack, sealed, verified }: Status,
  { hasBegun, isBroken }: { hasBegun: boolean; isBroken: boolean },
): void {
  const why =
    (started && rolledBack && "the migration was rolled back") ||
    (hasBegun && !started && "the migration was aborted or cleaned up meanwhile") ||
    (isBroken && `${DISORDER}, as after an abort, a restore, or with a wrong address`) ||
    (goal === "synced" && started && sealed && !verified && "the cutover was made without verify");
  if (why)
    throw new Refusal(
      "out-of-order",
      `The target will not be ${goal}: ${why}.`,
      say`To see how things stand: ${rcdml("status")}`,
    );
}
