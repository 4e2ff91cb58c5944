import { surveyStaging } from "../apply/survey.js";
import { readCatalogToken } from "../catalog/catalogs.js";
import { readJobs, without } from "../copy/objects/cron.js";
import { sumLargeObjects } from "../copy/objects/large-object-sums.js";
import type { SequenceState } from "../copy/objects/sequences.js";
import { copyUnloggedTables } from "../copy/rows/unlogged.js";
import { CUT_OVER, Difference, Refusal, SchemaChanged } from "../errors.js";
import { readFreeze } from "../freeze/freeze-state.js";
import { unguarded } from "../freeze/guard.js";
import { hasNotedWrite } from "../freeze/target-guard.js";
import { afterWriters } from "../freeze/writers.js";
import { listed } from "../plan/quantities.js";
import type { Lsn } from "../postgres/wal/lsn.js";
import { checkSubscriptions } from "../preflight/source-server.js";
import { type Finding, requireNoBlockers } from "../report/finding.js";
import { type Ahead, type Downtime, type Job, updateRecord, type Witnesses } from "../state/record.js";
import { listedTables, oidsOf, readDoubted, type Relation } from "../state/tables.js";
import { carryExtensionRows, witnessExtensionRows } from "./copying/extension-rows.js";
import { carryLargeObjects, changedSince } from "./copying/large-objects.js";
import { readCutover, requireNoOrphans } from "./cutover.js";
import { freezeExpired } from "./freeze.js";
import type { Migration } from "./migration.js";
import { proveTarget, requireConstraintsHold } from "./schema/definitions.js";
import { type Mark, markWithToken, requireSameSchemaAt } from "./syncing/catch-up.js";

/** All that Go Live needs to know of the frozen source, and of the target's catalog. */
export interface Look {
  sequences: SequenceState[];
  unlogged: Witnesses;
  largeObjects: Witnesses;
  /** The source's witness, and the target's. */
  extensionRows: (string | undefined)[];
  jobs: Job[] | undefined;
  secondMarker: Mark;
  unguarded: Relation[];
  subscriptions: Finding[];
  targetToken: string;
}

/** In one round trip. */
export async function lookAtSource(migration: Migration): Promise<Look> {
  const { source, target } = migration;
  const cutover = await readCutover(migration);
  const [sequences, unlogged, largeObjects, extensionRows, jobs, secondMarker, open, subscriptions, targetToken] =
    await Promise.all([
      cutover.sequences.read(),
      cutover.unlogged.witness(),
      sumLargeObjects(source),
      Promise.all(
        (["source", "target"] as const).map((side) =>
          witnessExtensionRows(migration[side], cutover.extensionTables[side]),
        ),
      ),
      cutover.hasCron ? readJobs(source).then((all) => without(all, migration.record.selection.ownJobs)) : undefined,
      markWithToken(migration),
      unguarded(source, cutover.writable),
      checkSubscriptions(source, oidsOf(cutover.writable)),
      readCatalogToken(target),
    ]);
  return {
    sequences,
    unlogged,
    largeObjects,
    extensionRows,
    jobs,
    secondMarker,
    unguarded: open,
    subscriptions,
    targetToken,
  };
}

/** Brings over what has been written since it was brought over `ahead`, and returns the same for now. Undefined if nothing has. */
export async function carryWritten(
  migration: Migration,
  ahead: Ahead | undefined,
  look: Look,
): Promise<Ahead | undefined> {
  const { record } = migration;
  const tables = await (await readCutover(migration)).unlogged.due(ahead?.unlogged ?? {}, look.unlogged);
  const objects = !ahead?.largeObjects || changedSince(ahead.largeObjects, look.largeObjects).length > 0;
  const sameCatalog = look.secondMarker.catalogToken === record.catalogToken;
  const before = [ahead?.extensionRows, ahead?.targetsExtensionRows ?? ""];
  const extensions = look.extensionRows.some((now, side) => now === undefined || now !== before[side]) || !sameCatalog;
  if (tables.length === 0 && !objects && !extensions) return undefined;

  // If we are killed from here on, the target is no longer as it was then.
  if (record.downtime?.ahead) await migration.save({ downtime: { ...record.downtime, ahead: undefined } });
  await migration.settle();
  await copyUnloggedTables(migration.readTables, tables);
  if (extensions) await carryExtensionRows(migration, { trial: false });
  const largeObjects = objects ? await carryLargeObjects(migration, ahead?.largeObjects) : look.largeObjects;
  return { unlogged: look.unlogged, largeObjects };
}

/** Returns a look at the source from after all that was brought over. */
export async function carryWhatIsNotLogged(migration: Migration): Promise<Look> {
  const { source, plan, record } = migration;
  const { writable, sequences } = await readCutover(migration);
  await migration.acceptSource();
  // Only large objects can have new writers by now, and a writer that was prepared just as it was waited for.
  const lookNow = (): Promise<Look> =>
    afterWriters(source, oidsOf(writable), plan.wait.writers, () => lookAtSource(migration));
  let look = await lookNow();
  const carried = await carryWritten(migration, record.downtime?.ahead, look);
  for (let sums = carried?.largeObjects, rounds = 1; sums; rounds++) {
    look = await lookNow();
    if (changedSince(sums, look.largeObjects).length === 0) break;
    if (rounds === 3)
      throw new Refusal(
        `Large objects are still being written on the source, and no freeze can stop that.\nStop what writes them, then run: ${CUT_OVER}`,
      );
    sums = await carryLargeObjects(migration, sums);
  }
  migration.meanwhile(sequences.write(look.sequences));
  return look;
}

/** Opens the target's guard in the same round trip, and closes it again if the proof fails. */
export async function proveNothingSlippedIn(migration: Migration, look: Look): Promise<void> {
  const { target, record } = migration;
  const downtime = record.downtime as Downtime;
  if (downtime.proved) await proveTarget(migration, downtime.proved, look.targetToken);
  // Only an earlier attempt in this freeze can have left the guard open.
  if (downtime.carried && downtime.proved && (await hasNotedWrite(target)))
    throw new Refusal(
      `The target has been written to before the seal.\nNothing is lost. To compare its rows again, run: ${CUT_OVER}`,
    );
  await migration.save({ downtime: { ...downtime, carried: true, jobs: look.jobs } });
  await proveSource(migration, look).catch(async (error: unknown) => {
    await updateRecord(target, { downtime: { ...downtime, carried: undefined } }).catch(() => undefined);
    record.downtime = { ...downtime, carried: undefined };
    throw error;
  });
}

async function proveSource(migration: Migration, look: Look): Promise<void> {
  const { source, target } = migration;
  const [slipped, doubted] = await Promise.all([
    findWritten(migration, look.secondMarker.position),
    requireSameSchemaAt(migration, look.secondMarker).then(() => readDoubted(target)),
  ]);
  if (slipped.length > 0) {
    if (!(await readFreeze(source)).frozen) throw freezeExpired();
    const { writable } = await readCutover(migration);
    const names = writable.filter(({ oid }) => slipped.includes(oid)).map(({ label }) => label);
    throw new Difference(
      `Something wrote to ${listed(names)} on the source during the freeze.\nNothing is lost. Find out what got past the guard, then run: ${CUT_OVER}`,
    );
  }
  if (doubted.length > 0)
    throw new SchemaChanged(
      `${listed(doubted.map(({ name }) => name))} has just been rewritten, renamed or given its key anew, and must be compared before the seal.\nRun: ${CUT_OVER}`,
    );
  await requireNoOrphans(migration);
  if (migration.record.back) await requireConstraintsHold(migration);
  if (look.unguarded.length > 0)
    throw new Refusal(
      `The guard on ${listedTables(look.unguarded)} was dropped or disabled.\nTo put it back, run: ${CUT_OVER}`,
    );
  requireNoBlockers(look.subscriptions);
  await migration.settle();
}

/** The tables that have changes before the position which are not merged. */
async function findWritten({ intake, target }: Migration, position: Lsn): Promise<number[]> {
  if (await intake.findsNothingBefore(position)) return [];
  await intake.reach(position);
  return oidsOf(await surveyStaging(target, position));
}
