import { type Finding, warning } from "../catalog/preflight/finding.js";
import { type Lease, peekLease } from "../cutover/lease.js";
import { findObstacles } from "../phases/check.js";
import type { Migration } from "../phases/migration.js";
import { formatSize } from "../plan/quantities.js";
import { readSlot, type Slot } from "../postgres/slots.js";
import { type MigrationRecord, type Phase, PHASES } from "../state/record.js";
import { countBacklog } from "../state/staging.js";
import { type LedgerLine, readLedger } from "../state/tables.js";
import { countTasks } from "../state/tasks.js";

export interface Summary {
  /** The last one finished. */
  phase: Phase | "none";
  /** The source refuses writes now. */
  frozen: boolean;
  sealed: boolean;
  /** When the freeze ends by itself. */
  frozenUntil: string | null;
  /** The command to type. */
  next: string | null;
  tables: LedgerLine[];
  phaseMs: MigrationRecord["phaseMs"];
  /** From the freeze to the start of the switch. */
  pauseMs: number | null;
}

export interface Status extends Summary {
  slot: ({ name: string } & Pick<Slot, "active" | "lagBytes" | "retainedBytes" | "headroomBytes">) | null;
  /** Changes that are staged and not yet merged. */
  backlog: number;
  tasks: { done: number; total: number };
  blockers: Finding[];
  warnings: Finding[];
}

/** Where the migration stands. The source has the last word: a freeze may have run out, or a seal gone unrecorded. */
export async function summarize(migration: Migration): Promise<Summary> {
  const { stored, notes } = migration;
  const lease = notes && (await peekLease(migration.source));
  const sealed = typeof lease?.sealedAt === "number" && lease.frozen;
  const lapsed =
    stored?.downtime &&
    stored.phase !== "go-live" &&
    !sealed &&
    !(lease?.frozen && lease.deadline === stored.downtime.deadline);
  const phase = lapsed ? "bulk-copy" : (stored?.phase ?? "none");
  return {
    phase,
    sealed,
    frozen: lease?.frozen ?? false,
    frozenUntil: lease?.frozen && !sealed ? deadlineOf(lease) : null,
    next: nextCommand(migration, phase, sealed),
    tables: stored ? await readLedger(migration.target) : [],
    phaseMs: stored?.phaseMs ?? {},
    pauseMs: stored?.pauseMs ?? null,
  };
}

function deadlineOf({ deadline }: Lease): string | null {
  return new Date(deadline).toJSON();
}

function nextCommand({ stored, notes, plan }: Migration, phase: Summary["phase"], sealed: boolean): string | null {
  if (!stored && notes) return sealed ? null : "rcdml abort";
  if (phase === "go-live")
    return plan.switch.command !== undefined && !stored?.switched ? "rcdml go-live" : "rcdml cleanup";
  if (phase !== "none" && !notes) return "rcdml abort";
  return `rcdml ${PHASES[phase === "none" ? 0 : PHASES.indexOf(phase) + 1]}`;
}

/** Changes nothing, and waits for no runner. */
export async function status(migration: Migration): Promise<Status> {
  const { source, target, stored, notes } = migration;
  const summary = await summarize(migration);
  const name = stored?.name ?? notes?.name ?? "";
  const slot = await readSlot(source, name);
  const blockers = notes && !summary.sealed ? await findObstacles(migration) : [];
  const { done, total } = stored ? await countTasks(target) : { done: 0, total: 0 };
  return {
    ...summary,
    blockers,
    next: /rcdml (abort|bulk-copy .*)/s.exec(blockers[0]?.fix ?? "")?.[0] ?? summary.next,
    slot: slot
      ? {
          name,
          active: slot.active,
          lagBytes: slot.lagBytes,
          retainedBytes: slot.retainedBytes,
          headroomBytes: slot.headroomBytes,
        }
      : null,
    backlog: stored ? await countBacklog(target) : 0,
    tasks: { done, total },
    warnings: [...slotWarnings(slot), ...(notes && !stored && !summary.sealed ? [STRANGER] : [])],
  };
}

const STRANGER = warning(
  "The source is in a migration that this target knows nothing of.",
  "Give that migration's target, or end it with rcdml abort.",
);

function slotWarnings(slot: Slot | undefined): Finding[] {
  if (!slot || slot.headroomBytes === null || slot.headroomBytes > slot.retainedBytes) return [];
  return [
    warning(
      `The slot retains ${formatSize(slot.retainedBytes)} of WAL, and is lost after ${formatSize(Math.max(0, slot.headroomBytes))} more (max_slot_wal_keep_size).`,
      "Keep rcdml replicate --follow running.",
    ),
  ];
}
