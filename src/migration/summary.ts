import { readTablesLeftBehind } from "../catalog/left-behind.js";
import { type Refusal, refusal } from "../errors.js";
import { type FreezeState, peekFreeze } from "../freeze/freeze-state.js";
import type { Connection } from "../postgres/connect/connection.js";
import { type Working, busyAmong, readWorking } from "../state/processes.js";
import {
  isSwitchDue,
  isVerified,
  type MigrationRecord,
  type Phase,
  PHASES,
  readRecord,
  needsRepair,
  type Selection,
} from "../state/record.js";
import { readSourceNotes } from "../state/source-notes.js";
import { type RowCounts, readRowCounts, type TransformLine } from "../state/tables.js";
import type { Migration } from "./migration.js";

/** The source's tables whose rows the plan does not move. */
export interface LeftBehind {
  leftBehind: number;
  leftBehindTables: string[];
}

export interface Summary extends LeftBehind {
  /** The last one finished. */
  phase: Phase | "none";
  /** The source refuses writes now. */
  frozen: boolean;
  sealed: boolean;
  /** The target is sealed in its turn. */
  rolledBack: boolean;
  /** A `verify` has passed since the copy. From the freeze on: it had by then. */
  verified: boolean;
  /** When the freeze ends by itself. */
  frozenUntil: string | null;
  /** `replicate` has begun, and the state has not been removed since. */
  started: boolean;
  /** The last freeze ended without Go Live. */
  expired: boolean;
  /** Go Live is done, and a rollback is still possible. */
  canRollBack: boolean;
  /** A rollback has frozen the target, until then. */
  targetFrozenUntil: string | null;
  /** The plan's switch has sent the application to the target. */
  switched: boolean;
  /** Other commands that are at work. */
  working: Working[];
  /** The command to type. Null if there is none, or if another command has to finish first. */
  next: string | null;
  tables: RowCounts[];
  rules: TransformLine[];
  phaseMs: MigrationRecord["phaseMs"];
  /** From the freeze to the start of the switch. */
  pauseMs: number | null;
}

/** Where the migration stands. The source has the last word: a freeze may have run out, or a seal gone unrecorded. */
export async function summarize(migration: Migration): Promise<Summary> {
  const { stored, notes } = migration;
  const freezeState = notes && (await peekFreeze(migration.source));
  const sealed = typeof freezeState?.sealedAt === "number" && freezeState.frozen;
  const expired =
    stored?.downtime &&
    stored.phase !== "go-live" &&
    !sealed &&
    !(freezeState?.frozen && freezeState.deadline === stored.downtime.deadline);
  const phase = expired ? "bulk-copy" : (stored?.phase ?? "none");
  const rolledBack = await migration.features.rollback.hasHappened(migration);
  const canRollBack = phase === "go-live" && !rolledBack && stored?.hasRollback === true;
  const back =
    canRollBack && (await readSourceNotes(migration.target)) ? await peekFreeze(migration.target) : undefined;
  const standing = {
    phase,
    sealed,
    rolledBack,
    canRollBack,
    targetFrozenUntil: back?.frozen ? deadlineOf(back) : null,
    switched: stored?.switched ?? false,
    started: stored !== undefined,
    expired: phase === "bulk-copy" && !freezeState?.frozen && (Boolean(expired) || stored?.expired === true),
    verified: stored !== undefined && ((expired ? undefined : stored.downtime?.verified) ?? isVerified(stored)),
    frozen: freezeState?.frozen ?? false,
    frozenUntil: freezeState?.frozen && !sealed ? deadlineOf(freezeState) : null,
    working: await readOthers(migration, canRollBack || rolledBack),
  };
  const next = rolledBack ? await nextAfterRollback(migration, sealed) : nextCommand(migration, standing);
  const [tables, left] = await Promise.all([
    stored ? readRowCounts(migration.target) : [],
    countLeftBehind(migration.source, migration.scope.selection),
  ]);
  return {
    ...standing,
    ...left,
    next: busyAmong(standing.working) ? null : next,
    tables,
    rules: stored?.selection.transforms?.length
      ? await migration.features.transforms.readRowCounts(migration.target)
      : [],
    phaseMs: stored?.phaseMs ?? {},
    pauseMs: stored?.pauseMs ?? null,
  };
}

export async function countLeftBehind(source: Connection, selection: Selection): Promise<LeftBehind> {
  const labels = (await readTablesLeftBehind(source, selection)).map(({ label }) => label);
  return { leftBehind: labels.length, leftBehindTables: labels };
}

/** For a command that would move forward, or give up, once a rollback has sealed the target. */
export function afterRollback({ sealed }: Pick<Summary, "sealed">): Refusal {
  return sealed
    ? refusal("A rollback has sealed the target, and has not finished.", "Finish it with: rcdml rollback")
    : refusal(
        "This migration has been rolled back: the source takes writes, and the target is sealed.",
        "A new migration needs an empty target. To see how to end this one: rcdml status",
      );
}

export function deadlineOf({ deadline }: FreezeState): string | null {
  return new Date(deadline).toJSON();
}

/** Inside the freeze it is not worth a round trip. The state of a rollback is on the source. */
async function readOthers({ source, target, freeze }: Migration, reversed: boolean): Promise<Working[]> {
  if (freeze.isHeld) return [];
  const found = (await Promise.all([target, ...(reversed ? [source] : [])].map(readWorking))).flat();
  return found.filter(
    (one, index) => index === found.findIndex(({ pid, host }) => pid === one.pid && host === one.host),
  );
}

function nextCommand(
  { stored, notes, plan, servers }: Migration,
  {
    phase,
    sealed,
    frozen,
    verified,
    canRollBack,
    targetFrozenUntil,
    working,
  }: Omit<Summary, "next" | "tables" | "rules" | "phaseMs" | "pauseMs" | keyof LeftBehind>,
): string | null {
  if (!stored && notes) return sealed ? null : "rcdml abort";
  if (phase === "go-live") {
    if (targetFrozenUntil !== null) return "rcdml rollback --reuse-verify";
    if (stored && isSwitchDue(stored, plan)) return "rcdml go-live";
    if (!canRollBack) return "rcdml cleanup";
    return working.some(({ doing }) => doing === "syncing") ? null : "rcdml merge --follow";
  }
  if (notes?.ending) return "rcdml abort";
  // A source that has lost its notes without a restart has not been restored, but aborted alone.
  if (!notes && phase !== "none")
    return (stored?.sourceLife?.started ?? servers.source.started) === servers.source.started
      ? "rcdml abort"
      : "rcdml repair";
  if (phase === "bulk-copy" && !frozen) {
    if (stored && needsRepair(stored)) return "rcdml repair";
    if (!verified) return "rcdml verify";
  }
  return `rcdml ${PHASES[phase === "none" ? 0 : PHASES.indexOf(phase) + 1]}`;
}

async function nextAfterRollback({ source, stored, plan }: Migration, sealed: boolean): Promise<string | null> {
  const reversed = await readRecord(source);
  const unfinished = reversed && (sealed || reversed.phase !== "go-live" || isSwitchDue(reversed, plan));
  return unfinished ? "rcdml rollback" : stored ? "rcdml cleanup" : null;
}
