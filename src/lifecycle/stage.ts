import type { Facts, Way } from "./facts.js";

/** Where a migration stands. The database that is left has the last word: a freeze may have expired, or a seal gone unrecorded. */
export type Stage =
  /** None has begun; or one was rolled back, and only the target's seal is left of it. */
  | { is: "absent"; rolledBack: boolean }
  /** The source keeps its changes for a copy that is still to be adopted. */
  | { is: "reserved"; done: boolean }
  | { is: "starting" }
  | { is: "copying" }
  /** The copy is done, and the source takes writes. `expired`: the last freeze came to nothing. */
  | { is: "syncing"; rows: Way["rows"]; expired: boolean }
  | { is: "frozen"; due: "downtime" | "merge" | "go-live" }
  /** Past the point of no return, which the target has not recorded yet. */
  | { is: "sealed" }
  | { is: "live"; switchDue: boolean; rollback: Stage | undefined }
  /** A rollback has sealed the target. What is `due` is the rest of it, or only the switch; or, since it has failed, its removal. */
  | { is: "returning"; due: "rest" | "switch" | "removal" }
  | { is: "returned" }
  /** That command has begun to remove the migration. */
  | { is: "ending"; by: "abort" | "cleanup" }
  /** Only the source's seal is left. Unless it is `cleaned`, so is what a cleanup of the target alone could not reach. */
  | { is: "over"; cleaned: boolean }
  | { is: "broken"; why: Breakage };

export type Breakage =
  /** The source is in a migration with another target. It may have begun that after it was rolled back to. */
  | "stranger"
  | "successor"
  /** The source has no trace of the migration: it was aborted there alone, restored from before it, or cleaned up there alone. */
  | "aborted"
  | "restored"
  | "cleaned"
  /** That side has been replaced by a copy of itself from before the seal. */
  | "source behind"
  | "target behind";

export function stageOf(facts: Facts): Stage {
  const { guard, phase, back } = facts;
  if (phase === undefined) return withoutState(facts);
  if (back && hasSealed(back)) return afterRollback(facts, back);
  if (guard === "unsealed") return { is: "ending", by: "cleanup" };
  if (guard === "none" && phase !== "none")
    return { is: "broken", why: phase === "go-live" ? "cleaned" : facts.restarted ? "restored" : "aborted" };
  if (isBehindSeal(facts)) return { is: "broken", why: "target behind" };
  if (phase === "go-live") return guard === "sealed" ? live(facts) : { is: "broken", why: "source behind" };
  if (guard === "sealed") return { is: "sealed" };
  if (facts.ending) return { is: "ending", by: "abort" };
  if (phase === "none") return { is: "starting" };
  if (phase === "replicate") return { is: "copying" };
  if (guard !== "frozen") return { is: "syncing", rows: facts.rows, expired: facts.recorded !== "none" };
  const stands = facts.recorded === "this" || facts.recorded === "proved";
  return {
    is: "frozen",
    due: !stands || phase === "bulk-copy" ? "downtime" : phase === "downtime" ? "merge" : "go-live",
  };
}

function withoutState({ guard, ending, reserved, back }: Facts): Stage {
  const rolledBack = hasSealed(back);
  if (guard === "none") return { is: "absent", rolledBack };
  if (guard === "sealed") return { is: "over", cleaned: ending };
  if (guard === "unsealed") return { is: "ending", by: "cleanup" };
  if (reserved) return ending ? { is: "ending", by: "abort" } : { is: "reserved", done: reserved === "done" };
  return { is: "broken", why: rolledBack ? "successor" : "stranger" };
}

function live({ switchDue, hasRollback, back }: Facts): Stage {
  if (!hasRollback) return { is: "live", switchDue, rollback: undefined };
  const rollback = back && stageOf({ ...back, restarted: false, hasRollback: false, back: undefined });
  return { is: "live", switchDue, rollback: rollback ?? { is: "absent", rolledBack: false } };
}

function afterRollback({ guard }: Facts, back: Way): Stage {
  if (back.phase === undefined) return { is: "returned" };
  if (isBehindSeal(back) || back.guard === "unsealed") return { is: "returning", due: "removal" };
  if (guard === "sealed" || back.phase !== "go-live") return { is: "returning", due: "rest" };
  return back.switchDue ? { is: "returning", due: "switch" } : { is: "returned" };
}

/** It may have been unsealed since. Said of the rollback, this is its point of no return. */
export function hasSealed(way: Way | undefined): boolean {
  return way?.guard === "sealed" || way?.guard === "unsealed";
}

/** Also if the source has lost its seal, or was given up for lost. */
export function isPastSeal(way: Way): boolean {
  return hasSealed(way) || way.phase === "go-live";
}

/** The database that is filled lacks the freeze in which the other was sealed, or the end of it. */
export function isBehindSeal(way: Way): boolean {
  const { phase, recorded } = way;
  return hasSealed(way) && phase !== undefined && phase !== "go-live" && (phase !== "merge" || recorded !== "proved");
}

/** From the seal on, and until `cleanup`, the rows to compare, repair or merge are the rollback's. */
export function hasTurnedRound(facts: Facts): boolean {
  return facts.hasRollback && hasSealed(facts);
}

/** No more changes will come from the source's slot. */
export function hasStoppedReplicating(facts: Facts): boolean {
  return facts.guard === "none" || facts.ending || facts.phase === undefined || hasSealed(facts);
}
