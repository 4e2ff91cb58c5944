import type { Using } from "../../migration/migration.js";
import type { ConsumerPlan } from "../../plan/plan.js";
import type { Handover, Handovers, MigrationRecord } from "../../state/record.js";

export function handoversOf(record: MigrationRecord | undefined): Handover[] {
  return record?.selection.handovers?.all ?? [];
}

/** Those that have a slot on the target, and may still have to read from the source. */
export function pendingIn(record: MigrationRecord | undefined): Handover[] {
  return handoversOf(record).filter(({ state }) => state === "waiting" || state === "moving");
}

export function wayOf({ subscriber, command }: ConsumerPlan): Handover["by"] {
  return subscriber !== undefined ? "subscriber" : command !== undefined ? "command" : "hand";
}

export function lineOf({ plan }: Using<"plan">, slot: string): ConsumerPlan | undefined {
  return plan.consumers?.find((line) => line.slot === slot);
}

/** The plan may change its mind until the freeze. One that is silent leaves them as they were. */
export function wantedBy({ plan, stored }: Using<"plan" | "stored">): Handover[] {
  if (stored?.back) return handoversOf(stored);
  return plan.consumers?.map(planned) ?? handoversOf(stored);
}

export function planned(line: ConsumerPlan): Handover {
  return { slot: line.slot, by: wayOf(line), state: "planned" };
}

/** It writes what has been changed in place too, so that handovers which run side by side do not undo each other. */
export async function saveHandovers(migration: Using<"record" | "save">, changes?: Partial<Handovers>): Promise<void> {
  const { selection } = migration.record;
  selection.handovers = { all: [], made: [], ...selection.handovers, ...changes };
  await migration.save({ selection });
}

export async function saveState(
  migration: Using<"record" | "save">,
  handovers: Handover[],
  state: Handover["state"],
): Promise<void> {
  for (const handover of handovers) handover.state = state;
  if (handovers.length > 0) await saveHandovers(migration);
}
