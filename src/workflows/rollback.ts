import { Refusal, refusal } from "../errors.js";
import { withRollback } from "../features/rollback/reverse.js";
import { peekFreeze } from "../freeze/freeze-state.js";
import type { SwitchOptions } from "../migration/features.js";
import type { Invocation, Migration } from "../migration/migration.js";
import { withMigration } from "../migration/opening/open.js";
import { summarize, type Summary } from "../migration/summary.js";
import type { DowntimeOptions } from "../phases/downtime.js";
import { switchesTraffic } from "../plan/plan.js";
import { dropSlot } from "../postgres/wal/slots.js";
import { run } from "./run.js";

/** Returns to the source, with every write that the target has taken: the same cutover, reversed. */
export async function rollback(invocation: Invocation, options: DowntimeOptions): Promise<Summary> {
  await withMigration(invocation, { exclusive: false }, (migration) => requireRollback(migration, options));
  const { tables, phaseMs, pauseMs, verified } = await withRollback(
    invocation,
    { exclusive: true, monitored: true },
    async (migration) => {
      await run(migration, { until: "go-live", ...options });
      return summarize(migration);
    },
  );
  return { ...(await withMigration(invocation, { exclusive: false }, summarize)), tables, phaseMs, pauseMs, verified };
}

async function requireRollback(migration: Migration, { switchByHand }: SwitchOptions): Promise<void> {
  if (!migration.hasFinished("go-live")) {
    const sealed = migration.notes && (await peekFreeze(migration.source)).sealedAt !== null;
    throw new Refusal(
      `It is too early for rollback: go-live has not finished.\nNothing was changed. ` +
        (sealed
          ? "Finish that first, with: rcdml go-live"
          : "The source still has every row. To give up, run: rcdml abort"),
    );
  }
  if (!migration.record.hasRollback) {
    throw refusal(
      "A rollback is not possible: the plan did not have rollback: true at the freeze, or cleanup has been run.",
      "To return with every write, migrate the target into a new database.",
    );
  }
  if (migration.record.switched && !switchesTraffic(migration.plan) && !switchByHand) {
    throw refusal(
      "Go Live switched traffic, and this plan has no switch with which to switch it back.",
      "Name the plan with --plan. To switch by hand, add --switch-by-hand.",
    );
  }
  // Go Live may have been killed before it dropped this.
  await dropSlot(migration.source, migration.record.name);
}
