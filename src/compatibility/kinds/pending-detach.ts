import { blocker } from "../../report/finding.js";
import type { Kind } from "../kind.js";

/** Such a partition is neither in its table nor out of it, and cannot be altered. A dump attaches it. */
export const PENDING_DETACH: Kind = {
  applies: ([from]) => from >= 14,
  async find(scene) {
    const pending = await scene.source.rows<{ parent: string; partition: string }>(`
      select inhparent::regclass::text as parent, inhrelid::regclass::text as partition
      from pg_inherits join pg_class c on c.oid = inhrelid where inhdetachpending and ${scene.moves()}`);
    return pending.map(({ parent, partition }) =>
      blocker(
        "pending-detach",
        `${partition} is half detached from ${parent}, so it cannot be guarded, and the target would show its rows again.`,
        `Unless that is still running, on the source:\nalter table ${parent} detach partition ${partition} finalize;`,
      ),
    );
  },
};
