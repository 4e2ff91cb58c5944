import { findAbsentStandby, slotWarnings, unreadWarnings } from "../changes/slot-health.js";
import { findRehearsal } from "../features/rehearsal/leftovers.js";
import { readPause } from "../features/traffic/pause.js";
import { Migration } from "../migration/migration.js";
import type { Summary } from "../migration/summary.js";
import type { Slot } from "../postgres/wal/slots.js";
import { type Finding, those, warning, blocker } from "../report/finding.js";
import { busyAmong } from "../state/processes.js";
import { readRecord, isSwitchDue } from "../state/record.js";

/** What is wrong with how things were left, though it stops no command. The most urgent comes first. */
export async function findWarnings(migration: Migration, summary: Summary, slot: Slot | undefined): Promise<Finding[]> {
  const { source, servers, stored, notes } = migration;
  const { frozen, sealed, expired, working } = summary;
  const idle = !busyAmong(working);
  return those(
    frozen && !sealed && idle && FROZEN,
    summary.targetFrozenUntil !== null && idle && TARGET_FROZEN,
    sealed && stored && (summary.rolledBack || stored.phase !== "go-live") && idle && leftSealed(summary),
    ...(await switchWarnings(migration, summary)),
    notes && (sealed || !frozen) && (await readPause(source)) !== 0 && pauseWarning(summary),
    expired && idle && EXPIRED,
    slot && stored && !sealed && (await findAbsentStandby(servers.source, source, stored.name)),
    ...slotWarnings(slot),
    ...(sealed || frozen || working.length > 0 ? [] : unreadWarnings(slot, "rcdml run --follow")),
    notes && !stored && !sealed && STRANGER,
    !notes && stored && !stored.rehearsal && !["none", "go-live"].includes(stored.phase) && idle && FORGOTTEN,
    ...(await findRehearsal(migration)),
  );
}

const FROZEN = warning(
  "The source refuses writes, and no command is at work on the cutover.",
  "Go on at once with the next step. To give up, and lift the freeze: rcdml abort",
);

const TARGET_FROZEN = warning(
  "Neither database takes writes: a rollback has frozen the target, and was cut short.",
  "Finish it at once with the next step. Or wait until the freeze expires, and stay on the target.",
);

function leftSealed({ rolledBack }: Summary): Finding {
  return warning(
    `The application cannot write: ${rolledBack ? "the rollback" : "Go Live"} was cut short after the seal.`,
    "No row is lost, but this does not end by itself. Go on at once with the next step.",
  );
}

const EXPIRED = warning(
  "The last freeze ended before Go Live, at downtime.max or after a failure.",
  "Nothing is lost. Raise downtime.max if it was too short, and cut over again.",
);

export const HALF_ABORTED = blocker("An abort has begun, and has not finished.", "Finish it with: rcdml abort");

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
      `If you have switched by hand, give --switched to cleanup. Otherwise remove the cause, and repeat the switch with: rcdml ${rolledBack ? "rollback" : "go-live"}`,
    ),
  ];
}

const STRANGER = warning(
  "The source is in a migration that this target knows nothing of.",
  "Give that migration's target, or end it with rcdml abort.",
);

const FORGOTTEN = warning(
  "The source has no trace of this migration: it was restored from a backup, or the migration was aborted there alone.",
  "To keep the copy and go on: rcdml repair. To give up: rcdml abort",
);

function pauseWarning({ sealed }: Summary): Finding {
  return warning(
    "rcdml has told PgBouncer to hold its clients, and has not released them.",
    `If no command is at work, run this with the plan: rcdml ${sealed ? "go-live" : "merge"}`,
  );
}
