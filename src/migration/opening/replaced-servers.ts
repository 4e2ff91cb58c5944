import { findLostChanges } from "../../changes/continuity.js";
import { refusal } from "../../errors.js";
import { type FreezeState, peekFreeze } from "../../freeze/freeze-state.js";
import { blocker, type Finding } from "../../report/finding.js";
import { type MigrationRecord, readRecord } from "../../state/record.js";
import type { Migration } from "../migration.js";

/** The target lacks the freeze in which the source was sealed, or the end of it. */
export function isBehindSeal({ phase, downtime }: MigrationRecord, { sealedAt, sealedFreeze }: FreezeState): boolean {
  if (sealedAt === null || phase === "go-live") return false;
  if (phase !== "merge" || !downtime) return true;
  return sealedFreeze === null
    ? sealedAt < downtime.frozenAt || sealedAt >= downtime.deadline
    : sealedFreeze !== downtime.deadline || !downtime.carried;
}

/** Whether either server has been replaced by a copy of itself that lacks something. It changes nothing. */
export async function findReplacedServer(migration: Migration): Promise<Finding | undefined> {
  const { source, target, servers, notes } = migration;
  if (!notes || !migration.stored) return undefined;
  const freezeState = await peekFreeze(source);
  // Another command may be going live just now, and it writes to the target first.
  const record = freezeState.sealedAt === null ? migration.record : ((await readRecord(target)) ?? migration.record);
  if (isBehindSeal(record, freezeState))
    return blocker(
      "The target has been replaced by an older copy of itself, in a failover or a restore, and lacks changes from before the seal. " +
        "The source is sealed, and has every row.",
      `Send the application to the source, and let that take writes again with: rcdml cleanup${record.back ? "" : " --unseal"}`,
    );
  if (record.phase === "go-live" && freezeState.sealedAt === null)
    return blocker(
      "The target is live, but the source has been replaced by a copy of itself from before the seal. What is written there now is lost to the target.",
      "Keep the application away from the source, then run: rcdml cleanup",
    );
  if (freezeState.sealedAt !== null || record.phase === "none" || migration.command.repairs) return undefined;
  return findLostChanges(migration, servers, record);
}

export async function requireSameServers(migration: Migration): Promise<void> {
  const found = await findReplacedServer(migration);
  if (found) throw refusal(found.problem, found.fix);
}
