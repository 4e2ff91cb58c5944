import { FAR, findAbsentStandby, slotWarnings, unreadWarnings } from "../changes/slot-health.js";
import { findSlowCommands } from "../cutover/plan-commands.js";
import { findUnfinishedHook } from "../features/hooks/due.js";
import { findRehearsal } from "../features/rehearsal/leftovers.js";
import { readPause } from "../features/traffic/pause.js";
import { hasNotedWrite } from "../freeze/target-guard.js";
import type { Migration } from "../migration/migration.js";
import { findFullDisk } from "../migration/opening/full-disk.js";
import { findStalled } from "../migration/opening/heartbeat.js";
import { warnOfReservedWal } from "../migration/opening/reserved.js";
import type { Summary } from "../migration/summary.js";
import { formatSize } from "../plan/quantities.js";
import type { Slot } from "../postgres/wal/slots.js";
import { type Finding, those, warning } from "../report/finding.js";
import { busyAmong } from "../state/processes.js";
import { FORMAT } from "../state/schema.js";
import { rcdml, say } from "../words.js";

/** What is wrong with how things were left, though it stops no command. The most urgent comes first. */
export async function findWarnings(migration: Migration, summary: Summary, slot: Slot | undefined): Promise<Finding[]> {
  const { source, servers, stored, notes, stage } = migration;
  const broken = stage.is === "broken" ? stage.why : undefined;
  const { frozen, sealed, expired, working } = summary;
  const idle = !busyAmong(working);
  return those(
    frozen && !sealed && idle && FROZEN,
    summary.targetFrozenUntil !== null && idle && TARGET_FROZEN,
    idle && (await findUnfinishedSwitch(migration)),
    ...(await findStalls(migration, summary, slot)),
    findFullDisk(migration.reading.back?.notes ?? notes),
    idle && findUnfinishedHook(migration),
    notes && (sealed || !frozen) && (await readPause(source)) !== 0 && pauseWarning(summary),
    expired && idle && EXPIRED,
    slot && stored && !sealed && (await findAbsentStandby(servers.source, source, stored.name)),
    ...slotWarnings(slot),
    summary.reserved && slot && warnOfReservedWal(formatSize(slot.retainedBytes)),
    ...(sealed || frozen || summary.reserved || working.length > 0 ? [] : unreadWarnings(slot, "rcdml run --follow")),
    (broken === "stranger" || broken === "successor") && STRANGER,
    (broken === "aborted" || broken === "restored") && !stored?.rehearsal && idle && FORGOTTEN,
    ...(await findRehearsal(migration)),
  );
}

/** A freeze has a deadline of its own, and a command that only stages has nothing to do until the slot is behind. */
async function findStalls(
  { source, target, plan }: Migration,
  summary: Summary,
  slot: Slot | undefined,
): Promise<Finding[]> {
  const slow = await findSlowCommands([source, target]);
  if (slow.length > 0 || (summary.frozen && !summary.sealed) || summary.targetFrozenUntil !== null) return slow;
  const due = summary.working.filter(({ doing }) => doing !== "staging" || (slot?.lagBytes ?? 0) > FAR);
  // A rollback's state is on the source.
  return (await Promise.all([source, target].map((side) => findStalled(side, due, 2 * plan.wait.silence)))).flat();
}

const FROZEN = warning(
  "frozen",
  "The source refuses writes, and no command is at work on the cutover.",
  say`Go on at once with the next step. To give up, and lift the freeze: ${rcdml("abort")}`,
);

const TARGET_FROZEN = warning(
  "frozen",
  "Neither database takes writes: a rollback has frozen the target, and was cut short.",
  "Finish it at once with the next step. Or wait until the freeze expires, and stay on the target.",
);

const EXPIRED = warning(
  "freeze-expired",
  "The last freeze ended before Go Live, at downtime.max or after a failure.",
  "Nothing is lost. Raise downtime.max if it was too short, and cut over again.",
);

/** The seal has been made, and the command that was to finish has failed or was killed. The watchdog or a pool may have gone on alone. */
async function findUnfinishedSwitch(migration: Migration): Promise<Finding | undefined> {
  const { stage, facts } = migration;
  const isBack = stage.is === "returning";
  const [left, filled] = isBack ? ["target", "source"] : ["source", "target"];
  if (stage.is === "sealed" || (isBack && stage.due === "rest")) {
    const hasMoved = isBack ? facts.guard !== "sealed" : await hasMovedToTarget(migration);
    return warning(
      "sealed",
      hasMoved
        ? `${isBack ? "The rollback" : "Go Live"} was cut short after the seal. The ${filled} is taking writes.`
        : `The application cannot write: ${isBack ? "the rollback" : "Go Live"} was cut short after the seal.`,
      "No row is lost, but this does not end by itself. Go on at once with the next step.",
    );
  }
  if (!(stage.is === "live" && stage.switchDue) && !(isBack && stage.due === "switch")) return undefined;
  return warning(
    "switch-failed",
    `The switch of traffic failed or was cut short. Clients may still be on the sealed ${left}, which refuses their writes.`,
    `If you have switched by hand, give --switched to cleanup. Otherwise remove the cause, and repeat the switch with: rcdml ${isBack ? "rollback" : "go-live"}`,
  );
}

async function hasMovedToTarget({ source, target, plan, record }: Migration): Promise<boolean> {
  if (plan.switch.pgbouncer && (await readPause(source)) === 0) return true;
  return record.format === FORMAT && hasNotedWrite(target);
}

const STRANGER = warning(
  "other-migration",
  "The source is in a migration that this target knows nothing of.",
  "Give that migration's target, or end it with rcdml abort.",
);

const FORGOTTEN = warning(
  "source-forgot",
  "The source has no trace of this migration: it was restored from a backup, or the migration was aborted there alone.",
  say`To keep the copy and go on: rcdml repair. To give up: ${rcdml("abort")}`,
);

function pauseWarning({ sealed }: Summary): Finding {
  return warning(
    "pgbouncer-paused",
    "rcdml has told PgBouncer to hold its clients, and has not released them.",
    `If no command is at work, run this with the plan: rcdml ${sealed ? "go-live" : "merge"}`,
  );
}
