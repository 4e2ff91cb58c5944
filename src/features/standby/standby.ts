import { ConnectionLost, Refusal } from "../../errors.js";
import type { Feature } from "../../migration/features.js";
import type { Using } from "../../migration/migration.js";
import type { Server } from "../../postgres/connect/server.js";
import { those } from "../../report/finding.js";
import { checkStandby } from "./check.js";
import { connectToStandby, findPromotion } from "./following.js";

export const STANDBYS: Feature = {
  check: checkStandby,
  participant: (migration) => ({ check: async () => those(await findPromotion(migration)) }),
};

/** For a worker: the standby that the runner reads from, known by when it was `started`. */
export async function joinStandby(
  migration: Using<"source" | "servers" | "command">,
  started: string,
): Promise<Server> {
  const standby = await connectToStandby(migration, "main");
  standby?.connection.close();
  if (standby?.server.started === started) return standby.server;
  standby?.server.close();
  const fix = "Give this worker the same standby as the main command, with standby in its plan.";
  // A standby that was restarted is another one too, until the runner has taken a new snapshot.
  if (migration.command.standby)
    throw new ConnectionLost("wrong-server", "The main command reads its rows from another standby.", fix);
  throw new Refusal("wrong-server", "The main command reads its rows from a standby.", fix);
}
