import { CUT_OVER, type Failure, FreezeExpired, refusal, type Refusal } from "../errors.js";
import { blocker, type Finding } from "../report/finding.js";
import type { Phase } from "../state/record.js";
import type { Stage } from "./stage.js";

/** The phase that each waits for, unless that is the copy. */
const AFTER: Record<string, Phase> = {
  "bulk-copy": "replicate",
  redo: "replicate",
  repair: "replicate",
  "go-live": "merge",
};

export function tooEarly(stage: Stage, verb: string, awaited = AFTER[verb] ?? "bulk-copy"): Failure {
  const isSealed = stage.is === "sealed";
  if (verb === "rollback")
    return refusal(
      "It is too early for rollback: go-live has not finished.",
      isSealed
        ? "Finish that first, with: rcdml go-live"
        : "The source still has every row. To give up, run: rcdml abort",
    );
  if (stage.is === "broken" && stage.why === "stranger")
    return refusal("This source is in a migration that has not gone live.", "To give that up: rcdml abort");
  if (stage.is === "broken") return outOfOrder(stage);
  if (verb === "cleanup" || verb === "unseal")
    return refusal(
      "It is too early for cleanup: go-live has not finished.",
      `${describeDue(stage)}${isSealed ? "" : "\nTo give up instead: rcdml abort"}`,
    );
  if (verb === "go-live" && stage.is === "syncing" && stage.expired) return freezeExpired();
  if (verb === "go-live" && dueIn(stage) === "replicate") awaited = "replicate";
  return refusal(
    `It is too early for ${verb === "redo" ? "bulk-copy" : verb}: ${awaited} has not finished.`,
    describeDue(stage),
  );
}

function dueIn(stage: Stage): Phase {
  if (stage.is === "frozen") return stage.due;
  if (stage.is === "absent" || stage.is === "starting") return "replicate";
  return stage.is === "copying" ? "bulk-copy" : stage.is === "syncing" ? "downtime" : "go-live";
}

function describeDue(stage: Stage): string {
  const phase = dueIn(stage);
  return phase === "downtime"
    ? `The phase that is due is downtime. To do the whole cutover, run: ${CUT_OVER}`
    : `The command that is due is: rcdml ${phase}`;
}

export function freezeExpired(): FreezeExpired {
  return new FreezeExpired(
    "The freeze ended before Go Live, at downtime.max or after a failure.\nThe source is taking writes again, and nothing is lost. " +
      `Raise downtime.max if it was too short, then run: ${CUT_OVER}`,
  );
}

export function tooLate(stage: Stage, verb: string): Refusal {
  if (verb === "rollback")
    return refusal(
      "A rollback is not possible: the plan did not have rollback: true at the freeze, or cleanup has been run.",
      "To return with every write, migrate the target into a new database.",
    );
  if (verb !== "abort")
    return refusal("The source is sealed and the target is live, so no table can be copied again.", "");
  if (stage.is === "over" && stage.cleaned)
    return refusal("It is too late to abort: the migration is over, and the source is sealed.", "See: rcdml status");
  return refusal(
    "It is too late to abort: the source is sealed, and the target may have taken writes.",
    "Finish with rcdml go-live. After that, if the plan had rollback: true, rcdml rollback returns to the source.",
  );
}

export function alreadyLive(stage: Stage): Refusal {
  return refusal(
    "It is too late to abort: the target is live, and may have taken writes that the source lacks.",
    stage.is === "live" && stage.rollback
      ? "To return to the source with those writes, run: rcdml rollback"
      : "The plan had no rollback: true, so rcdml cannot bring them back. See: rcdml status",
  );
}

/** For a command that would move forward, or give up, once a rollback has sealed the target. */
export function unfinishedRollback(stage: Stage): Refusal {
  return stage.is === "returning" && stage.due === "rest"
    ? refusal("A rollback has sealed the target, and has not finished.", "Finish it with: rcdml rollback")
    : refusal(
        "This migration has been rolled back: the source takes writes, and the target is sealed.",
        "A new migration needs an empty target. To see how to end this one: rcdml status",
      );
}

export function outOfOrder(stage: Stage, isRollback = false): Refusal {
  const { problem, fix } = describeDisorder(stage, { isRollback }) as Finding;
  return refusal(problem, fix);
}

export const STRANGER = blocker(
  "This source is in a migration that this target knows nothing of.",
  "Give that migration's target. To end it instead, run rcdml abort; or, if it went live, rcdml cleanup --unseal.",
);

/** What is wrong, in the stages that no phase leads on from. */
export function describeDisorder(stage: Stage, { isRollback = false } = {}): Finding | undefined {
  if (stage.is === "ending")
    return stage.by === "abort"
      ? blocker("An abort has begun, and has not finished.", "Finish it with: rcdml abort")
      : blocker("A cleanup has begun, and has not finished.", "Finish it with: rcdml cleanup --unseal");
  if (stage.is === "over")
    return stage.cleaned
      ? blocker(
          "This source has been moved already, and is sealed. That migration is over, and cleaned up.",
          "Nothing more needs doing. Only if this source is to take writes again: rcdml cleanup --unseal",
        )
      : STRANGER;
  if (stage.is !== "broken") return undefined;
  const ended = "This migration was ended on the source, and only its state on the target is left.";
  switch (stage.why) {
    case "stranger":
    case "successor":
      return STRANGER;
    case "cleaned":
      return blocker(ended, "Remove the state with: rcdml cleanup");
    case "aborted":
    case "restored":
      return blocker(
        ended,
        `${isRollback ? "" : "If the source was restored from before the migration, rcdml repair goes on with the copy. "}Remove the state with: rcdml abort`,
      );
    case "target behind":
      return blocker(
        "The target has been replaced by an older copy of itself, in a failover or a restore, and lacks changes from before the seal. " +
          "The source is sealed, and has every row.",
        `Send the application to the source, and let that take writes again with: rcdml cleanup${isRollback ? "" : " --unseal"}`,
      );
    case "source behind":
      return blocker(
        "The target is live, but the source has been replaced by a copy of itself from before the seal, or was given up for lost. What is written there now is lost to the target.",
        "Keep the application away from the source, then run: rcdml cleanup",
      );
  }
}
