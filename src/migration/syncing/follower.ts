import { once } from "node:events";
import { FAR, rereadBytes } from "../../changes/slot-health.js";
import type { Plan } from "../../plan/plan.js";
import type { Address } from "../../postgres/connect/address.js";
import type { Side } from "../../postgres/connect/sqlstate.js";
import { readSlot } from "../../postgres/wal/slots.js";
import { Detached } from "../../processes/detached.js";
import type { Using } from "../migration.js";

export interface FollowerBriefing {
  addresses: Record<Side, Address>;
  wait: Plan["wait"];
}

/**
 * A later command that opened the slot inside the freeze would first decode again all that the slot retains. Where that is much,
 * this hands the slot to a process that lasts as long as the freeze, and says so. If that cannot start, the pause is only longer.
 */
export async function leaveFollower(
  migration: Using<"source" | "servers" | "record" | "plan" | "intake">,
): Promise<boolean> {
  const { source, servers, record, plan } = migration;
  const slot = await readSlot(source, record.name);
  if (!slot || rereadBytes(slot) < FAR || !(await migration.intake.isReader())) return false;
  const follower = new Detached<FollowerBriefing>("migration/syncing/follower-program");
  await follower.tell({
    addresses: { source: servers.source.address, target: servers.target.address },
    wait: plan.wait,
  });
  const { signal } = servers.source;
  if (!signal.aborted) await Promise.race([follower.ready, once(signal, "abort")]);
  signal.throwIfAborted();
  follower.leave();
  return true;
}
