import { isDeepStrictEqual } from "node:util";
import type { Progress } from "../events.js";
import { type ConsumerStatus, readConsumers } from "../features/consumers/status.js";
import { readRollbackStatus, type RollbackStatus } from "../features/rollback/status.js";
import { findPromotion } from "../features/standby/following.js";
import { type Company, readCompany } from "../features/traffic/sessions.js";
import { describeDisorder } from "../lifecycle/refusals.js";
import { DIFFERS, findObstacles } from "../migration/check.js";
import type { Migration } from "../migration/migration.js";
import { ProgressReader } from "../migration/opening/monitor.js";
import { findReplacedServer } from "../migration/opening/replaced-servers.js";
import { summarize, type Summary } from "../migration/summary.js";
import { type Blocked, readBlocked } from "../postgres/locks/activity.js";
import { readSlot, type Slot } from "../postgres/wal/slots.js";
import { blockersOf, type Finding, those } from "../report/finding.js";
import { type JournalEntry, readJournal } from "../state/journal.js";
import { busyAmong } from "../state/processes.js";
import { type Lag, readLag, readTaskKinds, type TaskKind } from "../state/progress.js";
import { isRehearsing } from "../state/runner-lock.js";
import { readSourceNotes } from "../state/source-notes.js";
import { countBacklog } from "../state/staging.js";
import { commandIn } from "../words.js";
import { findWarnings } from "./status-warnings.js";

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
  consumers: ConsumerStatus[];
  /** After Go Live: who is still on the database that was left. */
  remaining: Company | null;
  /** Who has run what, the latest first. */
  journal: JournalEntry[];
  /** With `databases`: each one's own. */
  databases?: (Status & { database: string })[];
  blockers: Finding[];
  warnings: Finding[];
}

/** Rates come from one look and the next, on the same connections. */
const readers = new WeakMap<Migration, ProgressReader>();

/** Changes nothing, and waits for no runner. */
export async function status(
  migration: Migration,
  reader = readers.get(migration) ?? new ProgressReader(migration),
): Promise<Status> {
  readers.set(migration, reader);
  const { facts } = migration;
  const now = await readStatus(migration, reader);
  if (now.blockers.length === 0) return now;
  // Another command may have moved on during the look: a slot that Go Live has dropped is not lost.
  await migration.load();
  return isDeepStrictEqual(facts, migration.facts) ? now : status(migration, reader);
}

async function readStatus(migration: Migration, reader: ProgressReader): Promise<Status> {
  const { source, target, stored, notes } = migration;
  const summary = await summarize(migration);
  const name = stored?.name ?? notes?.name ?? "";
  const slot = await readSlot(source, name);
  const back =
    summary.sealed && !summary.rolledBack && stored?.hasRollback
      ? await readRollbackStatus(migration, summary)
      : undefined;
  const { stage } = migration;
  const obstacles =
    stage.is === "ending"
      ? those(describeDisorder(stage))
      : notes && !summary.sealed
        ? those(await findPromotion(migration), ...(await findObstacles(migration)))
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
  const verifiedAt = back?.verifiedAt ?? stored?.verifiedAt;
  const handovers = await readConsumers(migration);
  const isIdle = !busyAmong(summary.working);
  let next = progress.paused ? "rcdml resume" : (isIdle && handovers.next) || summary.next;
  if (isIdle && notes?.deleting) next = "rcdml purge";
  if (isIdle && migration.reading.back?.notes?.deleting) next = "rcdml cleanup --drop-copy";
  if (migration.reading.rehearsal || stored?.rehearsal)
    next = (await isRehearsing(source)) ? null : "rcdml abort --rehearsal";
  return {
    ...summary,
    blockers,
    verifiedAt: verifiedAt ? new Date(verifiedAt).toJSON() : null,
    consumers: handovers.consumers,
    remaining: await readRemaining(migration, summary),
    journal: await readJournals(migration),
    progress,
    lag: notes && summary.phase === "bulk-copy" ? await readLag(migration) : null,
    wayBack: back?.wayBack ?? null,
    rehearsal: stored?.rehearsal ?? false,
    blocked: [...(await readBlocked(source)), ...(target === source ? [] : await readBlocked(target))],
    next: stored?.rehearsal ? next : (commandIn(blockers[0]?.fix ?? "") ?? next),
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
      ...(await findWarnings(migration, summary, slot)),
      ...(notes && summary.next === "rcdml repair" && blockers.length === 0 ? [DIFFERS] : []),
      ...obstacles.filter(({ level }) => level === "warning"),
      ...(isIdle ? handovers.warnings : []),
      ...(back?.warnings ?? []),
    ],
  };
}

/** A rollback's is on the source. */
async function readJournals({ source, target, reading }: Migration): Promise<JournalEntry[]> {
  const [back, forward] = await Promise.all([
    (reading.back?.record?.format ?? 0) >= 3 ? readJournal(source, { back: true }) : [],
    (reading.record?.format ?? 0) >= 3 ? readJournal(target, { back: false }) : [],
  ]);
  return [...back, ...forward].sort((a, b) => b.at.localeCompare(a.at));
}

async function readRemaining(
  { source, target, stored }: Migration,
  { sealed, rolledBack }: Summary,
): Promise<Company | null> {
  const left = rolledBack ? target : source;
  const notes = sealed || rolledBack ? await readSourceNotes(left) : undefined;
  return notes && !notes.tenant ? readCompany(left, notes.name, stored) : null;
}
