import { findLostChanges } from "../../changes/continuity.js";
import { refusal } from "../../errors.js";
import { describeDisorder } from "../../lifecycle/refusals.js";
import type { Connected } from "../../postgres/connect/workers.js";
import { type Finding, warning } from "../../report/finding.js";
import { isOnlooker } from "../../state/onlookers.js";
import { say, SOURCE } from "../../words.js";
import type { Using } from "../migration.js";

/** Only a replication connection tells where a server's timeline has forked. */
const UNJUDGED = warning(
  "source-replaced",
  say`The ${SOURCE} has been restarted or replaced, and this role cannot tell whether it has lost changes.`,
  "The next command that copies or merges finds that out, and so does status as the migrating role.",
);

/** Whether either server has been replaced by a copy of itself that lacks something. It changes nothing. */
export async function findReplacedServer(
  migration: Connected & Using<"record" | "command" | "stage">,
): Promise<Finding | undefined> {
  const { servers, stage, command } = migration;
  if (stage.is === "broken" && stage.why.endsWith("behind")) return describeDisorder(stage, command);
  const isFollowing = ["copying", "syncing", "frozen"].includes(stage.is) && !command.repairs;
  if (!isFollowing) return undefined;
  if (![migration.source, migration.target].some(isOnlooker))
    return findLostChanges(migration, servers, migration.record);
  return (migration.record.sourceLife?.started ?? servers.source.started) === servers.source.started
    ? undefined
    : UNJUDGED;
}

export async function requireSameServers(migration: Connected & Using<"record" | "command" | "stage">): Promise<void> {
  const found = await findReplacedServer(migration);
  if (found) throw refusal(found.code, found.problem, found.fix);
}
