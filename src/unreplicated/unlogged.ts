import { analyzeTables } from "../apply/pins.js";
import type { CatalogTable } from "../catalog/relations.js";
import { copyUnloggedTables } from "../copy/rows/unlogged.js";
import { Refusal } from "../errors.js";
import { readWriteMarks, watchWrites } from "../freeze/write-marks.js";
import { waitForWriters } from "../freeze/writers.js";
import type { Migration } from "../migration/migration.js";
import { formatDuration } from "../plan/quantities.js";
import type { Witnesses } from "../state/record.js";
import { listedTables, type TablePair } from "../state/tables.js";

/** A copy that takes longer is worth a warning, if the freeze will have to repeat it. In milliseconds. */
const NOTICEABLE = 200;

/** The main process outlives a backend's crash, but the statistics do not. */
const SINCE_CRASH = "select concat(pg_postmaster_start_time(), '/', stats_reset) from pg_stat_archiver";

/** A migration's unlogged tables. Each is copied before the freeze, and again inside it only if it has been written since. */
export class UnloggedTables {
  /** For each, its own oid and those of the parents through which it can be written. */
  private readonly ways: Map<number, number[]>;

  constructor(
    private readonly migration: Migration,
    writable: CatalogTable[],
  ) {
    const parents = new Map(writable.map(({ oid, parents }) => [oid, parents]));
    const ways = (oid: number): number[] => [oid, ...(parents.get(oid) ?? []).flatMap(ways)];
    const unlogged = writable.filter(({ logged, kind }) => !logged && kind === "plain");
    this.ways = new Map(unlogged.map(({ oid }) => [oid, ways(oid)]));
  }

  /** Once the guards are on. Returns the witnesses of those whose copy is exact so far. */
  async copyAhead(): Promise<Witnesses> {
    if (this.ways.size === 0) return {};
    const { source, target, plan, record, readTables, emit } = this.migration;
    await this.followPlan();
    if (this.staysEmpty) {
      const tables = await this.writtenSince({}, {});
      emit({
        type: "note",
        message: `Left empty, as the plan says: ${listedTables(tables.map(({ table }) => table))}.`,
      });
      return copyUnloggedTables(readTables, tables, { empty: true }).then(() => ({}));
    }

    if (!record.rehearsal) await watchWrites(source, this.watched);
    const before = await this.witness();
    // A statement is noted as it starts, so the copy must wait for those that have started to commit.
    const settled = await waitForWriters(source, this.watched, plan.wait.writers).then(
      () => true,
      (error: unknown) => (error instanceof Refusal ? false : Promise.reject(error as Error)),
    );
    const pairs = await this.writtenSince({}, before);
    const began = performance.now();
    await copyUnloggedTables(readTables, pairs);
    const took = performance.now() - began;
    for (const { into } of pairs) await analyzeTables(target, [into]);
    const busy = (await this.writtenSince(before, await this.witness())).map(({ table }) => table);
    if (busy.length > 0 && took > NOTICEABLE)
      emit({
        type: "warning",
        message: `The unlogged ${listedTables(busy)} is being written, so it is copied again inside the freeze, for up to ${formatDuration(took)}. If the application can start with it empty, set unlogged: empty.`,
      });
    return settled ? before : {};
  }

  /** A crash empties them, on either side. */
  async witness(): Promise<Witnesses> {
    if (this.ways.size === 0) return {};
    const { source, target, record } = this.migration;
    const [marks, ...lives] = await Promise.all([
      readWriteMarks(source, this.watched, { statistics: record.rehearsal }),
      ...[source, target].map((side) => side.value<string>(SINCE_CRASH)),
    ]);
    const of = (ways: number[]): string => [...lives, ...ways.map((oid) => marks.get(oid))].join();
    return Object.fromEntries([...this.ways].map(([oid, ways]) => [oid, of(ways)]));
  }

  /** Those that have to be copied, or copied again. */
  async due(before: Witnesses, now: Witnesses): Promise<TablePair[]> {
    // Rows that were copied ahead are not thrown away this late.
    if (this.staysEmpty) await this.followPlan();
    return this.staysEmpty ? [] : this.writtenSince(before, now);
  }

  private async followPlan(): Promise<void> {
    const { plan, record } = this.migration;
    if (plan.unlogged && plan.unlogged !== record.selection.unlogged)
      await this.migration.save({ selection: { ...record.selection, unlogged: plan.unlogged } });
  }

  private get staysEmpty(): boolean {
    return this.migration.record.selection.unlogged === "empty";
  }

  private get watched(): number[] {
    return [...new Set([...this.ways.values()].flat())];
  }

  private async writtenSince(before: Witnesses, now: Witnesses): Promise<TablePair[]> {
    if (this.ways.size === 0) return [];
    return [...(await this.migration.pairs()).values()].filter(
      ({ table }) => !table.logged && (before[table.oid] === undefined || before[table.oid] !== now[table.oid]),
    );
  }
}
