import { validateChecks } from "../copy/definitions/unsteady-checks.js";
import { moveJobs } from "../copy/objects/cron.js";
import { explaining } from "../postgres/connect/sqlstate.js";
import type { Sides } from "../postgres/connect/workers.js";
import { hasDump } from "../state/record.js";
import type { Migration } from "./migration.js";

/** What is left once the application is on the target, and so is no part of the pause. It can be run again. */
export async function finishTarget(migration: Migration): Promise<void> {
  const { downtime } = migration.record;
  if (downtime?.jobs?.length) {
    const after = ".\nThe target is live. Remove the cause, then run: rcdml go-live";
    await moveJobs(migration, downtime.jobs).catch(explaining({ before: "Cannot move pg_cron's jobs: ", after }));
    await migration.save({ downtime: { ...downtime, jobs: undefined } });
  }
  await tightenChecks(migration, migration);
}

/** Validates the checks that were left NOT VALID for our writes on the `target` of these sides. */
export async function tightenChecks({ record: { selection }, plan, emit }: Migration, sides: Sides): Promise<void> {
  if (!hasDump(selection) || !selection.session) return;
  for (const message of await validateChecks(sides, selection.session, plan.wait.transactions))
    emit({ type: "warning", message });
}
