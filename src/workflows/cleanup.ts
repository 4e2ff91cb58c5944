import { problemOf, Refusal, UsageError } from "../errors.js";
import { requireHandedOver, requireNonePending } from "../features/consumers/status.js";
import { findUnfinishedHook } from "../features/hooks/due.js";
import { removeCapture, removeRollback } from "../features/rollback/preparation.js";
import { BOTH_OPEN, openDatabase } from "../features/traffic/hosts.js";
import { readPause } from "../features/traffic/pause.js";
import { readFreeze, unseal } from "../freeze/freeze-state.js";
import { admits } from "../lifecycle/rules.js";
import { hasSealed, type Stage } from "../lifecycle/stage.js";
import type { Command, Invocation, Migration } from "../migration/migration.js";
import { withSide } from "../migration/opening/connect.js";
import { withMigration } from "../migration/opening/open.js";
import { tightenChecks } from "../migration/schema/definitions.js";
import { removeSourceSchema, removeState, stopReplication } from "../migration/syncing/removal.js";
import { describeTenant } from "../plan/names.js";
import type { Connection } from "../postgres/connect/connection.js";
import { Unreachable } from "../postgres/connect/server.js";
import { asEvent } from "../report/finding.js";
import { isSwitchDue, type MigrationRecord, readRecord } from "../state/record.js";
import { lockRunner } from "../state/runner-lock.js";
import { databaseIdentity, readSourceNotes, type SourceNotes } from "../state/source-notes.js";
import { rcdml, say, unchanged } from "../words.js";

export interface CleanupOptions {
  unseal: boolean;
  /** After a tenant's rollback: its rows go from the target, and then their seal. */
  dropCopy?: boolean;
  /** The operator has switched traffic by hand. */
  switched: boolean;
}

export interface CleanupResult {
  /** There was something to remove. */
  removed: boolean;
  /** The database that was left behind is still sealed: the source, or after a rollback the target. */
  sealed: boolean;
  rolledBack: boolean;
  /** Only the rows of this tenant were sealed. */
  tenant?: string;
  /** Only if the target went live without the source, and that is still out of reach. */
  sourceLost?: true;
}

/** After Go Live, removes the slots, the publications and the state. The database that was left stays sealed, unless unsealed. */
export async function cleanup(invocation: Invocation, options: CleanupOptions): Promise<CleanupResult> {
  try {
    return await withMigration(invocation, { exclusive: true, removing: true }, (migration) =>
      cleanBoth(migration, options),
    );
  } catch (error) {
    if (!(error instanceof Unreachable)) throw error;
    let result: CleanupResult | undefined;
    if (error.side === "source" && (error.isGone || !error.lasting) && !options.unseal)
      result = await withSide(invocation, "target", (target) => cleanTargetAlone(invocation, target, options, error));
    if (error.isGone && options.unseal)
      result = await withSide(invocation, error.side === "target" ? "source" : "target", (left) =>
        unsealAlone(invocation, left, error),
      );
    if (!result) throw error;
    return result;
  }
}

export async function cleanBoth(migration: Migration, options: CleanupOptions): Promise<CleanupResult> {
  const { command, source, target, notes, stored, stage, reading } = migration;
  admits(options.unseal ? "unseal" : "cleanup", stage);
  const failed = stage.is === "broken" && stage.why === "target behind";
  const rolledBack = hasSealed(migration.facts.back) && !(stage.is === "returning" && stage.due === "removal");
  if (stored && rolledBack) {
    if (reading.back?.record) requireSwitched(command, reading.back.record, options, await readPause(target));
  } else if (stored && !failed) requireSwitched(command, stored, options, notes && (await readPause(source)));
  if (stage.is === "live" || stage.is === "returned" || (stage.is === "returning" && stage.due === "switch"))
    await requireHandedOver(migration);
  const [left, leftNotes] = rolledBack ? [target, reading.back?.notes] : [source, notes];
  const dropping = options.dropCopy && leftNotes !== undefined ? migration.tenant : undefined;
  if (options.dropCopy && (stored ?? leftNotes) && !(dropping && rolledBack))
    throw new UsageError("usage", "--drop-copy is for a tenant that has been rolled back.", unchanged("Leave it out."));
  if (options.unseal && !dropping && leftNotes?.deleting)
    throw new Refusal(
      "out-of-order",
      "The tenant's old rows are partly deleted, and without the migration rcdml could not delete the rest.",
      unchanged(say`First run: ${rolledBack ? rcdml("cleanup", "--drop-copy") : rcdml("purge")}`),
    );
  if (dropping) await command.confirm("Delete the tenant's rows from the target, and remove the migration?");
  const unsealing = (options.unseal || dropping !== undefined) && leftNotes !== undefined;
  if (stored || unsealing) {
    const lost = stored?.hasRollback && !rolledBack ? describeLostRollback(stage) : "rcdml verify will no longer work.";
    const aside = stored?.selection.transforms?.some(({ dedupe }) => dedupe)
      ? " The duplicates that were set aside go too."
      : "";
    const hook = findUnfinishedHook(migration);
    if (hook) command.emit(asEvent(hook));
    await command.confirm(
      unsealing && leftNotes.tenant
        ? `Remove the migration, and the guard that refuses the writes of ${describeTenant(leftNotes.tenant)} on the ${rolledBack ? "target" : "old source"}? If its old rows are still there, rcdml can then no longer delete them.`
        : unsealing
          ? `Remove the migration, and let the ${rolledBack ? "target" : "old source"} take writes again?${stored ? ` ${lost}` : ""}${aside}${leftNotes.hosts ? ` ${BOTH_OPEN}` : ""}`
          : `Remove the migration's state? ${lost}${aside}`,
    );
  }

  // Without our state, whatever is on a source that was rolled back to is a later migration's.
  if (rolledBack && stored) {
    await removeState(command, source);
    if (notes) await stopReplication(command, source, notes);
    if (notes) await removeSourceSchema(command, source);
    // The target's seal is what tells of a rollback, so that goes after this.
    await removeState(command, target);
  } else if (!rolledBack) {
    if (stored?.hasRollback) await tightenChecks(migration, { source: target, target: source });
    await removeRollback(migration);
    await removeOrphanedRollback(migration);
  }
  if (dropping) {
    await stopReplication(command, left, leftNotes as SourceNotes);
    await dropping.remove();
  }
  if (unsealing) await unseal(left);
  if (unsealing && leftNotes.hosts) {
    await openDatabase(left);
    const message = `Both databases now show as writable. Take the ${rolledBack ? "target" : "old source"} out of the clients' list of hosts.`;
    command.emit({ type: "warning", code: "hosts", message });
  }
  if (leftNotes) await stopReplication(command, left, leftNotes);
  if (unsealing) await removeSourceSchema(command, left);
  await removeState(command, target);
  const sealed = !unsealing && leftNotes !== undefined && (await readFreeze(left)).frozen;
  return {
    removed: stored !== undefined || unsealing,
    sealed,
    rolledBack,
    ...(leftNotes?.tenant && { tenant: describeTenant(leftNotes.tenant) }),
  };
}

function describeLostRollback(stage: Stage): string {
  return stage.is !== "live" || stage.rollback?.is !== "frozen"
    ? "You will no longer be able to roll back."
    : "This gives up the rollback that has frozen the target, and you cannot begin another.";
}

/** An old server that has been switched off must not leave a slot on the live one. Undefined unless the target is that. */
async function cleanTargetAlone(
  command: Command,
  target: Connection,
  options: CleanupOptions,
  why: Error,
): Promise<CleanupResult | undefined> {
  await lockRunner(target);
  const record = await readRecord(target);
  if (record?.phase !== "go-live" || record.back) return undefined;
  if (record.hasRollback && (await readSourceNotes(target)) && (await readFreeze(target)).sealedAt !== null)
    return undefined;
  requireSwitched(command, record, options);
  requireNonePending(record);
  command.emit({
    type: "warning",
    code: "one-side",
    message: say`${problemOf(why)} Going on with the target alone.`,
  });
  await command.confirm(
    `Remove the migration's state from the target?${record.hasRollback ? " You will no longer be able to roll back." : ""}`,
  );
  if (record.hasRollback) await removeCapture(command, target);
  await removeState(command, target);
  // Going live without the source has no pause, and no seal.
  if (record.pauseMs !== null) return { removed: true, sealed: true, rolledBack: false };
  return { removed: true, sealed: false, rolledBack: false, sourceLost: true };
}

/** The other database is lost for good. Undefined unless this one was sealed for that. */
async function unsealAlone(command: Command, left: Connection, why: Error): Promise<CleanupResult | undefined> {
  await lockRunner(left);
  const [notes, rolledBack] = [await readSourceNotes(left), left.side === "target"];
  if (!notes || (notes.backTo !== undefined) !== rolledBack || (await readFreeze(left)).sealedAt === null)
    return undefined;
  const [here, lost] = rolledBack ? ["target", "source"] : ["source", "target"];
  command.emit({ type: "warning", code: "one-side", message: say`${problemOf(why)} Going on with the ${here} alone.` });
  await command.confirm(
    `Let the ${here} take writes again, without the ${lost}? It may lack what was written there, and if that comes back it will take writes too.`,
  );
  await unseal(left);
  if (notes.hosts) await openDatabase(left);
  await stopReplication(command, left, notes);
  await removeState(command, left);
  await removeSourceSchema(command, left);
  command.emit({
    type: "warning",
    code: "one-side",
    message: `If traffic went to the ${lost}, point the application at the ${here}.`,
  });
  return { removed: true, sealed: false, rolledBack };
}

/** What a cleanup of the target alone has left on the source. */
async function removeOrphanedRollback({ command, source, target }: Migration): Promise<void> {
  const record = await readRecord(source);
  if (record?.back && record.sourceIdentity === (await databaseIdentity(target))) await removeState(command, source);
}

/** Unsealing a database that clients still go to would make two writers. */
function requireSwitched({ plan }: Command, record: MigrationRecord, { switched }: CleanupOptions, pause = 0): void {
  if (switched || record.switched || (!isSwitchDue(record, plan) && pause === 0)) return;
  throw new Refusal(
    "switch-failed",
    "Traffic has not been switched yet.",
    unchanged(
      say`Switch it with: ${rcdml(record.back ? "rollback" : "go-live")}\nIf you have done that by hand, add --switched.`,
    ),
  );
}
