import type { PassResult } from "../../apply/pass.js";
import { readCatalogToken } from "../../catalog/catalogs.js";
import { describeDrift, findDrift } from "../../catalog/drift.js";
import { digestOf } from "../../catalog/objects.js";
import { readSourceCatalogNow, type SourceCatalog } from "../../catalog/source.js";
import {
  asError,
  Busy,
  culpritsOf,
  Difference,
  PartsChanged,
  problemOf,
  Refusal,
  SchemaChanged,
} from "../../errors.js";
import { peekFreeze } from "../../freeze/freeze-state.js";
import { BACK_TO_SYNCING } from "../../lifecycle/transitions.js";
import { Setbacks } from "../../postgres/connect/retry.js";
import { ServerError } from "../../postgres/connect/sqlstate.js";
import type { Sides } from "../../postgres/connect/workers.js";
import { hasDump } from "../../state/record.js";
import { doubt, oidsOf, readDoubted, saveTables } from "../../state/tables.js";
import { readWatch } from "../../state/watch.js";
import { rcdml, say, sentence, SOURCE, TARGET } from "../../words.js";
import type { Migration, Using } from "../migration.js";
import { upgradeState } from "../opening/upgrade.js";
import { guardTarget } from "./target-guard.js";

/** Throws on any drift. Maintenance is noted, so that it is not taken for a rewrite together with some later change. */
export async function requireNoDrift(migration: Migration, now: SourceCatalog): Promise<void> {
  await requireSameTables(migration, now);
  if (hasDump(migration.record.selection) || !migration.hasFinished("bulk-copy")) return;
  if ((await readWatch(migration.target))?.seen !== digestOf(now.definitions))
    throw new PartsChanged(
      "schema-changed",
      say`The ${SOURCE}'s schema has changed.`,
      say`Nothing is lost. To follow that, and go on, run: ${rcdml("run")}`,
    );
}

/** With a dump, that goes for every other definition too. */
export async function requireSameTables(migration: Migration, now: SourceCatalog): Promise<void> {
  const { source, target, plan, features, followsSchema, isClone } = migration;
  const drift = await findDrift(target, now);
  const found = describeDrift(drift);
  if (followsSchema && (found || drift.passing)) {
    const problem = found?.problem ?? say`A column was added on the ${SOURCE}, and dropped again.`;
    throw new SchemaChanged(
      "schema-changed",
      problem,
      say`Nothing is lost. To follow that, and go on, run: ${rcdml("run")}`,
    );
  }
  if (found) {
    if (!migration.freeze.isHeld) await features.ddl.mendKeys(migration, source, plan.wait.transactions);
    const level = isClone && !migration.hasTransforms ? [] : features.ddl.level(migration.target, drift, now.chosen);
    const lead = isClone
      ? say`The command below does to the ${TARGET} what this would`
      : say`First change the ${TARGET}, for example with`;
    const sql = level.length > 0 ? say`${lead}:\n  ${level.join("\n  ")}\n` : "";
    throw new SchemaChanged(
      "schema-changed",
      found.problem,
      say`${sql}Nothing is lost. Bring the ${TARGET} up to date with: ${found.fix}`,
    );
  }
  await doubt(target, drift.doubted);
  await saveTables(target, drift.maintained);
}

export interface Following {
  /** How often the work may be begun. Otherwise it is begun again for as long as the target keeps up with the source's changes. */
  most?: number;
}

/** Runs work that relies on the source's definitions. If they change under it, the target follows, and the work is begun again. */
export async function following<Result>(
  migration: Migration,
  work: (followed: PassResult | undefined) => Promise<Result>,
  { most }: Following = {},
): Promise<Result> {
  const setbacks = new Setbacks("schemaChange", migration.plan.wait.transactions);
  const copied = new Set<number>();
  let followed: PassResult | undefined;
  let followedTo: string | undefined;
  for (;;) {
    try {
      return await work(followed);
    } catch (thrown) {
      const error = asError(thrown);
      const again = await findCure(migration, error);
      if (!again || again.some((oid) => copied.has(oid))) throw error;
      again.forEach((oid) => copied.add(oid));
      const token = await readCatalogToken(migration.source);
      if (most === undefined && token !== followedTo) setbacks.forget();
      followedTo = token;
      const isBorne = setbacks.bear();
      if (most === undefined ? !isBorne : setbacks.count >= most) throw restless(error);
      followed = await followSchema(migration, again);
    }
  }
}

/** Brings the target's definitions up to date. A freeze would only wait for that, so it is lifted. */
export async function followSchema(migration: Migration, again: number[]): Promise<PassResult> {
  const { freeze, emit } = migration;
  migration.isAsIfFrozen = false;
  await migration.settle();
  if (freeze.isHeld || migration.facts.guard !== "open") {
    await freeze.giveUp(migration);
    emit({
      type: "warning",
      code: "schema-changed",
      message: say`The ${SOURCE}'s schema has changed, so the freeze is lifted. The ${SOURCE} is taking writes.`,
    });
  }
  if (migration.record.downtime) await migration.save(BACK_TO_SYNCING);
  await upgradeState(migration);
  await migration.features.rollback.remove(migration);
  if (migration.hasFinished("bulk-copy")) await guardTarget(migration);
  const merged = await migration.features.ddl.follow(migration, again);
  if (migration.hasFinished("bulk-copy")) await guardTarget(migration, "alterations");
  return merged;
}

/** The tables to copy again, if following the schema may cure the failure. */
async function findCure(
  migration: Sides & Using<"record" | "followsSchema" | "settle">,
  error: Error,
): Promise<number[] | undefined> {
  if (error instanceof PartsChanged) return [];
  if (!migration.followsSchema || error instanceof Busy) return undefined;
  const { source, target, record } = migration;
  if (error instanceof SchemaChanged) return [];
  if (!(error instanceof Refusal || error instanceof Difference || error instanceof ServerError)) return undefined;
  await migration.settle();
  if ((await peekFreeze(source)).sealedAt !== null) return undefined;
  if ((await readCatalogToken(source)) !== record.catalogToken) {
    if (describeDrift(await findDrift(target, await readSourceCatalogNow(source, record)))) return [];
  }
  // What was guessed of a table that was changed in place may have been wrong.
  const doubted = oidsOf(await readDoubted(target)).filter((oid) => culpritsOf(error).includes(oid));
  return doubted.length > 0 && mayBeWrongGuess(error) ? doubted : undefined;
}

/** Whether rows or definitions did not fit, where it was not a privilege or a resource that was lacking. */
export function mayBeWrongGuess(error: Error): boolean {
  if (!(error instanceof ServerError))
    return error instanceof Difference || (error instanceof Refusal && !(error instanceof Busy));
  return error.side === "target" && /^(0A|22|23|2B|42(?!501)|55000|540(00|11)|P0001)/.test(error.sqlstate);
}

export function restless(error: Error): Busy {
  return new Busy(
    "busy",
    say`The ${SOURCE}'s schema keeps changing faster than it can be followed. ${sentence(problemOf(error))}`,
    "Nothing is lost. Let the deploy finish, then run the same command again.",
  );
}
