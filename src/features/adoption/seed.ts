import { findDivergence } from "../../catalog/baseline.js";
import { digestOf } from "../../catalog/objects.js";
import { readCatalogTables } from "../../catalog/relations.js";
import { byName } from "../../catalog/target.js";
import type { DefinitionTask } from "../../copy/definitions/definitions.js";
import { isDefinition } from "../../copy/queue/queue-plan.js";
import { tasksThatMade } from "../../copy/queue/revision.js";
import type { Planning } from "../../migration/features.js";
import type { Migration } from "../../migration/migration.js";
import { dumpSchema, majorOf } from "../../postgres/programs/pg-dump.js";
import { formatLsn } from "../../postgres/wal/lsn.js";
import { withSnapshot } from "../../postgres/wal/snapshot.js";
import { checkPgDump } from "../../preflight/clone.js";
import { requireNoBlockers } from "../../report/finding.js";
import type { Pending } from "../../state/record.js";
import { forgetTables, listedTables, oidsOf, readStoredTables, saveTables, UNCOUNTED } from "../../state/tables.js";
import { addTasks, readTasks, removeTasks, REPLAN } from "../../state/tasks.js";
import { fingerprintOf, outline, readReservation, type Reservation, sumStatements } from "./reservation.js";

/**
 * Enters what the copy has in the state, as if we had copied it. Planning then does the rest, as for a redo. Every table awaits
 * repair, so no merge touches it. One whose changes are not all in the slot gets the snapshot's position, and not the
 * reservation's.
 */
export async function seed(migration: Migration, pending: Pending, planning: Planning): Promise<void> {
  const { source, target, record, emit } = migration;
  const { catalog, snapshot, dump } = planning;
  const reservation = await readReservation(source);
  const made = dump ? await findMade(migration, reservation, { ...planning, dump }) : [];
  const { broken = [] } = dump ? await findDivergence(migration, catalog.definitions, record.selection) : {};
  const spoiled = new Set(
    tasksThatMade(
      dump?.definitions ?? [],
      broken.map(({ names }) => names),
    ),
  );
  const find = byName(await readCatalogTables(target));
  const present = catalog.tables.filter((table) => table.logged && find(table));
  const written = present.filter(({ label }) => pending.written.includes(label));
  const known = present.filter(
    (table) => reservation.tables[table.oid] === fingerprintOf(table) && !written.includes(table),
  );
  const warn = (message: string): void => emit({ type: "warning", code: "inherited", message });
  if (written.length > 0)
    warn(`Something has written to ${listedTables(written, 10)} on the copy. Those writes are undone.`);
  const stale = catalog.chosen.excluded.filter(find);
  if (stale.length > 0)
    warn(
      `The plan leaves out ${listedTables(stale, 10)}, so the copy's rows there stay out of date. Drop what you do not need.`,
    );

  await target.transaction(async () => {
    await forgetTables(target, oidsOf(await readStoredTables(target)));
    await removeTasks(target, (await readTasks(target)).filter(isDefinition));
    // A restore may have been told to leave out owners and grants, and giving them twice does no harm.
    const isDue = ({ work }: DefinitionTask): boolean => pending.isRestored && /^(OWNER|.*ACL)$/.test(work.kind);
    await addTasks(
      target,
      made.map((task) => ({
        ...task,
        done: !isDue(task),
        work: { ...task.work, ...(spoiled.has(task.work.key) && { sql: "" }) },
      })),
    );
    await saveTables(target, present);
    await target.run(
      `update rcdml.tables
       set adrift = true, snapshot = '${UNCOUNTED}', file = (definition #>> '{storage,file}')::oid,
           position = case when oid = any ($1) then $2 else $3 end::pg_lsn`,
      [oidsOf(known), pending.after, formatLsn(snapshot.position)],
    );
  }, REPLAN);
}

/**
 * What has stayed the same on the source since it was reserved, the copy has. Two servers may print it differently, so only the
 * rest is compared with a dump of the copy.
 */
async function findMade(
  { source, target, servers }: Migration,
  reservation: Reservation,
  { catalog, snapshot, dump }: Required<Planning>,
): Promise<DefinitionTask[]> {
  if (reservation.digest === digestOf(catalog.definitions)) return dump.definitions;
  requireNoBlockers(await checkPgDump(servers.target));
  const { chosen, dependents } = catalog;
  const [from, to] = [majorOf(servers.source), majorOf(servers.target)];
  const asReserved =
    from === to
      ? dump.archive
      : await dumpSchema(snapshot.server, { snapshot: snapshot.name, excluded: chosen.excluded, dumper: from });
  const sums = sumStatements(await outline(asReserved, source, dependents));
  const copied = await withSnapshot(servers.target, "read the schema", ({ name }) =>
    dumpSchema(servers.target, { snapshot: name, excluded: [], dumper: to }),
  );
  const [ours, theirs] = [await outline(dump.archive, source, dependents), await outline(copied, target)];
  const dropped = [...theirs].flatMap(([key, task]) => (key in reservation.statements && !ours.has(key) ? task : []));
  const kept = dump.definitions.flatMap((task) => {
    const { key } = task.work;
    const found = theirs.get(key);
    const isUnchanged = key in sums && sums[key] === reservation.statements[key];
    return isUnchanged || found?.work.sql === ours.get(key)?.work.sql ? task : (found ?? []);
  });
  return [...kept, ...dropped];
}
