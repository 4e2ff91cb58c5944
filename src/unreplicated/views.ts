import { readTargetPins } from "../apply/pins.js";
import { refreshViews, viewsToRefresh } from "../copy/objects/materialized-views.js";
import type { Participant } from "../cutover/participant.js";
import type { Migration } from "../migration/migration.js";
import { catchUpUntilClose } from "../migration/syncing/catch-up.js";

/** Materialized views are refreshed before the freeze, from rows that are all but up to date. */
export function refreshingViews(migration: Migration): Participant {
  const { target, servers, record } = migration;
  return {
    async ready() {
      const views = await viewsToRefresh(migration);
      if (views.length === 0) return;
      await catchUpUntilClose(migration);
      migration.step("downtime.views");
      const pins = await readTargetPins(target);
      await refreshViews(servers.target, views, record.selection.session, pins);
    },
  };
}
