import { refusal } from "../errors.js";
import { keepOnSource } from "../features/consumers/way-back.js";
import { withRollback } from "../features/rollback/reverse.js";
import type { SwitchOptions } from "../features/traffic/planned-switch.js";
import { admits } from "../lifecycle/rules.js";
import type { Invocation, Migration } from "../migration/migration.js";
import { withMigration } from "../migration/opening/open.js";
import { summarize, type Summary } from "../migration/summary.js";
import { switchesTraffic } from "../plan/plan.js";
import { dropSlot } from "../postgres/wal/slots.js";
import { type CutoverOptions, run } from "./run.js";

/** Returns to the source, with every write that the target has taken: the same cutover, reversed. */
export async function rollback(invocation: Invocation, options: CutoverOptions): Promise<Summary> {
  await withMigration(invocation, { exclusive: false }, (migration) => requireRollback(migration, options));
  const { tables, phaseMs, pauseMs, switchedMs, verified } = await withRollback(
    invocation,
    { exclusive: true, monitored: true },
    async (migration) => {
      await run(migration, { until: "go-live", ...options });
      return summarize(migration);
    },
  );
  // A signal that came too late to stop the rollback must not keep it from being reported.
  const reporting = { ...invocation, signal: new AbortController().signal };
  return {
    ...(await withMigration(reporting, { exclusive: false }, summarize)),
    tables,
    phaseMs,
    pauseMs,
    switchedMs,
    verified,
  };
}

async function requireRollback(migration: Migration, { switchByHand }: SwitchOptions): Promise<void> {
  admits("rollback", migration.stage);
  if (migration.record.switched && !switchesTraffic(migration.plan) && !switchByHand) {
    throw refusal(
      "no-switch",
      "Go Live switched traffic, and this plan has no switch with which to switch it back.",
      "Name the plan with --plan. To switch by hand, add --switch-by-hand.",
    );
  }
  // Go Live may have been killed before it dropped this.
  await dropSlot(migration.source, migration.record.name);
  await keepOnSource(migration);
}
