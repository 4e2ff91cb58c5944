import { isDeepStrictEqual } from "node:util";
import type { Using } from "../../migration/migration.js";
import type { Hook } from "../../plan/plan.js";
import { type Finding, warning } from "../../report/finding.js";
import type { MigrationRecord } from "../../state/record.js";
import { rcdml, say } from "../../words.js";

/** Those that a later command runs, if this one is killed after the seal. */
const AFTER_SEAL: Hook[] = ["before-switch", "after-switch"];

export function dueHooks(record: MigrationRecord | undefined): Hook[] {
  return record?.selection.hooksDue ?? [];
}

/** It costs no round trip unless something changes. */
export async function saveDueHooks(migration: Using<"record" | "save">, hooks: Hook[]): Promise<void> {
  const { record } = migration;
  const hooksDue = AFTER_SEAL.filter((hook) => hooks.includes(hook));
  if (!isDeepStrictEqual(hooksDue, dueHooks(record)))
    await migration.save({ selection: { ...record.selection, hooksDue } });
}

function failedAfterLift(): Finding {
  return warning(
    "hook-failed",
    "hooks.after-lift failed after the last cutover.",
    "It is not run again. Do its work by hand.",
  );
}

/** For `status`, while no command is at work. */
export function findUnfinishedHook({ stage, reading }: Using<"reading" | "stage">): Finding | undefined {
  if (stage.is === "syncing" || stage.is === "copying")
    return reading.notes?.failedHook === undefined ? undefined : failedAfterLift();
  const isBack = stage.is === "returned" || stage.is === "returning";
  if (stage.is === "live" && reading.back?.notes?.failedHook) return failedAfterLift();
  if (!isBack && stage.is !== "live") return undefined;
  if (!dueHooks(isBack ? reading.back?.record : reading.record).includes("after-switch")) return undefined;
  return warning(
    "hook-failed",
    "hooks.after-switch has failed, was cut short, or has not been run.",
    say`Unless you have done its work by hand, run this with the plan: ${rcdml(isBack ? "rollback" : "go-live")}`,
  );
}
