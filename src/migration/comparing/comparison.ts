import { createHash } from "node:crypto";
import { groupedBy } from "../../catalog/objects.js";
import { FAR } from "../../changes/slot-health.js";
import { withThrottle } from "../../copy/queue/throttle.js";
import { TableRewritten } from "../../errors.js";
import type { Count } from "../../events.js";
import { isPastSeal } from "../../lifecycle/stage.js";
import { counted, formatDuration } from "../../plan/quantities.js";
import { bytesPerSnapshot } from "../../plan/sizing.js";
import type { Side } from "../../postgres/connect/sqlstate.js";
import type { Servers, Sides } from "../../postgres/connect/workers.js";
import { HOME } from "../../postgres/sql/home.js";
import { later, type Lsn } from "../../postgres/wal/lsn.js";
import { type Snapshot, takeSnapshot } from "../../postgres/wal/snapshot.js";
import { shareThrottle } from "../../state/controls.js";
import { type Range, readRanges, replaceRanges, saveVerdicts, sumVerdicts } from "../../state/ranges.js";
import { closeToOutsiders } from "../../state/readers.js";
import type { Table, TablePair } from "../../state/tables.js";
import { type ComparedPart, compareParts, type Part } from "../../verify/compare.js";
import { compareGenerated } from "../../verify/recomputed.js";
import { chooseMethod, type Method, rowSql } from "../../verify/row-sql.js";
import { cutIntoSpans, largestReading } from "../../verify/spans.js";
import { rcdml, say } from "../../words.js";
import { expiryOf, hurriedPlan, type Rounds, serversFor, takeRowSnapshot } from "../copying/snapshots.js";
import type { Migration, Using } from "../migration.js";
import type { Miscomputed } from "../schema/generated-columns.js";
import { following } from "../schema/schema-changes.js";
import { markWithToken, mergeUpTo, mergeWaiting, requireSameSchemaAt } from "../syncing/catch-up.js";

export interface ComparisonOptions {
  checksums: boolean;
  /** The tables to compare, if not all. */
  isChosen?: (table: Table) => boolean;
  /** Runs `take`, which merges, with no other runner at work. */
  alone: <Result>(take: () => Promise<Result>) => Promise<Result>;
  /** The share of a snapshot's life in which a table that is not clustered must be read, to be left whole. */
  wholeShare: number;
  /** Cuts tables into small ranges, for rows that are expected to differ. */
  fine: boolean;
  /** Whether a range that is not known to be equal is to be read. */
  isDue: (part: Part) => boolean;
  /** On a worker's own connections, while the snapshots last. It may be run again. Says whether it has noted the suspects. */
  onUnequal: (sides: Sides, part: ComparedPart, view: View) => Promise<boolean>;
}

/** Both sides, as they stood at one position. */
export interface View {
  snapshots: Record<Side, Snapshot>;
  servers: Servers;
  position: Lsn;
  /** The source is sealed, so the two sides have no position in common. */
  live: boolean;
  method: Method;
}

/** What is known after one round. */
export interface Standing extends View {
  /** The chosen tables that can be compared. One that has no ranges was rewritten before it could be cut. */
  tables: Map<TablePair, Range[]>;
  /** Those that have no range left to read. */
  finished: TablePair[];
  /** Those that had every range still to read. Once such a table is finished, its ranges' rows add up to the source's count. */
  readWhole: Set<TablePair>;
  rewritten: string | undefined;
}

export const COMPARING: Rounds = { work: "comparison", progress: `select count(verdict) from ${HOME}.ranges` };

/** Call it before the first round. What has been written to the target since such a verdict goes unseen. */
export async function tellOfEarlierVerdicts(
  { target, emit }: Using<"target" | "emit">,
  oids?: number[],
): Promise<void> {
  const { rows, age } = await sumVerdicts(target, oids);
  if (rows === 0) return;
  emit({
    type: "note",
    code: "verify-resumed",
    message: say`Going on from an earlier comparison, which found ${counted(rows, "row")} equal in the last ${formatDuration(Math.max(age, 1000))}. To read those again, run: ${rcdml("verify", "--afresh")}`,
  });
}

/** Compares ranges of rows, each in whichever pair of snapshots is at hand, and keeps the verdicts in the state. */
export class Comparison {
  /** What it has read itself. */
  readonly read = { rows: 0, bytes: 0, tables: new Set<number>() };
  /** By the table's label. */
  readonly miscomputed = new Map<string, Miscomputed>();

  constructor(
    private readonly migration: Migration,
    private readonly options: ComparisonOptions,
  ) {}

  /** Takes snapshots, reads what is due until they expire, and lends them to `use`. */
  async round<Result>(
    use: (standing: Standing) => Promise<Result>,
    onSnapshots?: () => Promise<void>,
  ): Promise<Result> {
    const { migration, options } = this;
    migration.step("verify.snapshots");
    const view = await options.alone(() => following(migration, () => takeSnapshots(migration)));
    try {
      migration.step("verify.compare");
      await onSnapshots?.();
      const tables = await this.findRanges(view);
      const due = (pair: TablePair): Part[] =>
        (tables.get(pair) ?? []).flatMap((range) =>
          range.verdict !== "equal" && options.isDue({ pair, range }) ? { pair, range } : [],
        );
      const pairs = [...tables.keys()];
      const uncut = pairs.filter((pair) => tables.get(pair)?.length === 0);
      const readWhole = new Set(pairs.filter((pair) => due(pair).length === tables.get(pair)?.length));
      const [rewritten = uncut[0]?.table.label] = await this.readParts(view, pairs.flatMap(due));
      const finished = pairs.filter((pair) => !uncut.includes(pair) && due(pair).length === 0);
      return await use({ ...view, tables, finished, readWhole, rewritten });
    } finally {
      Object.values(view.snapshots).forEach(({ holder }) => holder.close());
    }
  }

  private async findRanges({ snapshots, servers, live, method }: View): Promise<Map<TablePair, Range[]>> {
    const { source, target, plan, record } = this.migration;
    const { checksums, isChosen = (): boolean => true, isDue, wholeShare, fine } = this.options;
    const unlogged = live && record.selection.unlogged !== "empty";
    const [all, stored] = await Promise.all([this.migration.pairs(), readRanges(target)]);
    const pairs = [...all.values()].filter(({ table }) => isChosen(table) && (table.logged || unlogged));
    const basisOf = (pair: TablePair): string => {
      const rows = [rowSql(pair, "source", method), rowSql(pair, "target", method)];
      const facts = [pair.table.stamp, pair.into.oid, rows, checksums, live, record.reloads];
      return createHash("sha256").update(JSON.stringify(facts)).digest("base64url").slice(0, 22);
    };
    const byTable = (ranges: Range[]): ((pair: TablePair) => Range[]) => {
      const groups = groupedBy(ranges, ({ oid }) => String(oid));
      return ({ table }) => groups.get(String(table.oid)) ?? [];
    };
    const earlier = byTable(stored);
    // A table that is left whole must be read in one snapshot.
    const hurried = hurriedPlan(this.migration);
    const isUnread = (pair: TablePair): boolean =>
      earlier(pair).every((range) => !range.verdict && range.span.columns.length === 0 && isDue({ pair, range }));
    const anew = new Set(
      pairs.filter((pair) => earlier(pair)[0]?.basis !== basisOf(pair) || (hurried && isUnread(pair))),
    );
    if (anew.size === 0) return new Map(pairs.map((pair) => [pair, earlier(pair)]));

    // Under a throttle, the order of the pages costs nothing.
    const wholeUpTo = plan.throttle.rate ? 0 : wholeShare * bytesPerSnapshot(hurried ?? plan, plan.jobs);
    const spans = await cutIntoSpans({ source, target, servers }, [...anew], {
      plan,
      wholeUpTo,
      fine: fine || hurried !== undefined,
      snapshot: snapshots.source,
    });
    const ranges = [...spans].flatMap(([pair, some]) => {
      const basis = basisOf(pair);
      return some.map((span) => ({ oid: pair.table.oid, basis, span }));
    });
    const fresh = byTable(await replaceRanges(target, ranges));
    return new Map(pairs.map((pair) => [pair, (anew.has(pair) ? fresh : earlier)(pair)]));
  }

  private async readParts(view: View & { takenAt: number }, parts: Part[]): Promise<string[]> {
    if (parts.length === 0) return [];
    const { migration, options, read } = this;
    const { source, target, plan, emit, record } = migration;
    const { servers, snapshots, method, position } = view;
    const before = read.bytes;
    const onProgress = ({ done, total }: Count): void => {
      read.bytes = before + done;
      migration.comparing = { done: before + done, total: before + total };
    };
    const rewritten: string[] = [];
    const judge = async (sides: Sides, compared: ComparedPart[]): Promise<void> => {
      const judged: Range[] = [];
      for (const part of compared) {
        const { pair, range } = part;
        try {
          const found =
            !part.equal && options.checksums ? await compareGenerated(sides, part, view, record.selection) : undefined;
          if (found && "column" in found) this.miscomputed.set(pair.table.label, { table: pair.table, ...found });
          range.span.recomputed = found && "counts" in found ? found.counts : undefined;
          const equal = part.equal || range.span.recomputed !== undefined;
          const verdict = equal ? "equal" : (await options.onUnequal(sides, part, view)) ? "noted" : null;
          if (verdict) judged.push(Object.assign(range, { verdict, rows: part.source.rows }));
        } catch (error) {
          if (!(error instanceof TableRewritten)) throw error;
          rewritten.push(error.label);
        }
        read.rows += part.source.rows;
        read.tables.add(pair.table.oid);
      }
      await saveVerdicts(sides.target, judged, position);
    };
    await shareThrottle(target, plan.throttle);
    const throttled = { source, target, servers, plan, emit, expiresAt: expiryOf(migration, view) };
    const how = { snapshots, method, onProgress, checksums: options.checksums, chunk: largestReading(plan) };
    const unread = await withThrottle({ ...throttled, work: "comparison" }, (throttle) =>
      compareParts({ source, target, servers }, parts, { ...how, throttle }, judge),
    );
    return [...unread, ...rewritten];
  }
}

async function takeSnapshots(migration: Migration): Promise<View & { takenAt: number }> {
  const { servers, record } = migration;
  const method = await chooseMethod(migration);
  // What is noted of ranges and differences holds keys.
  await closeToOutsiders(migration.target, () => Promise.resolve(migration.source), record);
  if (isPastSeal(migration.facts)) {
    const snapshots = { source: await takeSnapshot(servers.source), target: await takeSnapshot(servers.target) };
    return { servers, snapshots, method, live: true, position: record.mergedLsn, takenAt: performance.now() };
  }
  // A long merge would use up the snapshot's life.
  if ((await migration.mark()) - later(record.mergedLsn, record.schemaLsn) > FAR) await mergeWaiting(migration);
  const source = await takeRowSnapshot(migration);
  try {
    await requireSameSchemaAt(migration, await markWithToken(migration));
    await mergeUpTo(migration, source.position);
    const { position, takenAt } = source;
    const snapshots = { source, target: await takeSnapshot(servers.target) };
    return { snapshots, method, position, takenAt, live: false, servers: serversFor(migration, source) };
  } catch (error) {
    source.holder.close();
    throw error;
  }
}
