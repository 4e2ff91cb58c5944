import { refusal, type Refusal } from "../../errors.js";
import { ANOTHER, outOfOrder, STRANGER } from "../../lifecycle/refusals.js";
import { ruleFor } from "../../lifecycle/rules.js";
import { describeTenant, shortName } from "../../plan/names.js";
import type { Connection } from "../../postgres/connect/connection.js";
import { refuseSameTenant } from "../../preflight/neighbours.js";
import { databaseIdentity, isMovingAway, isReserved, readSourceNotes } from "../../state/source-notes.js";
import { rcdml, say, SOURCE, TARGET } from "../../words.js";
import type { Migration } from "../migration.js";
import { requireRightWayRound } from "./reserved.js";

/** Reads what both databases know, and refuses a pair that is not the two ends of one migration, or of none yet. */
export async function loadMigration(migration: Migration, { removing = false, runner = false }): Promise<void> {
  await migration.load({ runner });
  const { source, target, stored, notes, stage } = migration;
  const { isRollback = false } = migration.command;
  if (stored && stored.back !== isRollback) throw swapped();
  if (!stored && notes?.reserved) requireRightWayRound(migration, notes.reserved);
  // A rollback's target is always a migration's source, also once cleanup has removed the rollback.
  if (!stored && !notes && !isRollback) await requireNotMovingAway(target);
  if (stored && stored.sourceIdentity !== (await databaseIdentity(source))) {
    throw refusal(
      "other-migration",
      `This target is being filled from another source (${stored.sourceAddress}).`,
      `Give that source, or another target. ${ANOTHER}`,
    );
  }
  if (migration.reading.rehearsal && migration.command.scratch !== undefined)
    throw refusal(
      "in-rehearsal",
      "This source is in another rehearsal.",
      "Let it finish, then run the same command again.",
    );
  if (notes && stored && notes.id !== stored.id) throw refusal(STRANGER.code, STRANGER.problem, STRANGER.fix);
  if (removing) return;
  if (stage.is === "over" && stage.cleaned && notes?.tenant)
    throw refusal(
      "out-of-order",
      `The move of ${describeTenant(notes.tenant)} from this source is over, and cleaned up.`,
      say`To delete its old rows, if you have not yet: ${rcdml("purge")}\nTo move another tenant, put its key in the plan.`,
    );
  const verb = stage.is === "broken" && migration.command.repairs && !isRollback ? "repair" : "look";
  if (ruleFor(verb, stage) !== "run") throw outOfOrder(stage, isRollback);
  const left = stored ? undefined : migration.reading.back?.notes;
  if (left?.tenant && runner) {
    const { code, problem, fix } = refuseSameTenant(
      TARGET,
      describeTenant(left.tenant),
      shortName(migration.scope.name).replace(/_back$/, ""),
      left,
    );
    throw refusal(code, problem, fix);
  }
  if (stored ?? notes?.reserved) migration.requireSameSelection();
}

export async function requireNotMovingAway(target: Connection): Promise<void> {
  if (!(await isMovingAway(target))) return;
  const notes = await readSourceNotes(target);
  if (notes?.tenant && notes.ending) {
    const { code, problem, fix } = refuseSameTenant(TARGET, describeTenant(notes.tenant), shortName(notes.name), notes);
    throw refusal(code, problem, fix);
  }
  if (!(await isReserved(target))) throw swapped();
  throw refusal(
    "swapped",
    "The database given as the target is reserved, or is a copy of one that was, and the source is not.",
    say`If the two are swapped, give them the other way round. Otherwise run ${rcdml("reserve")}, and make a new copy.`,
  );
}

function swapped(): Refusal {
  return refusal(
    "swapped",
    say`The ${SOURCE} and the ${TARGET} are swapped: the database given as the ${TARGET} is, or was, a migration's source.`,
    "Give them the other way round.",
  );
}
