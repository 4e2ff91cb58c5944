import { findLostChanges } from "../../changes/continuity.js";
import { refusal } from "../../errors.js";
import { describeDisorder } from "../../lifecycle/refusals.js";
import type { Connected } from "../../postgres/connect/workers.js";
import type { Finding } from "../../report/finding.js";
import type { Using } from "../migration.js";

/** Whether either server has been replaced by a copy of itself that lacks something. It changes nothing. */
export async function findReplacedServer(
  migration: Connected & Using<"record" | "command" | "stage">,
): Promise<Finding | undefined> {
  const { servers, stage, command } = migration;
  if (stage.is === "broken" && stage.why.endsWith("behind")) return describeDisorder(stage, command);
  const isFollowing = ["copying", "syncing", "frozen"].includes(stage.is) && !command.repairs;
  return isFollowing ? findLostChanges(migration, servers, migration.record) : undefined;
}

export async function requireSameServers(migration: Connected & Using<"record" | "command" | "stage">): Promise<void> {
  const found = await findReplacedServer(migration);
  if (found) throw refusal(found.code, found.problem, found.fix);
}
