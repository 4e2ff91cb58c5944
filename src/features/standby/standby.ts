import { ConnectionLost, Refusal } from "../../errors.js";
import type { Standbys } from "../../migration/features.js";
import { checkStandby } from "./check.js";
import { connectToStandby, findPromotion } from "./following.js";
import { takeStandbySnapshot } from "./snapshot.js";

export const STANDBYS: Standbys = {
  check: checkStandby,
  findPromotion,
  snapshot: takeStandbySnapshot,
  join: async (migration, started) => {
    const standby = await connectToStandby(migration, "main");
    standby?.connection.close();
    if (standby?.server.started === started) return standby.server;
    standby?.server.close();
    const fix = "Give this worker the same standby as the main command, with standby in its plan.";
    // A standby that was restarted is another one too, until the runner has taken a new snapshot.
    if (migration.command.standby)
      throw new ConnectionLost(`The main command reads its rows from another standby.\n${fix}`);
    throw new Refusal(`The main command reads its rows from a standby.\n${fix}`);
  },
};
