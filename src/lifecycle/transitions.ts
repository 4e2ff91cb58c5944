import type { NewPhase, Phase, RecordChanges } from "../state/record.js";

// Only this file can make a `NewPhase`, and the state takes no other. Each of these commits with the work that it stands for.

export function finishing(phase: Phase): RecordChanges {
  return { phase: phase as NewPhase };
}

/** A freeze has come to nothing, and Downtime is due again. It also closes the target's guard. */
export const BACK_TO_SYNCING: RecordChanges = { ...finishing("bulk-copy"), downtime: null };

/** Some of the copy is to be made again. */
export const BACK_TO_COPYING: RecordChanges = { ...finishing("replicate"), downtime: null, expired: false };

/** An assignment in SQL. A rollback has no copy to make, so it is in sync from the moment that it captures changes. */
export const ROLLBACK_IN_SYNC = "phase = 'bulk-copy'";
