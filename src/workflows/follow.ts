import { once } from "node:events";
import { peekLease } from "../cutover/lease.js";
import { Interruption } from "../errors.js";
import type { Migration } from "../phases/migration.js";
import { replicate, stageWaiting } from "../phases/replicate.js";
import { readRecord } from "../state/record.js";
import { readSourceNotes } from "../state/source-notes.js";
import { becomeRunner, type Invocation, withMigration } from "./attempts.js";
import { summarize, type Summary } from "./status.js";

/** Starts replication if it has not started, and stages what is waiting. */
export function startReplication(invocation: Invocation, { stage }: { stage: boolean }): Promise<Summary> {
  return withMigration(invocation, { exclusive: false, monitored: true }, async (migration) => {
    // Once it has started, staging has a lock of its own, and can go on beside any runner.
    if (!migration.hasFinished("replicate")) {
      await becomeRunner(migration);
      await replicate(migration);
    }
    if (stage && !(await isOver(migration))) {
      migration.step("replicate.stage");
      await stageWaiting(migration);
    }
    return summarize(migration);
  });
}

/** Keeps staging, beside any other command, until Ctrl-C, Go Live or an abort. */
export async function followSlot(invocation: Invocation): Promise<void> {
  const follow = async (migration: Migration): Promise<void> => {
    if (await isOver(migration)) return;
    migration.step("replicate.follow");
    migration.intake.follow();
    await once(migration.servers.source.signal, "abort");
    migration.servers.source.signal.throwIfAborted();
  };
  const access = { exclusive: false, removing: true };
  await withMigration(invocation, { ...access, monitored: true }, follow).catch(async (error: unknown) => {
    // Go Live and abort drop the slot from under us, and that is no failure.
    if (!(error instanceof Interruption) && !(await withMigration(invocation, access, isOver).catch(() => false)))
      throw error;
  });
}

async function isOver({ source, target }: Migration): Promise<boolean> {
  if (!(await readRecord(target)) || !(await readSourceNotes(source))) return true;
  return (await peekLease(source)).sealedAt !== null;
}
