import { CUT_OVER, type Failure, FreezeExpired, refusal, type Refusal } from "../errors.js";
import { blocker, type Finding } from "../report/finding.js";
import type { Phase } from "../state/record.js";
import { GO_LIVE, lastResort, rcdml, say, SOURCE, TARGET, type Text } from "../words.js";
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
  if (stage.is === "reserved" && stage.done)
    return refusal(
      "out-of-order",
      "The source is reserved, and no copy of it has been adopted yet.",
      say`Make the copy, give it as the target, and run: ${rcdml("adopt")}\nTo give up instead: ${lastResort("abort")}`,
    );
  if (stage.is === "reserved" || verb === "adopt")
    return refusal(
      "out-of-order",
      stage.is === "reserved"
        ? "reserve has not finished."
        : "The source is not reserved, so it has not kept its changes for any copy.",
      say`Run ${rcdml("reserve")}, and make the copy after that.`,
    );
  if (verb === "rollback")
    return refusal(
      "out-of-order",
      "It is too early for rollback: go-live has not finished.",
      isSealed
        ? say`Finish that first, with: ${rcdml("go-live")}`
        : say`The ${SOURCE} still has every row. To give up, run: ${lastResort("abort")}`,
    );
  if (stage.is === "broken" && stage.why === "stranger")
    return refusal(
      "other-migration",
      "This source is in a migration that has not gone live.",
      say`To give that up: ${rcdml("abort")}`,
    );
  if (stage.is === "broken") return outOfOrder(stage);
  if (verb === "cleanup" || verb === "unseal" || verb === "purge")
    return refusal(
      "out-of-order",
      `It is too early for ${verb === "purge" ? verb : "cleanup"}: go-live has not finished.`,
      say`${describeDue(stage)}${isSealed ? "" : say`\nTo give up instead: ${lastResort("abort")}`}`,
    );
  if (verb === "go-live" && stage.is === "syncing" && stage.expired) return freezeExpired();
  if (verb === "go-live" && dueIn(stage) === "replicate") awaited = "replicate";
  return refusal(
    "out-of-order",
    `It is too early for ${verb === "redo" ? "bulk-copy" : verb}: ${awaited} has not finished.`,
    describeDue(stage),
  );
}

function dueIn(stage: Stage): Phase {
  if (stage.is === "frozen") return stage.due;
  if (stage.is === "absent" || stage.is === "starting") return "replicate";
  return stage.is === "copying" ? "bulk-copy" : stage.is === "syncing" ? "downtime" : "go-live";
}

function describeDue(stage: Stage): Text {
  const phase = dueIn(stage);
  return phase === "downtime"
    ? say`The phase that is due is downtime. To do the whole cutover, run: ${CUT_OVER}`
    : say`The command that is due is: ${rcdml(phase)}`;
}

export const WITHOUT_TARGET = say`If the target is lost for good, ${lastResort("cleanup", "--unseal")} lets the source take writes again.`;

export function freezeExpired(): FreezeExpired {
  return new FreezeExpired(
    "freeze-expired",
    say`The freeze ended before ${GO_LIVE}, at downtime.max or after a failure.`,
    say`The ${SOURCE} is taking writes again, and nothing is lost. Raise downtime.max if it was too short, then run: ${CUT_OVER}`,
  );
}

export function tooLate(stage: Stage, verb: string): Refusal {
  if (verb === "rollback")
    return refusal(
      "no-rollback",
      "A rollback is not possible: the plan did not have rollback: true at the freeze, or cleanup has been run.",
      say`To return with every write, migrate the ${TARGET} into a new database.`,
    );
  if (verb !== "abort")
    return refusal(
      "out-of-order",
      say`The ${SOURCE} is sealed and the ${TARGET} is live, so no table can be copied again.`,
      "",
    );
  if (stage.is === "over" && stage.cleaned)
    return refusal(
      "out-of-order",
      say`It is too late to abort: the migration is over, and the ${SOURCE} is sealed.`,
      say`See: ${rcdml("status")}`,
    );
  return refusal(
    "out-of-order",
    say`It is too late to abort: the ${SOURCE} is sealed, and the ${TARGET} may have taken writes.`,
    say`Finish with ${rcdml("go-live")}. After that, if the plan had rollback: true, rcdml rollback returns to the ${SOURCE}.`,
  );
}

export function inUseAgain(): Refusal {
  return refusal(
    "out-of-order",
    "The source's tables are, or may be, in use again: a rollback or cleanup --unseal has begun.",
    say`See: ${rcdml("status")}`,
  );
}

export function alreadyMoving(): Refusal {
  return refusal(
    "other-migration",
    "The source is in a migration already, which has its target.",
    say`See where that stands with: ${rcdml("status")}\nTo start again from another copy, first give it up with: ${lastResort("abort")}`,
  );
}

export function alreadyLive(stage: Stage): Refusal {
  return refusal(
    "out-of-order",
    say`It is too late to abort: the ${TARGET} is live, and may have taken writes that the ${SOURCE} lacks.`,
    stage.is === "live" && stage.rollback
      ? say`To return to the ${SOURCE} with those writes, run: ${rcdml("rollback")}`
      : say`The plan had no rollback: true, so rcdml cannot bring them back. See: ${rcdml("status")}`,
  );
}

/** For a command that would move forward, or give up, once a rollback has sealed the target. */
export function unfinishedRollback(stage: Stage): Refusal {
  return stage.is === "returning" && stage.due === "rest"
    ? refusal(
        "out-of-order",
        say`A rollback has sealed the ${TARGET}, and has not finished.`,
        say`Finish it with: ${rcdml("rollback")}`,
      )
    : refusal(
        "out-of-order",
        say`This migration has been rolled back: the ${SOURCE} takes writes, and the ${TARGET} is sealed.`,
        say`A new migration needs an empty target. To see how to end this one: ${rcdml("status")}`,
      );
}

export function outOfOrder(stage: Stage, isRollback = false): Refusal {
  const { code, problem, fix } = describeDisorder(stage, { isRollback }) as Finding;
  return refusal(code, problem, fix);
}

export const ANOTHER =
  "To begin another beside it, for other tables, give that a name of its own: name in the plan, or --name.";

export const STRANGER = blocker(
  "other-migration",
  "This source is in a migration that this target knows nothing of.",
  say`Give that migration's target. ${ANOTHER} To end that one instead, run ${rcdml("abort")}; or, if it went live, rcdml cleanup --unseal.`,
);

/** What is wrong, in the stages that no phase leads on from. */
export function describeDisorder(stage: Stage, { isRollback = false } = {}): Finding | undefined {
  if (stage.is === "ending")
    return stage.by === "abort"
      ? blocker("unfinished", "An abort has begun, and has not finished.", say`Finish it with: ${rcdml("abort")}`)
      : blocker(
          "unfinished",
          "A cleanup has begun, and has not finished.",
          say`Finish it with: ${rcdml("cleanup", "--unseal")}`,
        );
  if (stage.is === "over")
    return stage.cleaned
      ? blocker(
          "out-of-order",
          "This source has been moved already, and is sealed. That migration is over, and cleaned up.",
          say`Nothing more needs doing. ${ANOTHER} Only if the old rows of what has moved are to take writes again: ${lastResort("cleanup", "--unseal")}`,
        )
      : STRANGER;
  if (stage.is !== "broken") return undefined;
  const ended = say`This migration was ended on the ${SOURCE}, and only its state on the ${TARGET} is left.`;
  switch (stage.why) {
    case "stranger":
    case "successor":
      return STRANGER;
    case "cleaned":
      return blocker("source-forgot", ended, say`Remove the state with: ${rcdml("cleanup")}`);
    case "aborted":
    case "restored":
      return blocker(
        "source-forgot",
        ended,
        say`${isRollback ? "" : say`If the ${SOURCE} was restored from before the migration, ${rcdml("repair")} goes on with the copy. `}Remove the state with: ${rcdml("abort")}`,
      );
    case "target behind":
      return blocker(
        "target-replaced",
        say`The ${TARGET} has been replaced by an older copy of itself, in a failover or a restore, and lacks changes from before the seal. The ${SOURCE} is sealed, and has every row.`,
        say`Send the application to the ${SOURCE}, and let that take writes again with: ${isRollback ? rcdml("cleanup") : rcdml("cleanup", "--unseal")}`,
      );
    case "source behind":
      return blocker(
        "source-replaced",
        say`The ${TARGET} is live, but the ${SOURCE} has been replaced by a copy of itself from before the seal, or was given up for lost. What is written there now is lost to the ${TARGET}.`,
        say`Keep the application away from the ${SOURCE}, then run: ${rcdml("cleanup")}`,
      );
  }
}
