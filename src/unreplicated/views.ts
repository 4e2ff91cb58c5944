import { readTargetPins } from "../apply/pins.js";
import { refreshViews, viewsToRefresh } from "../copy/objects/materialized-views.js";
import type { Participant } from "../cutover/participant.js";
import type { Migration } from "../migration/migration.js";
import { catchUpUntilClose } from "../migration/syncing/catch-up.js";
import { say, sentence } from "../words.js";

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
      await refreshViews(servers.target, views, record.selection.session, pins, (error) => {
        const code = "view-not-refreshed";
        const fix = `Remove the cause, then run the same command again. To go live without refreshing it, put in the plan: accept: [${code}]`;
        if (!migration.accepts(code)) throw error.advising(fix);
        const message = say`${sentence(error.problem)} The plan accepts that. Unless it has been refreshed there before, it cannot be read.`;
        migration.emit({ type: "warning", code, message });
      });
    },
  };
}
