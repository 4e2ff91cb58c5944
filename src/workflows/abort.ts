import { undoCopy, undoLargeObjects } from "../copy/queue/undo.js";
import { dropRawCopies, readRawCopied } from "../copy/rows/raw-copies.js";
import { problemOf } from "../errors.js";
import { removeRollback } from "../features/rollback/preparation.js";
import { BOTH_OPEN, openDatabase } from "../features/traffic/hosts.js";
import { Poolers } from "../features/traffic/poolers.js";
import { readFreeze } from "../freeze/freeze-state.js";
import { tooLate, WITHOUT_TARGET } from "../lifecycle/refusals.js";
import { admits } from "../lifecycle/rules.js";
import { reopen } from "../migration/freeze.js";
import type { Command, Invocation, Migration } from "../migration/migration.js";
import { withSide } from "../migration/opening/connect.js";
import { withMigration } from "../migration/opening/open.js";
import { despiteAbsentCopy, isReservedServer } from "../migration/opening/reserved.js";
import { removeSourceSchema, removeState, stopReplication } from "../migration/syncing/removal.js";
import { formatSize } from "../plan/quantities.js";
import type { Connection } from "../postgres/connect/connection.js";
import { Unreachable } from "../postgres/connect/server.js";
import { readSlot } from "../postgres/wal/slots.js";
import { hasOtherTenants } from "../preflight/neighbours.js";
import { dismissWorkers, endTasks } from "../state/controls.js";
import { readRecord } from "../state/record.js";
import { lockRunner } from "../state/runner-lock.js";
import { readSourceNotes, type Reserved, type SourceNotes } from "../state/source-notes.js";
import { forgetTables, readStoredTables } from "../state/tables.js";
import { REPLAN } from "../state/tasks.js";
import { say } from "../words.js";

export interface AbortResult {
  /** There was a migration to give up. */
  aborted: boolean;
  targetReached: boolean;
  /** Only if what the copy made there was removed. */
  copyDropped?: true;
  /** Only if the copy had not begun. */
  nothingCopied?: true;
  /** Only if the target knew nothing of the migration. It may be in use. */
  targetUntouched?: true;
  /** Only if no copy had been adopted: the WAL that the source kept for one. */
  freedBytes?: number;
  /** Only if one had. */
  adopted?: true;
  /** Only if the target holds more than this migration's tables. */
  targetShared?: true;
}

const QUESTION = "Give up this migration? To move the database later, it will have to be copied again.";

/** Gives up before Go Live, and leaves the source as it was found. What was copied stays on the target, unless it is to be dropped. */
export async function abort(invocation: Invocation, dropsCopy: () => Promise<boolean>): Promise<AbortResult> {
  try {
    return await despiteAbsentCopy(invocation, (given) =>
      withMigration(given, { exclusive: true, removing: true }, (migration) => abortBoth(migration, dropsCopy)),
    );
  } catch (error) {
    if (!(error instanceof Unreachable) || error.side !== "target") throw error;
    invocation.emit({
      type: "warning",
      code: "one-side",
      message: say`${problemOf(error)} Going on with the source alone.`,
    });
    return withSide(invocation, "source", async (source) => {
      await lockRunner(source);
      const notes = await readSourceNotes(source);
      if ((await readRecord(source))?.back === false) throw error;
      if (notes && (await readFreeze(source)).sealedAt !== null)
        throw tooLate({ is: "over", cleaned: notes.ending === true }, "abort").advising(WITHOUT_TARGET);
      if (notes) await restoreSource(invocation, source, notes);
      return { aborted: notes !== undefined, targetReached: false };
    });
  }
}

async function abortBoth(migration: Migration, dropsCopy: () => Promise<boolean>): Promise<AbortResult> {
  const { command, notes, stored } = migration;
  if (command.lacksTarget && notes && !notes.reserved) throw command.lacksTarget;
  admits("abort", migration.stage);
  if (notes?.reserved && !stored) return giveUpReservation(migration, notes, notes.reserved);
  if (stored?.selection.hosts) await command.confirm(`${QUESTION} ${BOTH_OPEN}`);
  if (notes) await restoreSource(command, migration.source, notes);
  // That PgBouncer or its file is out of reach is no reason to keep a slot, and the entry does no harm.
  const poolers = new Poolers((notes && command.plan.switch.pgbouncer) ?? []);
  await poolers.removeProbes().catch(() => undefined);
  poolers.close();
  if (!stored)
    return {
      aborted: notes !== undefined,
      targetReached: !command.lacksTarget,
      ...(notes ? { targetUntouched: true } : {}),
    };

  await command.confirm(QUESTION);
  await removeRollback(migration);
  if (migration.tenant) {
    // With their guard gone, they would be taken for live rows.
    migration.step("remove.copy");
    if (stored.planned) await migration.tenant.remove();
    await removeState(command, migration.target);
    return {
      aborted: true,
      targetReached: true,
      ...(stored.planned ? { copyDropped: true } : { nothingCopied: true }),
    };
  }
  // An adopted copy is the operator's.
  const { adopted } = stored.selection;
  const isShared =
    stored.selection.amongOthers ?? (await hasOtherTenants(migration.target, await readStoredTables(migration.target)));
  const dropping = stored.planned && !adopted && (await dropsCopy());
  if (dropping) await dropCopy(migration);
  if (stored.selection.hosts) {
    await openDatabase(migration.target);
    const message = "The target no longer shows as read-only. Take it out of the clients' list of hosts.";
    command.emit({ type: "warning", code: "hosts", message });
  }
  await removeState(command, migration.target);
  return {
    aborted: true,
    targetReached: true,
    ...(dropping ? { copyDropped: true } : isShared && stored.planned && !adopted ? { targetShared: true } : {}),
    ...(adopted ? { adopted: true } : stored.planned ? {} : { nothingCopied: true }),
  };
}

async function giveUpReservation(migration: Migration, notes: SourceNotes, reserved: Reserved): Promise<AbortResult> {
  const { command, source, servers } = migration;
  const freedBytes = (await readSlot(source, notes.name))?.retainedBytes ?? 0;
  if (!isReservedServer(reserved, servers.source))
    command.emit({
      type: "warning",
      code: "wrong-server",
      message: `This source may be a copy. If it is, the database that was reserved, ${reserved.address}, goes on keeping its WAL: abort there too.`,
    });
  await command.confirm(
    `Give up the reservation, and the ${formatSize(freedBytes)} of WAL that it keeps? No copy that was made until now can then be adopted.`,
  );
  await restoreSource(command, source, notes);
  return { aborted: true, targetReached: !command.lacksTarget, freedBytes };
}

async function dropCopy(migration: Migration): Promise<void> {
  const { target, features } = migration;
  migration.step("remove.copy");
  await dismissWorkers(target);
  await target.transaction(async () => {
    await features.transforms.drop(target, "all");
    // A raw copy may use a type that is about to go.
    const reversed = await readRawCopied(target);
    await forgetTables(target, reversed);
    await dropRawCopies(target, reversed);
  }, REPLAN);
  await undoCopy(target);
  await undoLargeObjects(target);
}

async function restoreSource(command: Command, source: Connection, notes: SourceNotes): Promise<void> {
  await command.confirm(QUESTION);
  if (!(await reopen(command, source))) throw tooLate({ is: "sealed" }, "abort");
  await endTasks(source);
  await stopReplication(command, source, notes);
  // The rollback's state, if it was readied.
  await removeState(command, source);
  await removeSourceSchema(command, source);
}
