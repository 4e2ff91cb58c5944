import { refusal, UsageError } from "../../errors.js";
import type { Using } from "../../migration/migration.js";
import { switchesTraffic } from "../../plan/plan.js";
import { isSwitchDue } from "../../state/record.js";

export interface SwitchOptions {
  /** The operator takes over a switch that an earlier plan had. */
  switchByHand?: boolean;
}

/** So that a later command, run from another folder or host, knows that it lacks something. */
export async function rememberSwitch(migration: Using<"stored" | "plan" | "save">): Promise<void> {
  const { stored, plan } = migration;
  if (stored && !stored.selection.switch && !stored.rehearsal && switchesTraffic(plan))
    await migration.save({ selection: { ...stored.selection, switch: true } });
}

/** A seal with no switch would leave the application on a database that takes no writes. */
export async function requirePlannedSwitch(
  migration: Using<"stored" | "plan" | "save">,
  { switchByHand }: SwitchOptions,
): Promise<void> {
  const { stored, plan } = migration;
  if (switchesTraffic(plan)) {
    if (!switchByHand) return;
    throw new UsageError(
      "usage",
      "The plan says how to switch traffic. Leave out either its switch or --switch-by-hand.",
    );
  }
  if (!stored || !isSwitchDue(stored, plan)) return;
  if (switchByHand) return migration.save({ selection: { ...stored.selection, switch: false } });
  throw refusal(
    "no-switch",
    "This migration was planned with a switch of traffic, by an earlier command's plan. This command has no plan with one.",
    "Name that plan with --plan. If it was the wrong one, or you switch traffic yourself, add --switch-by-hand.",
  );
}
