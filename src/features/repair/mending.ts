import { BEGIN_MERGE } from "../../apply/pass.js";
import { type Pace, withThrottle } from "../../copy/queue/throttle.js";
import { culpritsOf, Difference, TableRewritten } from "../../errors.js";
import { BACK_TO_COPYING } from "../../lifecycle/transitions.js";
import { COMPARING, Comparison, type Standing, type View } from "../../migration/comparing/comparison.js";
import { copyRows } from "../../migration/copying/copy-rows.js";
import { inRounds } from "../../migration/copying/snapshots.js";
import type { Migration, Using } from "../../migration/migration.js";
import type { Connection } from "../../postgres/connect/connection.js";
import { cannot } from "../../postgres/connect/sqlstate.js";
import { type Sides, withWorkers } from "../../postgres/connect/workers.js";
import { HOME } from "../../postgres/sql/home.js";
import { arrayLiteral } from "../../postgres/sql/identifiers.js";
import type { Range } from "../../state/ranges.js";
import { updateRecord } from "../../state/record.js";
import { hasRawCopy, type TablePair, targetRows } from "../../state/tables.js";
import { REPLAN } from "../../state/tasks.js";
import type { ComparedPart } from "../../verify/compare.js";
import { SHOWN } from "../../verify/differing-rows.js";
import type { RepairedTable } from "../../verify/result.js";
import { say, SOURCE } from "../../words.js";
import { noteKeysToReread } from "./keys-to-reread.js";
import { holdForRepair } from "./new-slot.js";
import { anchoring, rereadKeys } from "./replace.js";

/** With more suspects than this, and than a third of its rows, a table is sooner copied again. One with no key, in any case. */
const MANY = 100_000;
/** A table that still differs after so many repairs has something wrong with it that its key does not reach. */
const MOST_REPAIRS = 2;

/** For these tables, and those that await repair. */
export function mendTables(migration: Migration, oids: number[]): Promise<void> {
  return new Mending(migration, new Set(oids), []).run();
}

/** Compares tables range by range, replaces the rows that differ, and compares those ranges again. */
export class Mending {
  /** By their oids: the tables that are to be copied again. They await repair until then. */
  private readonly hopeless = new Map<number, string>();
  private readonly suspects = new Map<number, number>();
  private readonly repairs = new Map<number, number>();

  constructor(
    private readonly migration: Migration,
    /** Besides those that await repair. */
    private readonly named: Set<number> | undefined,
    /** It adds to these. */
    private readonly repaired: RepairedTable[],
  ) {}

  async run(): Promise<void> {
    const { migration } = this;
    const comparison = new Comparison(migration, {
      checksums: true,
      // Narrowing a whole table down takes one worker several more readings of it.
      wholeShare: 0.05,
      fine: true,
      isChosen: ({ oid }) => !this.hopeless.has(oid) && (this.named?.has(oid) ?? true),
      alone: (take) => this.despiteFailedMerges(take),
      isDue: ({ range }) => range.verdict === null && !this.hopeless.has(range.oid),
      onUnequal: (sides, part, view) => this.note(sides, part, view),
    });
    await inRounds(migration, COMPARING, () => comparison.round((standing) => this.settle(standing)));
    migration.comparing = undefined;
    const redo = [...this.hopeless.values()];
    for (const each of [this.hopeless, this.suspects, this.repairs]) each.clear();
    if (redo.length > 0) await copyRows(migration, { redo });
  }

  /** A table whose rows cannot take their changes is held for repair, and the merge is tried without it. */
  private async despiteFailedMerges<Result>(take: () => Promise<Result>): Promise<Result> {
    const { migration } = this;
    const { target, features } = migration;
    for (;;) {
      const awaitsRepair = await target.values<number>(
        `${FORGET_KEYLESS}; select oid from ${HOME}.tables where adrift`,
      );
      awaitsRepair.forEach((oid) => this.named?.add(oid));
      try {
        return await take();
      } catch (error) {
        if (!(error instanceof Difference)) throw error;
        const culprits = culpritsOf(error).filter((oid) => !awaitsRepair.includes(oid));
        if (culprits.length > 0) await target.transaction(() => holdForRepair(migration, culprits));
        else if ((await features.transforms.read(target)).length === 0) throw error;
        else await target.transaction(() => dropDerived(migration, target, "all"), REPLAN);
        await migration.load();
      }
    }
  }

  private async note(sides: Sides, part: ComparedPart, view: View): Promise<boolean> {
    const { oid, label, key } = part.pair.table;
    const most = key.length > 0 ? Math.max(MANY, part.source.rows / part.range.span.share / 3) : MANY;
    const atLeast = (this.suspects.get(oid) ?? 0) + Math.abs(part.source.rows - part.target.rows);
    if (atLeast <= most && (this.repairs.get(oid) ?? 0) < MOST_REPAIRS && !this.hopeless.has(oid)) {
      const noted = await noteKeysToReread(sides, part, view);
      this.suspects.set(oid, (this.suspects.get(oid) ?? 0) + noted);
      if ((this.suspects.get(oid) ?? 0) <= most) return true;
    }
    this.hopeless.set(oid, label);
    return false;
  }

  /** Returns true once every table is equal, or hopeless. */
  private async settle(standing: Standing): Promise<true | undefined> {
    const { migration, hopeless } = this;
    const { target } = migration;
    const { tables, rewritten } = standing;
    const givenUp = [...tables.keys()].flatMap(({ table }) => (hopeless.has(table.oid) ? table.oid : []));
    if (givenUp.length > 0) await target.transaction(() => holdForRepair(migration, givenUp));
    const finished = standing.finished.filter(({ table }) => !hopeless.has(table.oid));
    const suspected = new Set(await target.values<number>(`select distinct table_oid from ${HOME}.suspects`));
    const wrong = finished.filter((pair) => suspected.has(pair.table.oid) || tables.get(pair)?.some(isNoted));
    await this.anchor(
      finished.filter((pair) => !wrong.includes(pair)),
      tables,
    );
    if (wrong.length > 0) await this.replace(wrong, standing);
    await migration.load();
    if (rewritten) throw new TableRewritten(rewritten);
    return (wrong.length === 0 && finished.length + givenUp.length === tables.size) || undefined;
  }

  /** For tables that are equal. One that awaited repair has had no change since any of its ranges was counted. */
  private async anchor(pairs: TablePair[], tables: Map<TablePair, Range[]>): Promise<void> {
    const counts = pairs.map((pair) => rowsOf(tables.get(pair)));
    const given = `unnest(${arrayLiteral(pairs.map(({ table }) => table.oid))}::oid[], ${arrayLiteral(counts)}::int8[])`;
    await this.migration.target.run(`${anchoring(given)} and adrift`);
  }

  private async replace(pairs: TablePair[], view: Standing): Promise<void> {
    const { migration } = this;
    const { source, target, plan, emit } = migration;
    const { servers } = view;
    migration.step("repair.rows");
    await migration.save({ verifiedLsn: null });
    const expiresAt = performance.now() + plan.snapshot.max / 4;
    await withThrottle({ source, target, servers, plan, emit, expiresAt }, (throttle) =>
      withWorkers(servers, { purpose: "reader", jobs: 1 }, async (sides, { begins }) => {
        for (let pair; (pair = pairs[0]) && !throttle.expired; pairs = pairs.slice(1)) {
          begins(`repair ${pair.table.label}`);
          await this.replaceIn(sides, pair, view, throttle.pace);
        }
      }),
    );
  }

  private async replaceIn(sides: Sides, pair: TablePair, view: Standing, pace: Pace): Promise<void> {
    const { oid, label } = pair.table;
    const now = await sides.target
      .transaction(async () => {
        if (hasRawCopy(pair)) await dropDerived(this.migration, sides.target, [], new Set([oid]));
        const repaired = await rereadKeys(sides, pair, view, pace);
        const count = view.readWhole.has(pair) ? rowsOf(view.tables.get(pair)) : `count(*) from ${targetRows(pair)}`;
        await sides.target.run(anchoring(`(select ${oid}::oid, ${count})`));
        return repaired;
      }, BEGIN_MERGE)
      .catch(cannot(` repair ${label}`, STRICTER));
    const before = this.repaired.find(({ name }) => name === label);
    if (before) {
      for (const field of ["added", "removed", "replaced"] as const) before[field] += now[field];
      before.differences = [...before.differences, ...now.differences].slice(0, SHOWN);
    } else if (now.added + now.removed + now.replaced > 0) this.repaired.push(now);
    this.repairs.set(oid, (this.repairs.get(oid) ?? 0) + 1);
    this.suspects.delete(oid);
  }
}

const STRICTER = say`That table was not changed. Remove the cause, such as a constraint that the ${SOURCE} lacks, then run the same command again.`;

/** With no key, a suspect is a row's hash, which holds only in the snapshot that it was found in. */
const FORGET_KEYLESS = `
  with keyless as (select oid from ${HOME}.tables where definition -> 'key' = '[]'),
       forgotten as (delete from ${HOME}.suspects where table_oid in (table keyless))
  update ${HOME}.ranges set verdict = null where verdict = 'noted' and table_oid in (table keyless)`;

function rowsOf(ranges: Range[] = []): number {
  return ranges.reduce((sum, { rows }) => sum + (rows ?? 0), 0);
}

function isNoted({ verdict }: Range): boolean {
  return verdict === "noted";
}

/** In the target's open transaction: the copy is due again, to run the rules of these tables afresh. */
async function dropDerived(
  { features }: Using<"features">,
  target: Connection,
  named: number[] | "all",
  reading?: Set<number>,
): Promise<void> {
  await features.transforms.drop(target, named, reading);
  await updateRecord(target, BACK_TO_COPYING);
}
