import { type Brakes, withBrakes } from "../copy/brakes.js";
import { firstDifferingObjects } from "../copy/differing-large-objects.js";
import { amend, redoCommand, Refusal } from "../errors.js";
import type { Count } from "../events.js";
import { readLease } from "../freeze/lease.js";
import { listed } from "../plan/quantities.js";
import { givingWay } from "../postgres/crew.js";
import {
  despiteRewrites,
  type Snapshot,
  TableRewritten,
  takePositionedSnapshot,
  takeSnapshot,
} from "../postgres/snapshot.js";
import { ServerError, type Side } from "../postgres/sqlstate.js";
import { setControls, shareThrottle } from "../state/controls.js";
import { readRecord } from "../state/record.js";
import { type Destination, readDoubted, type TablePair, targetRows } from "../state/tables.js";
import { compareTables, type TableComparison } from "../verify/compare.js";
import { describeDifferences, differenceOf, type Verification } from "../verify/result.js";
import { markWithToken, mergeUpTo, requireSameSchemaAt } from "./catch-up.js";
import { Doubts } from "./doubts.js";
import type { Migration } from "./migration.js";
import { requireSameServers } from "./replaced-servers.js";
import { following } from "./schema-changes.js";

/** Comparing gains nothing from large chunks, as loading does, and smaller ones keep every worker busy. */
const LARGEST_CHUNK = 128 << 20;

export interface VerifyOptions {
  checksums: boolean;
  /** The tables to compare, if not all. */
  only?: number[];
  /** Runs `take`, which merges, with no other runner at work. */
  alone: <Result>(take: () => Promise<Result>) => Promise<Result>;
}

/** Compares every row of both sides as they stood at one position, while the source goes on taking writes. */
export async function verify(migration: Migration, options: Omit<VerifyOptions, "only">): Promise<Verification> {
  migration.requireFinished("bulk-copy", "verify");
  await requireSameServers(migration);
  const began = migration.begin("verify");
  const found = await compare(migration, options).catch(async (error: unknown) => {
    if (error instanceof ServerError) await requireSameCopy(migration);
    throw error;
  });
  await requireSameCopy(migration);
  const rows = found.tables.reduce((sum, { sourceRows }) => sum + sourceRows, 0);
  migration.emit({ type: "compared", rows, bytes: Math.round(migration.comparing?.total ?? 0) });
  migration.comparing = undefined;
  if (!found.equal) await migration.save({ verifiedLsn: null });
  else await migration.end("verify", began, { verifiedLsn: migration.record.schemaLsn });
  return found;
}

/** Other commands can run beside a `verify`. */
async function requireSameCopy({ target, record }: Migration): Promise<void> {
  const now = await readRecord(target);
  if (now?.reloads === record.reloads && now.schemaLsn === record.schemaLsn) return;
  throw new Refusal(
    "Another command has rebuilt tables while they were being compared.\nLet it finish, then run the same command again.",
  );
}

/** For a command that goes on only if the two sides are equal. */
export async function requireEqual(migration: Migration): Promise<void> {
  const found = await verify(migration, { checksums: migration.plan.verify === "checksums", alone: (take) => take() });
  if (!found.equal) throw amend(differenceOf(found), { before: `${describeDifferences(found).join("\n")}\n` });
}

async function compare(migration: Migration, { checksums, only, alone }: VerifyOptions): Promise<Verification> {
  const { source, target, servers, plan, emit, features } = migration;
  const braked = <Result>(work: (brakes: Brakes) => Promise<Result>): Promise<Result> =>
    withBrakes({ source, target, servers, plan, emit, work: "comparison" }, work);
  const compared = new Map<string, TableComparison>();
  const copiesUnlogged = migration.record.selection.unlogged !== "empty";
  const doubts = new Doubts(migration);
  const attempt = async (): Promise<Verification | undefined> => {
    migration.step("verify.snapshots");
    const { snapshots, live } = await alone(async () => {
      await doubts.copyWrongTables();
      return following(migration, () => takeSnapshots(migration));
    });
    try {
      migration.step("verify.compare");
      const all = [...(await migration.pairs()).values()].filter(({ table }) => only?.includes(table.oid) ?? true);
      const due = (): TablePair[] =>
        all.filter(({ table }) => (table.logged || (live && copiesUnlogged)) && !compared.has(table.label));
      const onProgress = (count: Count): void => void (migration.comparing = count);
      const options = { snapshots, checksums, onProgress, chunk: Math.min(plan.chunk, LARGEST_CHUNK) };
      await doubts.note(live ? [] : due().map(({ table }) => table));
      await shareThrottle(target, plan.throttle);
      for (const found of await braked((brakes) => compareTables(servers, migration, due(), { ...options, brakes })))
        compared.set(found.name, found);
      if (await doubts.settle(compared, { checksums })) return undefined;
      const [rewritten] = due();
      if (rewritten) throw new TableRewritten(rewritten.table.label);

      const tables = all.flatMap(({ table }) => compared.get(table.label) ?? []);
      const rules =
        only || !migration.hasTransforms
          ? []
          : await braked((brakes) => features.transforms.compare(migration, { ...options, brakes }));
      await setControls(target, { paused: false });
      const derived = live ? await features.transforms.read(migration.target) : [];
      const largeObjects = live ? await firstDifferingObjects(servers, snapshots, migration.record.selection) : [];
      return {
        checksums,
        live,
        tables,
        rules,
        largeObjects,
        equal: [...tables, ...rules].every(({ equal }) => equal) && largeObjects.length === 0,
        skipped: all.map(({ table }) => table.label).filter((name) => !compared.has(name)),
        writtenSinceLive: live ? await writtenSinceLive(migration, [...all, ...derived], [...tables, ...rules]) : [],
      };
    } finally {
      Object.values(snapshots).forEach(({ holder }) => holder.close());
    }
  };
  for (;;) {
    const found = await despiteRewrites(emit, attempt);
    if (found) return found;
  }
}

/** Compares the tables that were changed in place, or whose new file may have come with new values. */
export async function verifyDoubtedTables(migration: Migration): Promise<void> {
  const only = (await readDoubted(migration.target)).map(({ oid }) => oid);
  if (only.length === 0) return;
  const found = await compare(migration, { checksums: true, only, alone: (take) => take() });
  migration.comparing = undefined;
  const names = found.tables.filter(({ equal }) => !equal).map(({ name }) => name);
  if (names.length === 0) return;
  throw new Refusal(
    `${listed(names)} was rewritten with other values, or written under another name, without its key or with other definitions, which the slot does not tell.\nNothing is lost. Copy it again with: ${redoCommand(names)}`,
  );
}

async function takeSnapshots(migration: Migration): Promise<{ snapshots: Record<Side, Snapshot>; live: boolean }> {
  const { servers, plan } = migration;
  migration.requireFinished("bulk-copy", "verify");
  if (migration.hasFinished("go-live") || (await readLease(migration.source)).sealedAt !== null) {
    return {
      live: true,
      snapshots: { source: await takeSnapshot(servers.source), target: await takeSnapshot(servers.target) },
    };
  }
  const source = await takePositionedSnapshot(servers.source, plan.wait.transactions);
  try {
    await requireSameSchemaAt(migration, await migration.acceptSource().then(() => markWithToken(migration)));
    await mergeUpTo(migration, source.position);
  } catch (error) {
    source.holder.close();
    throw error;
  }
  return { live: false, snapshots: { source, target: await takeSnapshot(servers.target) } };
}

/** A row that the target wrote shows by its transaction id. One that it deleted shows only in its count. */
async function writtenSinceLive(
  { servers, record: { liveXid } }: Migration,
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
