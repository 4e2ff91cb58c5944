import { spawn } from "node:child_process";
import { once } from "node:events";
import { fileURLToPath } from "node:url";
import { FAR, rereadBytes } from "../../changes/slot-health.js";
import type { Plan } from "../../plan/plan.js";
import type { Address } from "../../postgres/connect/address.js";
import type { Side } from "../../postgres/connect/sqlstate.js";
import { readSlot } from "../../postgres/wal/slots.js";
import type { Migration } from "../migration.js";

/** It goes by a pipe, where no process list shows its passwords. */
export interface FollowerBriefing {
  addresses: Record<Side, Address>;
  wait: Plan["wait"];
}

/**
 * A later command that opened the slot inside the freeze would first decode again all that the slot retains. Where that is much,
 * this hands the slot to a process that lasts as long as the freeze, and says so. If that cannot start, the pause is only longer.
 */
export async function leaveFollower(migration: Migration): Promise<boolean> {
  const { source, servers, record, plan } = migration;
  const slot = await readSlot(source, record.name);
  if (!slot || rereadBytes(slot) < FAR || !(await migration.intake.isReader())) return false;
  const program = fileURLToPath(new URL("../migration/syncing/follower-program.js", import.meta.url));
  const child = spawn(process.execPath, [program], { detached: true, stdio: ["pipe", "pipe", "ignore"] });
  const briefing: FollowerBriefing = {
    addresses: { source: servers.source.address, target: servers.target.address },
    wait: plan.wait,
  };
  child.stdin.on("error", () => undefined).write(`${JSON.stringify(briefing)}\n`);
  const ready = once(child.stdout, "data", { signal: servers.source.signal });
  await Promise.race([ready, once(child, "exit")]).catch(() => servers.source.signal.throwIfAborted());
  child.stdout.destroy();
  // Its input stays open until this process ends, which is how it knows.
  for (const handle of [child, child.stdin as unknown as { unref(): void }]) handle.unref();
  return true;
}
