import { slotWarnings, unreadWarnings } from "../changes/slot-health.js";
import type { Progress } from "../events.js";
import { findRehearsal } from "../features/rehearsal/leftovers.js";
import { readRollbackStatus, type RollbackStatus } from "../features/rollback/status.js";
import { readPause } from "../features/traffic/pause.js";
import { type Company, readCompany } from "../features/traffic/sessions.js";
import { findObstacles } from "../migration/check.js";
import type { Migration } from "../migration/migration.js";
import type { ProgressReader } from "../migration/monitor.js";
import { findReplacedServer } from "../migration/replaced-servers.js";
import { summarize, type Summary } from "../migration/summary.js";
import { type Blocked, readBlocked } from "../postgres/activity.js";
import { readSlot, type Slot } from "../postgres/slots.js";
import { blockersOf, type Finding, those, warning } from "../report/finding.js";
import { busyAmong } from "../state/processes.js";
import { type Lag, readLag, readTaskKinds, type TaskKind } from "../state/progress.js";
import { readRecord, isSwitchDue } from "../state/record.js";
import { readSourceNotes } from "../state/source-notes.js";
import { countBacklog } from "../state/staging.js";

export interface Status extends Summary {
  slot: ({ name: string } & Pick<Slot, "active" | "lagBytes" | "retainedBytes" | "headroomBytes">) | null;
  /** When `verify` last passed. */
  verifiedAt: string | null;
  /** Changes that are staged and not yet merged. */
  backlog: number;
  /** How far the target is behind the source. Null before the copy is done, and after the seal. */
  lag: Lag | null;
  /** Null unless the target is live, and its writes are being captured. */
  wayBack: RollbackStatus | null;
  /** It is a rehearsal's, and not the migration's. */
  rehearsal: boolean;
  tasks: { done: number; total: number; kinds: Omit<TaskKind, "pendingMs">[] };
  progress: Progress;
  /** Who waits for whose lock, on either server. */
  blocked: Blocked[];
  /** After Go Live: who is still on the database that was left. */
  remaining: Company | null;
  blockers: Finding[];
  warnings: Finding[];
}

/** Changes nothing, and waits for no runner. */
export async function status(migration: Migration, reader: ProgressReader): Promise<Status> {
  const { source, target, stored, notes } = migration;
  const summary = await summarize(migration);
  const name = stored?.name ?? notes?.name ?? "";
  const slot = await readSlot(source, name);
  const back =
    summary.sealed && !summary.rolledBack && stored?.wayBack ? await readRollbackStatus(migration, summary) : undefined;
  const obstacles =
    notes && !summary.sealed
      ? await findObstacles(migration)
      : those(await findReplacedServer(migration), ...(back?.obstacles ?? []));
  const blockers = blockersOf(obstacles);
  const kinds = (stored ? await readTaskKinds(target) : []).map(({ kind, done, pending, meanMs }) => ({
    kind,
    done,
    pending,
    meanMs,
  }));
  const sum = (field: "done" | "pending"): number => kinds.reduce((total, kind) => total + kind[field], 0);
  const progress = await reader.read(migration);
  const next = progress.paused ? "rcdml resume" : summary.next;
  return {
    ...summary,
    blockers,
    verifiedAt: stored?.verifiedAt ? new Date(stored.verifiedAt).toJSON() : null,
    remaining: await readRemaining(migration, summary),
    progress,
    lag: notes && summary.phase === "bulk-copy" ? await readLag(migration) : null,
    wayBack: back?.wayBack ?? null,
    rehearsal: stored?.rehearsal ?? false,
    blocked: [...(await readBlocked(source)), ...(await readBlocked(target))],
    next: stored?.rehearsal
      ? null
      : (/rcdml (abort|repair|cleanup( --unseal)?|bulk-copy .*)/s.exec(blockers[0]?.fix ?? "")?.[0] ?? next),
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
    tasks: { kinds, done: sum("done"), total: sum("done") + sum("pending") },
    warnings: [
      ...obstacles.filter(({ level }) => level === "warning"),
      ...(summary.next === "rcdml repair" && blockers.length === 0 ? [DIFFERS] : []),
      ...slotWarnings(slot),
      ...(summary.sealed || summary.working.length > 0 ? [] : unreadWarnings(slot, "rcdml run --follow")),
      ...(await switchWarnings(migration, summary)),
      ...(notes && (summary.sealed || !summary.frozen) && (await readPause(source)) !== 0
        ? [pauseWarning(summary)]
        : []),
      ...(back?.warnings ?? []),
      ...(notes && !stored && !summary.sealed ? [STRANGER] : []),
      ...(await findRehearsal(migration)),
    ],
  };
}

async function readRemaining({ source, target }: Migration, { sealed, rolledBack }: Summary): Promise<Company | null> {
  const left = rolledBack ? target : source;
  const notes = sealed || rolledBack ? await readSourceNotes(left) : undefined;
  return notes ? readCompany(left, notes.name) : null;
}

/** The seal has been made, and the command that was to switch traffic has failed or was killed. */
async function switchWarnings(
  { source, stored, plan }: Migration,
  { rolledBack, working }: Summary,
): Promise<Finding[]> {
  const record = rolledBack ? await readRecord(source) : stored;
  if (record?.phase !== "go-live" || !isSwitchDue(record, plan) || busyAmong(working)) return [];
  return [
    warning(
      `The switch of traffic failed or was cut short. Clients may still be on the sealed ${rolledBack ? "target" : "source"}, where they cannot write.`,
      `Remove the cause, then repeat the switch with: rcdml ${rolledBack ? "rollback" : "go-live"}`,
    ),
  ];
}

const DIFFERS = warning(
  "The last merge or verify found that the target's rows differ from the source's.",
  "The source is unharmed. To copy only the rows that differ, run: rcdml repair",
);

const STRANGER = warning(
  "The source is in a migration that this target knows nothing of.",
  "Give that migration's target, or end it with rcdml abort.",
);

function pauseWarning({ sealed }: Summary): Finding {
  return warning(
    "rcdml has told PgBouncer to hold its clients, and has not released them.",
    `If no command is at work, run this with the plan: rcdml ${sealed ? "go-live" : "merge"}`,
  );
}
