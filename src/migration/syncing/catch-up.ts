import { divertChanges } from "../../apply/awaiting-repair.js";
import type { DerivedTable } from "../../apply/derived.js";
import { mergePass, type PassResult } from "../../apply/pass.js";
import { purgeStaging } from "../../apply/purge.js";
import { readCatalogToken } from "../../catalog/catalogs.js";
import { readSourceCatalogNow, type SourceCatalog } from "../../catalog/source.js";
import { thinStaging } from "../../changes/lanes/from-staging.js";
import { Spreader } from "../../changes/lanes/spreader.js";
import { FAR } from "../../changes/slot-health.js";
import type { Pass } from "../../changes/writer.js";
import { ConnectionLost, Difference, Failure, Interruption } from "../../errors.js";
import { commitMarker, peekFreeze } from "../../freeze/freeze-state.js";
import { counted, formatDuration } from "../../plan/quantities.js";
import type { Sides } from "../../postgres/connect/workers.js";
import { later, type Lsn } from "../../postgres/wal/lsn.js";
import { offerRestartPoint, readSlot } from "../../postgres/wal/slots.js";
import { forgetPieces, readUnevenPieces } from "../../state/pieces.js";
import { forgetRanges } from "../../state/ranges.js";
import { updateRecord } from "../../state/record.js";
import { readStagingPosition } from "../../state/staging.js";
import type { Migration, Using } from "../migration.js";
import { following, requireNoDrift } from "../schema/schema-changes.js";

/** A pass this quick leaves so little behind that another would not shorten the pause. */
export const QUICK_PASS = 50;

/** A position that every commit so far lies before, and the source's catalog just after it. */
export interface Mark {
  position: Lsn;
  catalogToken: string;
}

/** The source must have been accepted. */
export async function markWithToken({ source }: Using<"source">): Promise<Mark> {
  const [position, catalogToken] = await Promise.all([commitMarker(source), readCatalogToken(source)]);
  return { position, catalogToken };
}

/** Stages everything that the source has committed so far, and returns the position that it all lies before. */
export async function stageWaiting(migration: Using<"intake" | "mark">): Promise<Lsn> {
  const marker = await migration.mark();
  await migration.intake.reach(marker);
  return marker;
}

export function catchUp(migration: Migration): Promise<PassResult> {
  migration.step("merge.stage");
  return mergeWaiting(migration, () => migration.step("merge.apply"));
}

/** Runs a pass. If the schema has changed, following that merges as far as the pass would have. */
export function followingPass(migration: Migration, pass: () => Promise<PassResult>): Promise<PassResult> {
  return following(migration, (followed) => (followed ? Promise.resolve(followed) : pass()));
}

/** Merges all that the source has committed so far. */
export async function mergeWaiting(migration: Migration, onMarked?: () => void): Promise<PassResult> {
  const { source, servers, record } = migration;
  await migration.acceptSource();
  const look = (): Promise<[{ now: number }, Mark]> => Promise.all([peekFreeze(source), markWithToken(migration)]);
  const [first, slot] = await Promise.all([
    look(),
    readSlot(source, record.name),
    migration.tenant ?? migration.pairs(),
  ]);
  const [{ now }, mark] = (slot?.lagBytes ?? 0) > FAR ? await offerRestartPoint(servers.source).then(look) : first;
  migration.intake.expect(mark.position);
  await requireSameSchemaAt(migration, mark);
  onMarked?.();
  return mergeUpTo(migration, mark.position, { at: now });
}

/** The position must be on the source's disk, and no later than a marker. `last`: the application is waiting for this pass. */
export async function mergeUpTo(
  migration: Migration,
  position: Lsn,
  { at, last = false }: { at?: number; last?: boolean } = {},
): Promise<PassResult> {
  if (migration.tenant) return migration.tenant.merge({ at, last });
  const began = performance.now();
  const { record } = migration;
  const [pairs] = await Promise.all([
    migration.pairs(),
    position > migration.checkedTo && requireSameSchema(migration),
  ]);
  const pass: Pass = { upTo: position, at, pairs, uninterrupted: last, changes: 0, tables: [], lanes: 1 };
  let staged = 0;
  const mergeFromStaging = async (upTo: Lsn): Promise<void> => {
    const { changes, tables, lanes } = await mergeStaged(migration, upTo, upTo === position ? at : undefined);
    staged += changes;
    Object.assign(pass, {
      changes: pass.changes + changes,
      tables: [...new Set([...pass.tables, ...tables])],
      lanes: Math.max(pass.lanes, lanes),
      littered: true,
    });
  };
  if (!(await mergeDirectly(migration, pass, mergeFromStaging))) await mergeFromStaging(position);
  if (pass.littered && !last) await purgeStaging(migration.target, { keep: record.selection.extract !== undefined });

  const bytes = Math.max(0, Number(position - later(record.mergedLsn, record.schemaLsn)));
  record.mergedLsn = later(record.mergedLsn, position);
  const { changes, tables, lanes } = pass;
  const milliseconds = Math.round(performance.now() - began);
  if (changes > 0)
    migration.emit({ type: "merged", changes, staged, lanes, tables: tables.length, bytes, milliseconds });
  return { changes, tables };
}

/** Says whether it has merged all. If not, the rest is staged. */
async function mergeDirectly(
  migration: Sides & Using<"record" | "hasIntake" | "hasTransforms" | "intake" | "unchecked">,
  pass: Pass,
  mergeFromStaging: (upTo: Lsn) => Promise<void>,
): Promise<boolean> {
  const { source, target } = migration;
  if (!migration.hasIntake && (await readStagingPosition(target)).lsn >= pass.upTo) return false;
  const { intake } = migration;
  const possible = !needsStaging(migration) && source.encoding === target.encoding;
  while (possible && (await intake.merge(pass)) === "behind" && intake.staged < pass.upTo) {
    try {
      await mergeFromStaging(intake.staged);
    } catch (error) {
      // A row that the target cannot take may have been corrected since.
      if (error instanceof Failure && !(error instanceof ConnectionLost || error instanceof Interruption)) break;
      throw error;
    }
  }
  if (pass.outcome !== "merged") await intake.reach(pass.upTo);
  return pass.outcome === "merged";
}

/** DDL is not in the log. Looking after a position was taken finds all of it that lies before that position. */
export async function requireSameSchemaAt(migration: Migration, { position, catalogToken }: Mark): Promise<void> {
  if (catalogToken !== migration.record.catalogToken) await requireSameSchema(migration);
  migration.checkedTo = position;
}

export async function requireSameSchema(
  migration: Migration,
  inspect?: (catalog: SourceCatalog) => Promise<void>,
): Promise<void> {
  const { source, record, tenant } = migration;
  if (tenant) {
    await tenant.level();
    return inspect?.(await readSourceCatalogNow(source, record));
  }
  const catalogToken = await readCatalogToken(source);
  if (catalogToken === record.catalogToken && !inspect) return;
  const catalog = await readSourceCatalogNow(source, record);
  await requireNoDrift(migration, catalog);
  await migration.save({ catalogToken });
  await inspect?.(catalog);
}

/** Each pass merges what came in during the one before. So they go on while they keep getting quicker. */
export async function catchUpUntilClose(migration: Migration): Promise<void> {
  migration.step("downtime.catch-up");
  for (let best = Infinity, stalls = 0; ;) {
    const began = performance.now();
    const { changes } = await catchUp(migration);
    const took = performance.now() - began;
    stalls = took < 0.8 * best ? 0 : stalls + 1;
    best = Math.min(best, took);
    // A tenant's pass also takes time for the changes of others.
    if ((changes === 0 && !migration.tenant) || took < QUICK_PASS || (stalls > 0 && took < 2 * best && took < 1000))
      return;
    if (stalls < 3) continue;
    const message = `Catch-up passes get no quicker: the last merged ${counted(changes, "change")} in ${formatDuration(took)}. Expect the pause to be as long.`;
    return migration.emit({ type: "warning", code: "slow-catch-up", message });
  }
}

type Merging = Using<
  | "source"
  | "target"
  | "servers"
  | "record"
  | "plan"
  | "emit"
  | "command"
  | "features"
  | "pairs"
  | "unchecked"
  | "hasTransforms"
  | "freeze"
>;

export async function mergeStaged(migration: Merging, upTo: Lsn, at?: number): Promise<PassResult & { lanes: number }> {
  const { source, target, servers, features, plan, emit } = migration;
  const readDerived = (): Promise<DerivedTable[]> => features.transforms.read(target);
  const pairs = await migration.pairs();
  if (migration.record.awaitsRepair) await divertChanges(target, pairs, upTo);
  const spreader = new Spreader(servers.target, target, { plan, emit, source: () => Promise.resolve(source) });
  const ahead =
    needsStaging(migration) || migration.freeze.isHeld
      ? { changes: 0, tables: [], lanes: 1 }
      : await thinStaging(target, spreader, pairs, upTo);
  try {
    const { changes, tables } = await mergePass(target, pairs, {
      upTo,
      at,
      readDerived,
      unchecked: migration.unchecked,
    });
    if (ahead.tables.length > 0) await target.run(forgetPieces({ lsn: upTo }));
    return { changes: ahead.changes + changes, tables: [...new Set([...ahead.tables, ...tables])], lanes: ahead.lanes };
  } catch (error) {
    if (error instanceof Difference) {
      // Whatever has written to this table may have written to others since they were compared. A repair keeps its own verdicts.
      if (!migration.command.repairs) await forgetRanges(target);
      await updateRecord(target, { failedLsn: upTo, comparison: null });
    }
    if (!(error instanceof Failure) || error instanceof ConnectionLost || error instanceof Interruption) throw error;
    throw (await readUnevenPieces(target)).length > 0 ? error.turned("partly merged") : error;
  }
}

/** An extract, transforms and a repair need every change in staging, and COPY does not say where it puts a row. */
function needsStaging({ record, hasTransforms, unchecked }: Using<"record" | "hasTransforms" | "unchecked">): boolean {
  return (
    record.selection.extract !== undefined ||
    hasTransforms ||
    record.awaitsRepair ||
    Object.keys(unchecked ?? {}).length > 0
  );
}
