import type { Connection } from "../../postgres/connect/connection.js";
import { openDatabase } from "./hosts.js";
import { Poolers } from "./poolers.js";
import { routesToTarget, type Switching } from "./routes.js";
import { runSwitchCommand } from "./switch-command.js";

/** As much of the switch as needs no source. */
export async function switchWithoutSource(switching: Switching, target: Connection): Promise<void> {
  const { plan, stored, emit } = switching;
  emit({ type: "step", step: "go-live.switch" });
  if (stored?.selection.hosts) await openDatabase(target);
  const poolers = new Poolers(plan.switch.pgbouncer ?? []);
  try {
    await poolers.point(routesToTarget(switching)).finally(() => poolers.resume());
  } finally {
    poolers.close();
  }
  await runSwitchCommand(switching);
}
