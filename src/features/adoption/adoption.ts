import type { Adoption, Feature } from "../../migration/features.js";
import type { Migration } from "../../migration/migration.js";
import { noteDefinitions } from "../../migration/schema/definitions.js";
import { guardTarget } from "../../migration/schema/target-guard.js";
import { listed } from "../../plan/quantities.js";
import { givingWay } from "../../postgres/connect/workers.js";
import { HOME } from "../../postgres/sql/home.js";
import { forgetRanges } from "../../state/ranges.js";
import { type Adopted, saveBaseline } from "../../state/record.js";
import { databaseIdentity } from "../../state/source-notes.js";
import { clearDoubts, oidsOf, readDoubted, readStoredTables, targetRows, UNCOUNTED } from "../../state/tables.js";
import { readWatch, saveWatch } from "../../state/watch.js";
import { endReservation } from "./begin.js";
import { checkPlan, findUnfitCopy } from "./check.js";
import { FORGET_REFIT, refitTarget } from "./indexes.js";
import { levelTables } from "./level.js";
import { seed } from "./seed.js";

/** Compares these tables and those that await repair, and replaces the rows that differ. */
type Mend = (migration: Migration, oids: number[]) => Promise<void>;

export function adoption(mend: Mend): Adoption & Feature {
  return {
    takeOver: async (migration, { removing }) => {
      if (removing) return;
      await endReservation(migration);
      if (migration.stage.is === "syncing") await refit(migration);
    },
    findObstacles: async (migration) => [...checkPlan(migration.plan), ...(await findUnfitCopy(migration))],
    seed: async (migration, planning) => {
      const { pending } = migration.record.selection.adopted ?? {};
      if (pending && !migration.record.planned) await seed(migration, pending, planning);
    },
    level: (migration) => level(migration, mend),
    refit,
    count,
  };
}

function save(migration: Migration, changes: Partial<Adopted>): Promise<void> {
  const { selection } = migration.record;
  return migration.save({ selection: { ...selection, adopted: { ...(selection.adopted as Adopted), ...changes } } });
}

async function level(migration: Migration, mend: Mend): Promise<void> {
  const { target, emit } = migration;
  // Rows are found by the indexes.
  await refit(migration);
  const { pending } = migration.record.selection.adopted ?? {};
  if (!pending) return;
  await levelTables(migration, pending);
  await migration.load();
  const doubted = pending.position === "likely" ? [] : oidsOf(await readDoubted(target));
  const whole = await target.values<string>(
    `select name from ${HOME}.tables where adrift or oid = any ($1) order by 1`,
    [doubted],
  );
  if (whole.length === 0) return;
  const message = `Comparing whole, since the slot does not tell which of their rows the copy lacks: ${listed(whole, 10)}.`;
  emit({ type: "note", code: "compared-whole", message });
  const tables = (await readStoredTables(target)).filter(({ oid }) => doubted.includes(oid));
  await mend(migration, doubted);
  await clearDoubts(target, tables);
}

/** The operator may have stopped the copy since we last saw it, and upgraded PostgreSQL or the system under it. */
async function refit(migration: Migration): Promise<void> {
  const { target, servers, stored, emit } = migration;
  const adopted = stored?.selection.adopted;
  if (!adopted || adopted.seen?.started === servers.target.started) return;
  const builder = await refitTarget(migration, adopted.builder);
  const identity = await databaseIdentity(target);
  const isUpgraded = adopted.seen && (adopted.seen.identity !== identity || adopted.builder.major !== builder.major);
  // What was noted of its catalog is in the old server's ids and forms.
  if (isUpgraded && migration.hasFinished("bulk-copy")) {
    const watch = await readWatch(target);
    if (watch) await saveWatch(target, { ...watch, target: undefined });
    await Promise.all([saveBaseline(target, null), forgetRanges(target), migration.save({ verifiedLsn: null })]);
    await noteDefinitions(migration);
    const message = `The target has been through pg_upgrade, and is PostgreSQL ${builder.major}. Its rows are to be verified again.`;
    emit({ type: "note", code: "upgraded", message });
  } else if (isUpgraded) await guardTarget(migration, "alterations");
  await target.transaction(async () => {
    await target.run(FORGET_REFIT);
    await save(migration, { builder, seen: { identity, started: servers.target.started } });
  });
}

/** One statement sees a table and its row counts as one merge left them. */
async function count(migration: Migration): Promise<void> {
  const { target, servers } = migration;
  const oids = await target.values<number>(`select oid from ${HOME}.tables where snapshot = '${UNCOUNTED}'`);
  const left = [...(oids.length > 0 ? await migration.pairs() : [])].filter(([oid]) => oids.includes(oid));
  if (left.length === 0) return;
  await givingWay(servers, { purpose: "verify", name: "count the rows" }, async (sides) => {
    for (; left[0]; left.shift()) {
      const [oid, pair] = left[0];
      await sides.target.run(`
        set local synchronous_commit = off;
        update ${HOME}.tables set snapshot = null, bulk = bulk + (
          select (select count(*) from ${targetRows(pair)}) - rows from ${HOME}.tables where oid = ${oid})
        where oid = ${oid} and snapshot = '${UNCOUNTED}'`);
    }
  });
}
