import { MERGE_SETTINGS, type PassResult } from "../../apply/pass.js";
import { analyzeTables } from "../../apply/pins.js";
import { pairTables } from "../../catalog/target.js";
import { runBatch } from "../../copy/definitions/in-order.js";
import { revalidateInheritedChecks } from "../../copy/definitions/inherited-checks.js";
import { loosenChecks } from "../../copy/definitions/unsteady-checks.js";
import { copyUserMappings } from "../../copy/definitions/user-mappings.js";
import { isDefinition, rowTasksBut } from "../../copy/queue/queue-plan.js";
import { undoDefinitions } from "../../copy/queue/revision.js";
import { withThrottle } from "../../copy/queue/throttle.js";
import { prepareForBuilding, prepareForReading, statementOf } from "../../copy/queue/worker.js";
import { tasksAfterRows } from "../../copy/rows/cut.js";
import { blaming } from "../../errors.js";
import { guarding } from "../../freeze/guard.js";
import { finishingStatements } from "../../migration/copying/copy-plan.js";
import { serversFor } from "../../migration/copying/snapshots.js";
import type { Migration, Using } from "../../migration/migration.js";
import type { Connection } from "../../postgres/connect/connection.js";
import { givingWay } from "../../postgres/connect/workers.js";
import { HOME } from "../../postgres/sql/home.js";
import type { Lsn } from "../../postgres/wal/lsn.js";
import { saveLandmarks, saveObjectSums, updateRecord } from "../../state/record.js";
import { doubt, forgetTables, oidsOf, saveTables, type TablePair } from "../../state/tables.js";
import { addTasks, readTasks, removeTasks, REPLAN } from "../../state/tasks.js";
import { beginBaseline, PUBLISHED, requireStillPublished, endBaseline, requireAdditionsKept } from "./baseline.js";
import type { Alteration } from "./definitions/alterations.js";
import { isKind, oidOf } from "./definitions/dump.js";
import { renamingNotNulls } from "./definitions/not-null-names.js";
import { suspecting } from "./fallback.js";
import { guessedTables, hasOtherColumns, type Revision } from "./revision.js";
import { type Copying, copyTable, refetchChanged, renewExtract } from "./rows/copying.js";
import { mergeRuns, mergeWithin } from "./rows/merging.js";
import { namedIn } from "../../postgres/sql/renames.js";

/**
 * Takes the target to the look's position in one transaction: its definitions, its rows and the state. So a reader sees all of
 * a deploy or none of it, and a kill leaves nothing to mend. During the bulk copy, new rows and indexes are left to its queue.
 */
export function applyRevision(migration: Migration, revision: Revision): Promise<PassResult> {
  const { plan } = migration;
  const servers = serversFor(migration, revision.look.snapshot);
  const begin = `${REPLAN}; select from ${HOME}.migration for update; set local lock_timeout = ${Math.ceil(plan.wait.transactions)}`;
  return withThrottle(migration, ({ pace }) =>
    givingWay(servers, { purpose: "reader", name: "copy the tables of a schema change" }, async (sides) => {
      await Promise.all([prepareForBuilding(sides.target), prepareForReading(sides.source)]);
      const copying = {
        ...sides,
        pace,
        snapshot: revision.look.snapshot,
        extract: migration.features.extract.of(migration),
      };
      return sides.target.transaction(() => new Application(migration, revision, copying).run(), begin);
    }),
  );
}

class Application {
  private readonly target: Connection;
  private readonly upTo: Lsn;
  private readonly isCopied: boolean;

  constructor(
    private readonly migration: Using<"source" | "target" | "servers" | "record" | "emit" | "hasFinished" | "step">,
    private readonly revision: Revision,
    private readonly copying: Copying,
  ) {
    this.target = copying.target;
    this.upTo = copying.snapshot.position;
    this.isCopied = migration.hasFinished("bulk-copy");
  }

  async run(): Promise<PassResult> {
    const { migration, target, revision, copying } = this;
    const { look, alterations } = revision;
    const baseline = await beginBaseline(target, revision, { isCopied: this.isCopied });
    migration.step("ddl.define");
    const published = await target.values<string>(PUBLISHED);
    await undoDefinitions(target, alterations.undo);
    if (baseline && revision.isFallback) await requireAdditionsKept(target, baseline);
    await this.perform(alterations.define);
    await requireStillPublished(target, published);
    await loosenChecks(copying);
    await this.recordTables();

    migration.step("ddl.rows");
    const pairs = await pairTables(target, look.catalog.tables);
    const merged = await this.bringRows(pairs);
    look.snapshot.holder.close();

    migration.step("ddl.constrain");
    await this.perform(alterations.settle);
    if (this.isCopied) await this.finish(pairs);
    await loosenChecks(copying);

    migration.step("ddl.record");
    await this.recordTasks(pairs);
    if (baseline) await endBaseline(copying, revision, baseline, migration.record.selection);
    await saveObjectSums(target, look.catalog.objects);
    await saveLandmarks(target, look.catalog.landmarks);
    await updateRecord(target, {
      catalogToken: look.token,
      revisions: migration.record.revisions + 1,
      ...(this.isCopied ? {} : { schemaLsn: this.upTo }),
    });
    return merged;
  }

  private async perform(steps: Alteration[]): Promise<void> {
    for (const { task, tables } of steps) {
      await runBatch(this.target, [task], this.migration).catch((error: unknown) =>
        Promise.reject(suspecting(blaming(error, tables), [task.work.key])),
      );
    }
  }

  private async recordTables(): Promise<void> {
    const { target, revision } = this;
    const forgotten = [...oidsOf(revision.drift.gone), ...revision.copied.keys()];
    await forgetTables(target, forgotten);
    await this.copying.extract?.forget(target, forgotten);
    await saveTables(target, revision.look.catalog.tables);
    // No earlier `verify` has seen the new rows.
    await doubt(target, [...guessedTables(revision), ...(this.isCopied ? revision.copied.keys() : [])]);
  }

  private async bringRows(pairs: Map<number, TablePair>): Promise<PassResult> {
    const { target, copying, upTo, isCopied } = this;
    const { kept, copied, rework, unfinished, alterations } = this.revision;
    const pairOf = (oid: number): TablePair => pairs.get(oid) as TablePair;
    const isWhole = (oid: number): boolean => kept.get(oid)?.now.logged === true && !unfinished.has(oid);
    for (const oid of isCopied ? copied.keys() : [])
      if (pairOf(oid).table.logged) await copyTable(copying, pairOf(oid));

    await target.run(MERGE_SETTINGS);
    let inRuns = 0;
    for (const [oid, { remapping, runs, refetch }] of rework) {
      await target.run(remapping.join(";"));
      if (runs) inRuns += await mergeRuns(target, pairOf(oid), runs, upTo);
      if (refetch) await refetchChanged(copying, pairOf(oid));
    }
    const outdated = [...kept]
      .filter(([oid, table]) => hasOtherColumns(table) || rework.has(oid) || alterations.constrained.has(oid))
      .map(([oid]) => oid);
    const must = [
      ...alterations.constrained,
      ...(isCopied ? alterations.joined : []),
      ...(copying.extract ? outdated : []),
    ];
    const merged = await mergeWithin(target, pairs, { upTo, must: new Set(must.filter(isWhole)), may: isCopied });
    await target.run("set local enable_nestloop to default");

    const { extract } = copying;
    if (extract) for (const oid of outdated.filter(isWhole)) await renewExtract(copying, extract, pairOf(oid));
    return { changes: merged.changes + inRuns, tables: merged.tables };
  }

  private async finish(pairs: Map<number, TablePair>): Promise<void> {
    const { migration, target } = this;
    const { look, alterations, kept, copied, survivors } = this.revision;
    await this.perform(alterations.finish);
    await revalidateInheritedChecks(this.copying);
    if (alterations.define.some(({ task }) => isKind("USER MAPPING")(task))) await copyUserMappings(this.copying);

    const standing = new Set([...survivors.matches.values()].filter(isKind("TABLE")).map(oidOf));
    const isNew = (oid: number): boolean => !standing.has(String(oid));
    const hasChanged = (oid: number): boolean =>
      isNew(oid) || alterations.patched.has(oid) || kept.get(oid)?.before.stamp !== kept.get(oid)?.now.stamp;
    const finishing = await finishingStatements(migration, look.catalog, hasChanged);
    await target.batch(finishing.map(statementOf));
    await analyzeTables(
      target,
      [...copied.keys()].map((oid) => (pairs.get(oid) as TablePair).into),
    );
    const { source: from, target: to } = migration.servers;
    if (from.version < 18_00_00 && to.version >= 18_00_00)
      await target.run(
        renamingNotNulls([...pairs.values()].flatMap(({ table, into }) => (hasChanged(table.oid) ? into.oid : []))),
      );
    // In a rollback, the target is the old source, which must stay sealed.
    const { tables, ancestors } = look.catalog.chosen;
    for (const table of migration.record.back ? [...tables, ...ancestors] : [])
      if (isNew(table.oid)) await target.run(guarding(namedIn(target, table)));
  }

  private async recordTasks(pairs: Map<number, TablePair>): Promise<void> {
    const { migration, target, isCopied } = this;
    const { look, alterations, kept } = this.revision;
    const tasks = await readTasks(target);
    const misnamed = tasks.filter(({ done, work, tableOid }) => {
      const table = kept.get(tableOid ?? 0);
      return !done && work.type === "sql" && table && table.before.label !== table.now.label;
    });
    await removeTasks(target, [
      ...tasks.filter(isDefinition),
      ...rowTasksBut(tasks, new Set(kept.keys())),
      ...misnamed,
    ]);
    await addTasks(target, [
      ...alterations.tasks.map((task) => ({ ...task, done: isCopied || task.done })),
      ...misnamed.flatMap(({ tableOid, weight }) => tasksAfterRows(pairs.get(tableOid ?? 0) as TablePair, weight)),
      ...(isCopied ? [] : await finishingStatements(migration, look.catalog)),
    ]);
  }
}
