import { Refusal, refusal } from "../../errors.js";
import type { Migration } from "../../migration/migration.js";
import { listed } from "../../plan/quantities.js";
import { readSlot } from "../../postgres/wal/slots.js";
import type { Handover } from "../../state/record.js";
import { lockRunner } from "../../state/runner-lock.js";
import { joined, rcdml, say } from "../../words.js";
import { handoversOf, pendingIn, saveState } from "./handovers.js";
import { dropSlots, hasFoundReader, isReadToEnd } from "./slots.js";
import { byHand, GIVE_UP } from "./status.js";

/*
 * What a rollback merges into the old source is decoded there like any other write. A consumer that got it from its old slot
 * would get it again from the new one. So before the first such merge, each consumer loses one of its two slots.
 */

/** Drops the old slots that have served, and returns the handovers that are still pending. */
async function releaseOldSlots(migration: Migration): Promise<Handover[]> {
  const served = async (): Promise<Handover[]> => {
    const { source, record } = migration;
    const pending = pendingIn(record);
    const slots = await Promise.all(pending.map(({ slot }) => readSlot(source, slot)));
    return pending.filter(({ by }, index) => !slots[index] || (by === "hand" && isReadToEnd(slots[index], record)));
  };
  if ((await served()).length > 0) {
    await takeTurn(migration);
    const done = await served();
    await dropSlots(migration.source, done);
    await saveState(migration, done, "done");
  }
  return pendingIn(migration.record);
}

async function takeTurn(migration: Migration): Promise<void> {
  await lockRunner(migration.target);
  await migration.load();
}

/** For what keeps the old source up to date, and leaves the application on the target. */
export async function requireOldSlotsGone(migration: Migration): Promise<void> {
  const pending = await releaseOldSlots(migration);
  if (pending.length === 0) return;
  throw new Refusal(
    "handover",
    `The old source cannot be brought up to date while ${listed(pending.map(({ slot }) => slot))} may still read from it, and would get those changes twice.`,
    joined([
      ...pending.map(({ slot, by }) => by === "hand" && byHand(migration.record, slot).fix),
      pending.some(({ by }) => by !== "hand") && say`To finish the handover, run: ${rcdml("go-live")}`,
    ]),
  );
}

/** A rollback waits for no consumer. One that has not left the source stays there, and reads what the rollback merges. */
export async function keepOnSource(migration: Migration): Promise<void> {
  if ((await releaseOldSlots(migration)).length > 0) {
    await takeTurn(migration);
    const pending = pendingIn(migration.record);
    for (const { slot, state } of pending)
      if (state === "moving" || hasFoundReader(await readSlot(migration.target, slot), migration.record))
        throw refusal(
          "handover",
          `The consumer ${slot} is between the source and the target.`,
          say`Finish its handover with: ${rcdml("go-live")}\n${GIVE_UP}`,
        );
    const message = `Not handed over: ${listed(pending.map(({ slot }) => slot))}. They stay on the source, and get the target's writes from there as the rollback merges them.`;
    if (pending.length > 0) {
      migration.emit({ type: "warning", code: "handover", message });
      await migration.command.confirm(
        "They cannot be handed over after this. Compare, freeze the target and roll back?",
      );
    }
    await saveState(migration, pending, "stays");
  }
  await dropSlots(
    migration.target,
    handoversOf(migration.record).filter(({ state }) => state === "stays"),
  );
}
