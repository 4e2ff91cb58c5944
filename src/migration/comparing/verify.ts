import { firstDifferingObjects } from "../../copy/objects/differing-large-objects.js";
import { withThrottle } from "../../copy/queue/throttle.js";
import { Refusal, repairCommand, TableRewritten } from "../../errors.js";
import type { Count } from "../../events.js";
import { admits } from "../../lifecycle/rules.js";
import { isPastSeal } from "../../lifecycle/stage.js";
import { counted, listed } from "../../plan/quantities.js";
import { ServerError } from "../../postgres/connect/sqlstate.js";
import { givingWay, type Sides } from "../../postgres/connect/workers.js";
import { setControls } from "../../state/controls.js";
import { beginVerify } from "../../state/ranges.js";
import { readRecord, type RecordChanges } from "../../state/record.js";
import {
  clearDoubts,
  type Destination,
  oidsOf,
  readDoubted,
  readStoredTables,
  readTableStates,
  type Table,
  type TablePair,
  targetRows,
} from "../../state/tables.js";
import { SHOWN } from "../../verify/differing-rows.js";
import { sumRecomputed } from "../../verify/recomputed.js";
import { describeDifferences, differenceOf, type Verification } from "../../verify/result.js";
import { largestReading } from "../../verify/spans.js";
import { UnequalRanges } from "../../verify/unequal-ranges.js";
import { joined, say, SOURCE, TARGET, type Text } from "../../words.js";
import { compareExtensionTables } from "../copying/extension-rows.js";
import { inRounds } from "../copying/snapshots.js";
import type { TenantRows } from "../features.js";
import type { Migration, Using } from "../migration.js";
import { requireSameServers } from "../opening/replaced-servers.js";
import { upgradeState } from "../opening/upgrade.js";
import {
  callsUsersFunction,
  explainMiscomputed,
  readyGeneratedColumns,
  refuseOldValues,
} from "../schema/generated-columns.js";
import { guardTarget } from "../schema/target-guard.js";
import { requireNoneAwaitsRepair } from "../syncing/awaiting-repair.js";
import {
  COMPARING,
  Comparison,
  type ComparisonOptions,
  type Standing,
  tellOfEarlierVerdicts,
  type View,
} from "./comparison.js";
import { Doubts } from "./doubts.js";

export interface VerifyOptions extends Pick<ComparisonOptions, "checksums" | "alone"> {
  /** Takes over no verdict from an earlier command. */
  afresh?: boolean;
  /** The verdicts that it goes on from are this command's own. */
  continues?: boolean;
}

/** No verdict is left to go on from. */
const CLOSED: RecordChanges = { comparison: null, repairing: [] };

/** Compares every row of both sides, each range as it stood at one position, while the source goes on taking writes. */
export async function verify(migration: Migration, options: VerifyOptions): Promise<Verification> {
  const { target } = migration;
  admits("verify", migration.stage);
  await requireSameServers(migration);
  requireNoneAwaitsRepair(migration);
  const began = migration.begin("verify");
  let opened = false;
  const alone: VerifyOptions["alone"] = (take) =>
    options.alone(async () => {
      admits("verify", migration.stage);
      if (!opened) {
        await upgradeState(migration);
        if (migration.stage.is === "syncing") await migration.features.adoption.refit(migration);
        await guardTarget(migration);
        if (options.afresh) await migration.save(CLOSED);
        await beginVerify(target);
        if (!options.continues) await tellOfEarlierVerdicts(migration);
      }
      opened = true;
      return take();
    });
  const { found, read } = await compare(migration, { ...options, alone }).catch(async (error: unknown) => {
    if (error instanceof ServerError) await requireSameCopy(migration);
    throw error;
  });
  await requireSameCopy(migration);
  migration.emit({ type: "compared", rows: read.rows, bytes: Math.round(read.bytes) });
  if (!found.equal) {
    await migration.save({ ...CLOSED, comparison: "failed", verifiedLsn: null });
    return { ...found, cause: (await findOldValues(migration, found)) ?? found.cause };
  }
  await migration.features.adoption.count(migration);
  await migration.end("verify", began, {
    ...CLOSED,
    verifiedLsn: migration.record.schemaLsn,
    verifiedAt: Date.now(),
  });
  return found;
}

/** A table in doubt has been copied again by now. If it still differs, no `repair` can help. */
async function findOldValues(
  { source, target, followsSchema }: Sides & Using<"followsSchema">,
  { live, tables }: Verification,
): Promise<Text | undefined> {
  if (live || !followsSchema) return undefined;
  const stale = (await readTableStates(target, oidsOf(await readDoubted(target)))).find(
    ({ table }) => callsUsersFunction(table) && tables.some(({ name, equal }) => name === table.label && !equal),
  );
  return stale && (await refuseOldValues(source, stale.table, "run the same command again.")).words;
}

/** Other commands can run beside a `verify`. */
async function requireSameCopy({ target, record }: Using<"target" | "record">): Promise<void> {
  const now = await readRecord(target);
  if (now?.reloads === record.reloads && now.schemaLsn === record.schemaLsn) return;
  throw new Refusal(
    "busy",
    "Another command has rebuilt tables while they were being compared.",
    "Let it finish, then run the same command again.",
  );
}

/** For a command that goes on only if the two sides are equal. */
export async function requireEqual(migration: Migration): Promise<void> {
  const found = await verify(migration, { checksums: migration.plan.verify === "checksums", alone: (take) => take() });
  if (found.equal) return;
  const difference = differenceOf(migration.record.back ? { ...found, back: true } : found);
  throw difference.restated(joined([...describeDifferences(found), difference.problem]));
}

async function compare(
  migration: Migration,
  { checksums, only, alone }: VerifyOptions & { only?: number[] },
): Promise<{ found: Verification; read: Comparison["read"] }> {
  if (migration.tenant) return compareTenant(migration, migration.tenant, alone);
  const doubts = new Doubts(migration);
  const unequal = new UnequalRanges();
  const isChosen = ({ oid }: Table): boolean => only?.includes(oid) ?? true;
  const comparison = new Comparison(migration, {
    checksums,
    isChosen,
    wholeShare: 0.5,
    fine: false,
    alone: (take) => alone(() => doubts.copyWrongTables().then(take)),
    isDue: ({ range }) => !unequal.has(range),
    onUnequal: (sides, part, view) => unequal.add(sides, part, view).then(() => false),
  });
  const chosen = async (): Promise<TablePair[]> =>
    [...(await migration.pairs()).values()].filter(({ table }) => isChosen(table));

  const conclude = async (standing: Standing): Promise<Verification | undefined> => {
    const { tables: ranges, finished, rewritten, live } = standing;
    const tables = finished.map((pair) => unequal.sumUp(pair, ranges.get(pair) ?? []));
    if (!live && (await doubts.settle(tables, { checksums }))) return undefined;
    if (rewritten) throw new TableRewritten(rewritten);
    if (finished.length < ranges.size) return undefined;

    const all = await chosen();
    const { largeObjects, rules } = await compareTheRest(migration, standing, { checksums, rules: !only });
    for (const table of only ? [] : await compareExtensionTables(migration, { live }))
      tables.push({ ...table, differences: table.differences.slice(0, SHOWN) });
    await setControls(migration.target, { paused: false });
    const derived = live ? await migration.features.transforms.read(migration.target) : [];
    return {
      checksums,
      live,
      tables,
      rules,
      largeObjects,
      recomputed: finished.flatMap((pair) => sumRecomputed(pair, ranges.get(pair) ?? [])),
      equal: [...tables, ...rules].every(({ equal }) => equal) && largeObjects.length === 0,
      earlier: finished.flatMap(({ table }) => (comparison.read.tables.has(table.oid) ? [] : table.label)),
      skipped: all.flatMap((pair) => (ranges.has(pair) ? [] : pair.table.label)),
      writtenSinceLive: live ? await writtenSinceLive(migration, [...all, ...derived], [...tables, ...rules]) : [],
    };
  };
  const noteDoubts = async (): Promise<void> => doubts.note((await chosen()).map(({ table }) => table));
  const found = await inRounds(migration, COMPARING, () => comparison.round(conclude, noteDoubts));
  migration.comparing = undefined;
  const [wrong] = found.tables.flatMap(
    ({ name, equal }) => (!equal && !found.live && comparison.miscomputed.get(name)) || [],
  );
  if (wrong) found.cause = await explainMiscomputed(migration.source, wrong);
  for (const { table, column, rows } of found.recomputed)
    migration.emit({
      type: "warning",
      code: "recomputed",
      message: say`The ${TARGET} computes the generated column ${column} of ${table} differently from the ${SOURCE}, in ${counted(rows, "row")}. Each side has the value that it computes, so that counts as equal.`,
    });
  return { found, read: comparison.read };
}

async function compareTenant(
  migration: Migration,
  tenant: TenantRows,
  alone: VerifyOptions["alone"],
): ReturnType<typeof compare> {
  const [live, tables] = await alone(async () => {
    const live = isPastSeal(migration.facts);
    return [live, await tenant.compare({ live })] as const;
  });
  const equal = tables.every((table) => table.equal);
  const nothing = { earlier: [], recomputed: [], rules: [], skipped: [], largeObjects: [], writtenSinceLive: [] };
  const rows = tables.reduce((sum, { sourceRows }) => sum + sourceRows, 0);
  return { found: { equal, checksums: true, live, tables, ...nothing }, read: { rows, bytes: 0, tables: new Set() } };
}

/** Large objects, once the source is sealed; and the tables that rules fill, for which the source is not needed. */
async function compareTheRest(
  migration: Migration,
  { snapshots, live }: View,
  { checksums, rules }: { checksums: boolean; rules: boolean },
): Promise<Pick<Verification, "largeObjects" | "rules">> {
  const { source, target, servers, plan, emit, features, record } = migration;
  const largeObjects = live ? await firstDifferingObjects(servers, snapshots, record.selection) : [];
  snapshots.source.holder.close();
  if (!rules || !migration.hasTransforms) return { largeObjects, rules: [] };
  const onProgress = (count: Count): void => void (migration.comparing = count);
  const options = { snapshots, checksums, onProgress, chunk: largestReading(plan) };
  const compared = await withThrottle({ source, target, servers, plan, emit, work: "comparison" }, (throttle) =>
    features.transforms.compare(migration, { ...options, throttle }),
  );
  return { largeObjects, rules: compared };
}

/** Compares the tables that were changed in place, or whose new file may have come with new values. */
export async function verifyDoubtedTables(migration: Migration): Promise<void> {
  const { source, target, followsSchema } = migration;
  const only = oidsOf(await readDoubted(target));
  if (only.length === 0) return;
  if (migration.tenant) return void (await migration.tenant.merge({ at: undefined, last: false }));
  const computed = await readyGeneratedColumns(migration, only);
  const { found } = await compare(migration, { checksums: true, only, alone: (take) => take() });
  const names = found.tables.filter(({ equal }) => !equal).map(({ name }) => name);
  if (names.length === 0) {
    await clearDoubts(target, computed);
    // One stays in doubt if a function was replaced meanwhile.
    const left = oidsOf(await readDoubted(target));
    const isLeft = (await readStoredTables(target)).some(
      (table) => left.includes(table.oid) && callsUsersFunction(table),
    );
    return isLeft ? verifyDoubtedTables(migration) : undefined;
  }
  const stale = computed.find(({ label }) => names.includes(label));
  if (stale && followsSchema) throw await refuseOldValues(source, stale, "run the same command again.");
  throw new Refusal(
    "old-values",
    say`${listed(names)} was rewritten with other values, or written on the ${TARGET}, under another name, without its key or with other definitions, which the slot does not tell.`,
    say`Nothing is lost. To copy the rows that differ, run: ${repairCommand(names)}`,
  );
}

/** A row that the target wrote shows by its transaction id. One that it deleted shows only in its count. */
async function writtenSinceLive(
  { servers, record: { liveXid } }: Using<"servers" | "record">,
  tables: Destination[],
  found: { name: string; equal: boolean }[],
): Promise<string[]> {
  const written = new Set<string>();
  for (const table of liveXid === null ? [] : tables) {
    if (!found.some(({ name, equal }) => name === table.into.label && !equal)) continue;
    const sql = `select exists (select from ${targetRows(table)} t where age(t.xmin) between 0 and age(($1::numeric % 4294967296)::text::xid))`;
    const work = { purpose: "verify", name: `compare ${table.into.label}` } as const;
    if (await givingWay(servers, work, ({ target }) => target.value<boolean>(sql, [liveXid])))
      written.add(table.into.label);
  }
  return [...written];
}
