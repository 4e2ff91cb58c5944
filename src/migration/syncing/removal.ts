import { dropIdentityNotes, dropIdentityTrigger } from "../../catalog/identity-trigger.js";
import { restoreIdentities } from "../../catalog/replica-identities.js";
import { dropPublication } from "../../changes/publication.js";
import { removeGuards } from "../../freeze/guard.js";
import { dropSourceSchema } from "../../freeze/source-schema.js";
import type { Connection } from "../../postgres/connect/connection.js";
import { hasCode, SQLSTATE } from "../../postgres/connect/sqlstate.js";
import { withClaims } from "../../postgres/locks/advisory.js";
import { dropSlot } from "../../postgres/wal/slots.js";
import { dismissWorkers } from "../../state/controls.js";
import { holdsRecord } from "../../state/record.js";
import { DROP_STATE } from "../../state/schema.js";
import { amendSourceNotes, type SourceNotes, withTriggersIdentities } from "../../state/source-notes.js";
import type { Command } from "../migration.js";

/** Undoes what `replicate` did to the source. The slot goes first, since it is what can fill a disk. */
export async function stopReplication({ emit, plan }: Command, source: Connection, notes: SourceNotes): Promise<void> {
  emit({ type: "step", step: "remove.slot" });
  // Tells a follower that the slot is not lost by accident.
  const { identities } = (await amendSourceNotes(source, (found) => ({ ...found, ending: true }))) ?? notes;
  await dropSlot(source, notes.name);
  await dropPublication(source, notes.name, plan.wait.transactions);

  emit({ type: "step", step: "remove.tables" });
  await dropIdentityTrigger(source, plan.wait.transactions);
  await withClaims(source, async () =>
    restoreIdentities(source, await withTriggersIdentities(source, identities), plan.wait.transactions),
  );
  await dropIdentityNotes(source);
  // The notes outlive this, and an identity that is set from now on is the operator's.
  await amendSourceNotes(source, (found) => ({ ...found, identities: [] }));
}

/** Takes the guards, and the schema that they rely on, off the source. */
export async function removeSourceSchema({ plan }: Command, source: Connection): Promise<void> {
  await removeGuards(source, "guard", plan.wait.transactions);
  await dropSourceSchema(source);
}

export async function removeState({ emit, plan, features }: Command, target: Connection): Promise<void> {
  const widening = await features.consumers.remove(target, plan.wait.transactions);
  if (!(await holdsRecord(target))) return void (await target.run(widening));
  emit({ type: "step", step: "remove.state" });
  await dismissWorkers(target);
  await removeGuards(target, "target_guard", plan.wait.transactions);
  await features.transforms.remove(target, plan.wait.transactions);
  await dropState(target, widening);
}

/** A command that looks on may lock our tables in another order. */
async function dropState(target: Connection, after: string): Promise<void> {
  await target.run(`${DROP_STATE}; ${after}`).catch((error: unknown) => {
    if (!hasCode(error, SQLSTATE.deadlock)) throw error;
    return dropState(target, after);
  });
}
