import type { Cutover } from "../cutover/cutover.js";
import { freeze, ready } from "../cutover/steps.js";
import { asFailure } from "../errors.js";
import { freezeExpired } from "../lifecycle/refusals.js";
import { admits } from "../lifecycle/rules.js";
import { requireSameTransforms } from "../migration/check.js";
import { requireEqual, verifyDoubtedTables } from "../migration/comparing/verify.js";
import { noteExpiry } from "../migration/freeze.js";
import type { Migration } from "../migration/migration.js";
import { proveTarget, UNPROVED } from "../migration/schema/definitions.js";
import { following } from "../migration/schema/schema-changes.js";
import { guardTarget } from "../migration/schema/target-guard.js";
import { requireNoneAwaitsRepair } from "../migration/syncing/awaiting-repair.js";
import { requireSameSchema } from "../migration/syncing/catch-up.js";
import { describeTenant } from "../plan/names.js";
import { hooksOf } from "../plan/plan.js";
import { formatDuration, listed } from "../plan/quantities.js";
import { formatLsn } from "../postgres/wal/lsn.js";
import { type Downtime, isVerified, type Phase } from "../state/record.js";
import { GO_LIVE, rcdml, say, SOURCE, type Text } from "../words.js";

export function freezeQuestion({ scope }: Migration): Text {
  const { tenant } = scope.selection;
  return tenant
    ? say`Freeze ${describeTenant(tenant)} on the ${SOURCE} now? Its writes will be refused until ${GO_LIVE}, and other tenants' will go on.`
    : say`Freeze the ${SOURCE} now? It will refuse every write until ${GO_LIVE}.`;
}

const UNTIL_THEN = say`Until then, keep this running, or WAL piles up on the ${SOURCE}: ${rcdml("run", "--follow")}\nTo give up: ${rcdml("abort")}`;

export interface DowntimeOptions {
  /** When to compare the two sides before the freeze. */
  verify: "always" | "unless it has passed" | "never";
  /** The last phase that this command runs. */
  until?: Phase;
}

/** Compares the two sides; and once the backlog is small, stops the source's writes and stages the last of them. */
export async function downtime(cutover: Cutover, options: DowntimeOptions): Promise<void> {
  const { migration } = cutover;
  const { verify, until = "downtime" } = options;
  const stage = await noteExpiry(migration);
  if (!admits("downtime", stage) || (stage.is === "frozen" && stage.due !== "downtime")) return;
  requireSameTransforms(migration);
  requireNoneAwaitsRepair(migration);
  // A freeze that a killed run left behind is carried on with at once. The target is then looked at before the seal.
  const isFrozen = stage.is === "frozen";
  cutover.kept = { proved: verify === "never" ? undefined : UNPROVED };
  if (!isFrozen) await compareAndAsk(cutover, options);

  const began = migration.begin("downtime");
  if (!isFrozen) await following(migration, () => ready(cutover, { staysFrozen: until !== "go-live" }));
  const { deadline, marker } = await freeze(cutover);
  // If this command merges too, the last changes go straight from the slot into the tables.
  if (until === "downtime") await migration.intake.reach(marker.position);

  migration.step("downtime.record");
  const recorded: Downtime = {
    ...cutover.kept,
    deadline,
    unchecked: migration.unchecked,
    marker: formatLsn(marker.position),
    frozenAt: deadline - migration.plan.downtime.max,
    verified: isVerified(migration.record),
  };
  await migration.finish("downtime", began, { downtime: recorded, expired: false });
  if (migration.stage.is !== "frozen") throw freezeExpired();
}

async function compareAndAsk(cutover: Cutover, { verify }: DowntimeOptions): Promise<void> {
  const { migration, features } = cutover;
  migration.command.requireAnswerable(freezeQuestion(migration));
  await features.check();
  migration.intake.follow();
  await following(migration, async () => {
    await requireSameSchema(migration);
    if (verify === "never") return;
    await guardTarget(migration);
    cutover.kept.proved = await proveTarget(migration);
  });
  // Where a doubted table is copied again by itself, the comparison of all the tables settles it.
  if (!migration.followsSchema) await verifyDoubtedTables(migration);
  if (verify === "always" || (verify !== "never" && !isVerified(migration.record)))
    await migration.inTurn(() => requireEqual(migration));

  await features.each("beforeQuestion");
  migration.emit({ type: "note", code: "cutover", message: describeCutover(migration) });
  await migration.command
    .confirm(freezeQuestion(migration))
    .catch((error: unknown) => Promise.reject(asFailure(error).advising(migration.record.back ? "" : UNTIL_THEN)));
}

/** What a yes to the freeze will set off. The operator may be in another folder than they think. */
function describeCutover({ plan, record }: Migration): string {
  const { pgbouncer, hosts = record.selection.hosts, command } = plan.switch;
  const ways = Object.entries({ pgbouncer, hosts, command }).flatMap(([key, given]) => (given ? `switch.${key}` : []));
  const traffic =
    ways.length > 0
      ? `Traffic will be switched by ${listed(ways)}.`
      : "The plan has no switch to move the application.";
  const hooks = hooksOf(plan).length > 0 ? `\nThe plan has the hooks ${listed(hooksOf(plan))}.` : "";
  const age =
    record.verifiedAt === null ? "" : ` ${formatDuration(Math.max(1000, Date.now() - record.verifiedAt))} ago`;
  const rows = isVerified(record) ? `The last verify passed${age}.` : "No verify has passed since the copy.";
  if (record.back) return `${rows}\n${traffic}${hooks}`;
  return `${rows}\n${traffic}${hooks}\nA rollback will ${(plan.rollback ?? record.selection.rollback) ? "" : "not "}be possible afterwards.`;
}
