import { analyzeTables } from "../apply/pins.js";
import type { CatalogTable } from "../catalog/relations.js";
import { copyUnloggedTables, refillUnloggedTables } from "../copy/rows/unlogged.js";
import type { Keeping, Participant, Work } from "../cutover/participant.js";
import { Refusal } from "../errors.js";
import { readWriteMarks, watchWrites } from "../freeze/write-marks.js";
import { waitForWriters, type Writable } from "../freeze/writers.js";
import type { Migration } from "../migration/migration.js";
import { formatDuration } from "../plan/quantities.js";
import type { Witnesses } from "../state/record.js";
import { listedTables, oidsOf, type TablePair } from "../state/tables.js";
import { say, SOURCE, TARGET } from "../words.js";
import { copySequences } from "./sequences.js";

/** A copy that takes longer is worth a warning, if the freeze will have to repeat it. In milliseconds. */
const NOTICEABLE = 200;

/** The main process outlives a backend's crash, but the statistics do not. They do outlive a clean restart. */
const LIFE = "select concat(pg_postmaster_start_time(), '/', stats_reset) from pg_stat_archiver";
const SINCE_CRASH = "select concat(stats_reset) from pg_stat_archiver";

/** A migration's unlogged tables. Each is copied before the freeze, and again inside it only if it has been written since. */
export class UnloggedTables implements Participant {
  /** For each, its own oid and those of the parents through which it can be written. */
  private readonly ways: Map<number, number[]>;
  private readonly watched: Writable;
  /** The witnesses of those whose copy is exact. */
  private copied: Witnesses;
  /** In a rehearsal writes go on, so one look must do. */
  private isTimed = false;

  constructor(
    private readonly migration: Migration,
    private readonly keeping: Keeping,
    writable: CatalogTable[],
    staying: number[],
  ) {
    const parents = new Map(writable.map(({ oid, parents }) => [oid, parents]));
    const ways = (oid: number): number[] => [oid, ...(parents.get(oid) ?? []).flatMap(ways)];
    const unlogged = writable.filter(({ logged, kind }) => !logged && kind === "plain");
    this.ways = new Map(unlogged.map(({ oid }) => [oid, ways(oid)]));
    const watched = new Set([...this.ways.values()].flat());
    this.watched = { moving: writable.filter(({ oid }) => watched.has(oid)), staying };
    this.copied = keeping.kept.ahead?.unlogged ?? {};
  }

  async ready(): Promise<void> {
    this.copied = await this.copyAhead();
    Object.assign(this.keeping.kept.ahead ?? {}, { unlogged: this.copied });
  }

  async look(): Promise<Work | undefined> {
    if (this.ways.size === 0) return undefined;
    const { target, record, readTables } = this.migration;
    const [sinceCrash, now] = await Promise.all([target.value<string>(SINCE_CRASH), this.witness()]);
    // Rows that were copied ahead are not thrown away this late.
    if (this.staysEmpty) await this.followPlan();
    if (this.staysEmpty || this.isTimed) return undefined;
    this.keeping.kept.sinceCrash = sinceCrash;
    const due = await this.writtenSince(this.copied, now);
    [this.copied, this.isTimed] = [now, record.rehearsal];
    return due.length > 0 ? () => copyUnloggedTables(readTables, due) : undefined;
  }

  async sealed(): Promise<Work | undefined> {
    const sinceCrash = await this.findCrash();
    return sinceCrash === undefined ? undefined : () => this.refill(sinceCrash);
  }

  /** From here on, a crash is one of the live database, and what the source has is out of date. */
  async chore(): Promise<void> {
    if (this.keeping.kept.sinceCrash === undefined) return;
    await (
      await this.sealed()
    )?.();
    await this.keeping.keep({ sinceCrash: undefined });
  }

  private async findCrash(): Promise<string | undefined> {
    const { sinceCrash } = this.keeping.kept;
    const now = sinceCrash === undefined ? undefined : await this.migration.target.value<string>(SINCE_CRASH);
    return now === sinceCrash ? undefined : now;
  }

  private async refill(sinceCrash: string): Promise<void> {
    const { emit } = this.migration;
    const pairs = await this.writtenSince({}, {});
    // From version 15 on, their sequences are unlogged too.
    await copySequences(this.migration, { onlyOnward: true });
    const written = await refillUnloggedTables(this.migration, pairs);
    await this.keeping.keep({ sinceCrash });
    const left =
      written.length > 0
        ? say`They are copied again, but for ${listedTables(written)}, which has rows by now. The ${SOURCE} still has what that held at the seal.`
        : "They are copied again.";
    emit({
      type: "warning",
      code: "unlogged",
      message: say`The ${TARGET} has crashed since the last look at its unlogged tables, which empties them. ${left}`,
    });
  }

  /** Once the guards are on. */
  private async copyAhead(): Promise<Witnesses> {
    if (this.ways.size === 0) return {};
    const { source, target, plan, record, readTables, emit } = this.migration;
    await this.followPlan();
    if (this.staysEmpty) {
      const tables = await this.writtenSince({}, {});
      emit({
        type: "note",
        code: "left-out",
        message: `Left empty, as the plan says: ${listedTables(tables.map(({ table }) => table))}.`,
      });
      return copyUnloggedTables(readTables, tables, { empty: true }).then(() => ({}));
    }

    if (!record.rehearsal) await watchWrites(source, oidsOf(this.watched.moving));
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
        code: "unlogged",
        message: `The unlogged ${listedTables(busy)} is being written, so it is copied again inside the freeze, for up to ${formatDuration(took)}. If the application can start with it empty, set unlogged: empty.`,
      });
    return settled ? before : {};
  }

  /** A crash empties them, on either side. */
  private async witness(): Promise<Witnesses> {
    const { source, target, record } = this.migration;
    const [marks, ...lives] = await Promise.all([
      readWriteMarks(source, oidsOf(this.watched.moving), { statistics: record.rehearsal }),
      ...[source, target].map((side) => side.value<string>(LIFE)),
    ]);
    const of = (ways: number[]): string => [...lives, ...ways.map((oid) => marks.get(oid))].join();
    return Object.fromEntries([...this.ways].map(([oid, ways]) => [oid, of(ways)]));
  }

  private async followPlan(): Promise<void> {
    const { plan, record } = this.migration;
    if (plan.unlogged && plan.unlogged !== record.selection.unlogged)
      await this.migration.save({ selection: { ...record.selection, unlogged: plan.unlogged } });
  }

  private get staysEmpty(): boolean {
    return this.migration.record.selection.unlogged === "empty";
  }

  private async writtenSince(before: Witnesses, now: Witnesses): Promise<TablePair[]> {
    return [...(await this.migration.pairs()).values()].filter(
      ({ table }) => !table.logged && (before[table.oid] === undefined || before[table.oid] !== now[table.oid]),
    );
  }
}
