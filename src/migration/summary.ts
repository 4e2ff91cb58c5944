import { readTablesLeftBehind } from "../catalog/left-behind.js";
import type { FreezeState } from "../freeze/freeze-state.js";
import { nextIn } from "../lifecycle/rules.js";
import { hasSealed, stageOf } from "../lifecycle/stage.js";
import { describeTenant } from "../plan/names.js";
import type { Connection } from "../postgres/connect/connection.js";
import type { Sides } from "../postgres/connect/workers.js";
import { busyAmong, readWorking, type Working } from "../state/processes.js";
import { isVerified, type MigrationRecord, type Phase, type Selection } from "../state/record.js";
import { readRowCounts, type RowCounts, type TransformLine } from "../state/tables.js";
import type { Migration, Using } from "./migration.js";

/** The source's tables whose rows the plan does not move. */
export interface LeftBehind {
  leftBehind: number;
  leftBehindTables: string[];
}

export interface Summary extends LeftBehind {
  /** Who moves, if it is only a tenant. */
  tenant?: string;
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
  /** `reserve` has begun, and no copy has been adopted yet. */
  reserved: boolean;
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
  /** And to its end. Null with no switch. */
  switchedMs: number | null;
}

/** Where the migration stands, as scripts read it. */
export async function summarize(migration: Migration): Promise<Summary> {
  const { stored, facts, reading } = migration;
  const stage = stageOf(facts);
  const sealed = facts.guard === "sealed";
  const rolledBack = hasSealed(facts.back);
  const stands = hasSealed(facts) || (stage.is === "frozen" && stage.due !== "downtime");
  const isLapsed = !stands && (facts.phase === "downtime" || facts.phase === "merge");
  const canRollBack = stage.is === "live" && stage.rollback !== undefined;
  const standing = {
    phase: isLapsed ? "bulk-copy" : (facts.phase ?? "none"),
    sealed,
    rolledBack,
    canRollBack,
    targetFrozenUntil: canRollBack && facts.back?.guard === "frozen" ? deadlineOf(reading.back?.freeze) : null,
    switched: stored?.switched ?? false,
    started: stored !== undefined,
    reserved: stage.is === "reserved",
    expired: stage.is === "syncing" && stage.expired,
    verified: stored !== undefined && ((isLapsed ? undefined : stored.downtime?.verified) ?? isVerified(stored)),
    frozen: sealed || facts.guard === "frozen",
    frozenUntil: facts.guard === "frozen" ? deadlineOf(reading.freeze) : null,
    working: await readOthers(migration, canRollBack || rolledBack),
  };
  const due = nextIn(stage);
  const { tenant } = migration.scope.selection;
  const { switchedAt, frozenAt = 0 } = stored?.downtime ?? {};
  const isAdopting = stage.is === "copying" && migration.isAdopting;
  const isFollowed =
    stage.is === "live" && due?.verb === "merge" && standing.working.some(({ doing }) => doing === "syncing");
  const [tables, left] = await Promise.all([
    stored ? readRowCounts(migration.target) : [],
    countLeftBehind(migration.source, migration.scope.selection),
  ]);
  return {
    ...(tenant && { tenant: describeTenant(tenant) }),
    ...standing,
    ...left,
    next: busyAmong(standing.working) || isFollowed ? null : isAdopting ? "rcdml adopt" : (due?.command ?? null),
    tables,
    rules: stored?.selection.transforms?.length
      ? await migration.features.transforms.readRowCounts(migration.target)
      : [],
    phaseMs: stored?.phaseMs ?? {},
    pauseMs: stored?.pauseMs ?? null,
    switchedMs: switchedAt === undefined ? null : switchedAt - frozenAt,
  };
}

export async function countLeftBehind(source: Connection, selection: Selection): Promise<LeftBehind> {
  const labels = (await readTablesLeftBehind(source, selection)).map(({ label }) => label);
  return { leftBehind: labels.length, leftBehindTables: labels };
}

function deadlineOf(freeze: FreezeState | undefined): string | null {
  return freeze ? new Date(freeze.deadline).toJSON() : null;
}

/** Inside the freeze it is not worth a round trip. The state of a rollback is on the source. */
async function readOthers({ source, target, freeze }: Sides & Using<"freeze">, reversed: boolean): Promise<Working[]> {
  if (freeze.isHeld) return [];
  const found = (await Promise.all([target, ...(reversed ? [source] : [])].map(readWorking))).flat();
  return found.filter(
    (one, index) => index === found.findIndex(({ pid, host }) => pid === one.pid && host === one.host),
  );
}
