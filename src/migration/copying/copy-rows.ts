import { readExtensionTables } from "../../catalog/extension-tables.js";
import { byPartition } from "../../catalog/selection.js";
import { readSourceCatalog, readSourceTables } from "../../catalog/source.js";
import { hasPostponed } from "../../copy/definitions/duplicates.js";
import { EXTENSIONS_ALONE, runInOrder, runSchemaFile } from "../../copy/definitions/in-order.js";
import { loosenChecks } from "../../copy/definitions/unsteady-checks.js";
import { workQueue } from "../../copy/queue/queue.js";
import { withThrottle } from "../../copy/queue/throttle.js";
import { cutTables, unfinishedTables } from "../../copy/rows/cut.js";
import { findUnvacuumed, vacuumTables } from "../../copy/rows/vacuum.js";
import { type Connected, standbyOf } from "../../postgres/connect/workers.js";
import { releasingLocks } from "../../postgres/locks/lock-table.js";
import { HOME } from "../../postgres/sql/home.js";
import { later } from "../../postgres/wal/lsn.js";
import { findRivals } from "../../preflight/neighbours.js";
import { requireNoBlockers } from "../../report/finding.js";
import { closeRound, openRound } from "../../state/controls.js";
import { readTableStates, type TablePair } from "../../state/tables.js";
import { countTasks, REPLAN, STAGE } from "../../state/tasks.js";
import type { Migration, Using } from "../migration.js";
import { requireNoDrift } from "../schema/schema-changes.js";
import { guardTarget } from "../schema/target-guard.js";
import { admitTables } from "../syncing/capture.js";
import { mergeStaged, mergeWaiting, stageWaiting } from "../syncing/catch-up.js";
import { findNamed, type Named, planCopy } from "./copy-plan.js";
import { carryExtensionRows } from "./extension-rows.js";
import { expiryOf, hurriedPlan, inRounds, type RowSnapshot, serversFor, takeRowSnapshot } from "./snapshots.js";

export interface CopyRequest {
  /** Tables to copy again, besides those that have changed. Cleared once it is planned, so that a retry only goes on. */
  redo?: string[];
  /** Rebuild the target from the extract or the raw copies. Cleared likewise. */
  reload?: boolean;
  /** Repairs the tables that await repair, once the others have their rows. */
  mend?: () => Promise<void>;
}

/** Plans the copy if that is due, makes the schema, and brings over the rows that are still to come. */
export async function copyRows(migration: Migration, request: CopyRequest): Promise<void> {
  const progress = `select count(*) from ${HOME}.tasks where done`;
  await inRounds(
    migration,
    { work: "copy", progress },
    async () => (await copyInOneSnapshot(migration, request)) || undefined,
  );
}

/** Says whether all is done. */
async function copyInOneSnapshot(migration: Migration, request: CopyRequest): Promise<boolean> {
  const { source, servers, target, plan, emit, features } = migration;
  await closeRound(target);
  const planning = !migration.record.planned || request.redo !== undefined;
  const named = planning ? await prepareSource(migration, request) : { tables: [], derived: [] };
  const extract = features.extract.of(migration);
  let snapshot: RowSnapshot | undefined;
  try {
    if (planning || (await unfinishedTables(migration.target)).length > 0) {
      await extract?.begin({ anew: planning });
      migration.step("bulk-copy.snapshot");
      snapshot = await takeRowSnapshot(migration);
      await migration.mark();
      migration.step("bulk-copy.plan");
      const { holder } = snapshot;
      if (planning) await planCopy(migration, snapshot, named);
      else
        await requireNoDrift(
          migration,
          await releasingLocks(holder, () => readSourceCatalog(holder, migration.record)),
        );
      request.redo = undefined;
    }

    migration.step("bulk-copy.schema");
    await createSchema(migration, planning || snapshot !== undefined);
    if (migration.hasTransforms) await target.transaction(() => features.transforms.install(migration), REPLAN);
    const pairs = await migration.pairs({ reread: true });
    // Another migration may have begun to fill them since preflight.
    requireNoBlockers(
      await findRivals(
        target,
        [...pairs.values()].map(({ into }) => into),
      ),
    );
    await guardTarget(migration);
    migration.step("bulk-copy.cut");
    if (snapshot) {
      const stageSnapshot = async (): Promise<void> => void (await stageWaiting(migration));
      await cutTables(
        { source, target, servers: serversFor(migration, snapshot) },
        {
          snapshot,
          pairs,
          emit,
          extract,
          stageSnapshot,
          plan,
          hurried: hurriedPlan(migration),
          sourceVersion: servers.source.version,
        },
      );
    }
    migration.step("bulk-copy.rows");
    // Once the rules have begun, the queue holds only their tasks.
    if (!(await features.transforms.hasBegunBuilding(migration)) && !(await runQueue(migration, pairs, snapshot)))
      return false;
    await extract?.complete();
    return true;
  } finally {
    snapshot?.holder.close();
  }
}

/** Takes in tables made since `replicate`, and returns those that the request names. */
async function prepareSource(migration: Migration, { redo = [] }: CopyRequest): Promise<Named> {
  const { source, record, plan } = migration;
  const { schema = record.selection.schema, extract = record.selection.extract } = plan;
  if (!record.planned) await migration.save({ selection: { ...record.selection, schema, extract } });
  const catalog = await readSourceTables(source, record);
  const named = findNamed(
    catalog.tables,
    (await migration.features.transforms.read(migration.target)).map(({ into }) => into),
    byPartition(catalog.chosen, redo),
  );
  await admitTables(migration, catalog);
  return named;
}

/** Unless rows are `due` from the source, it is left alone. */
async function createSchema(migration: Connected & Using<"record" | "plan" | "emit">, due: boolean): Promise<void> {
  const { source, servers, record, plan, emit } = migration;
  const { schema } = record.selection;
  const clone = (only?: RegExp): Promise<void> =>
    withThrottle(migration, (throttle) => runInOrder(servers, { stage: STAGE.schema, throttle, emit, only }));
  if (typeof schema === "object")
    await runSchemaFile(servers.target, (typeof plan.schema === "object" ? plan.schema : schema).file);

  if (due && (await readExtensionTables(source, record.selection.tables)).length > 0) {
    if (schema === "clone") await clone(EXTENSIONS_ALONE);
    await carryExtensionRows(migration, { trial: true });
  }
  if (schema !== "clone") return;
  await clone();
  await loosenChecks(migration);
}

/** A constraint holds only for rows as new as itself, in tables at one position. A resume or a redo leaves some behind. */
export async function alignTables(migration: Migration): Promise<void> {
  if (await migration.features.transforms.hasBegunBuilding(migration)) return;
  // A row that a rule or a constraint could not take may have been corrected since.
  if (migration.hasTransforms || migration.record.reloading || (await hasPostponed(migration.target))) {
    await migration.pairs({ reread: true });
    return void (await mergeWaiting(migration));
  }
  const { mergedLsn, schemaLsn } = migration.record;
  const states = await readTableStates(migration.target);
  const positions = states.flatMap(({ position }) => (position === null ? [] : [later(position, mergedLsn)]));
  const newest = positions.reduce(later, schemaLsn);
  if (positions.every((position) => position === newest)) return;
  await stageWaiting(migration);
  await migration.pairs({ reread: true });
  await mergeStaged(migration, newest);
}

/** Foreign keys, triggers and grants: what comes after the rows and their indexes. */
export async function addConstraints(migration: Connected & Using<"plan" | "emit" | "features">): Promise<void> {
  const { servers, emit, features } = migration;
  const derived = (await features.transforms.read(migration.target)).map(({ into }) => into.oid);
  await withThrottle(migration, (throttle) => runInOrder(servers, { stage: STAGE.finish, throttle, emit, derived }));
}

export async function vacuumCopied(migration: Connected & Using<"plan" | "emit" | "pairs" | "step">): Promise<void> {
  const names = await findUnvacuumed(migration.target, (await migration.pairs()).values());
  if (names.length === 0) return;
  migration.step("bulk-copy.vacuum");
  await withThrottle(migration, (throttle) => vacuumTables(migration.servers, names, throttle));
}

/** Opens the queue to every host's workers, and works on it with our own. Says whether it is done: a snapshot may expire first. */
export async function runQueue(
  migration: Migration,
  pairs: Map<number, TablePair>,
  snapshot?: RowSnapshot,
): Promise<boolean> {
  const { source, target, plan, emit } = migration;
  const extract = migration.features.extract.of(migration);
  const servers = snapshot ? serversFor(migration, snapshot) : migration.servers;
  const { id: round, expiresAt } = await openRound(target, {
    throttle: plan.throttle,
    expiresAt: snapshot ? expiryOf(migration, snapshot) : Infinity,
    standby: standbyOf(servers),
  });
  const onRowsRead = (): void => snapshot?.holder.close();
  await withThrottle({ source, target, servers, plan, emit, expiresAt }, (throttle) =>
    workQueue(servers, { round, pairs, extract, throttle, emit, onRowsRead }),
  );
  const [left] = await Promise.all([countTasks(target, round), closeRound(target)]);
  return left.parallel === 0;
}
