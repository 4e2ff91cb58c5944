import { findDivergence } from "../../catalog/baseline.js";
import { readCatalogTables } from "../../catalog/relations.js";
import { byName } from "../../catalog/target.js";
import type { DefinitionTask } from "../../copy/definitions/definitions.js";
import { isDefinition } from "../../copy/queue/queue-plan.js";
import { tasksThatMade } from "../../copy/queue/revision.js";
import type { Planning } from "../../migration/features.js";
import type { Migration } from "../../migration/migration.js";
import { listed } from "../../plan/quantities.js";
import { dumpSchema, majorOf } from "../../postgres/programs/pg-dump.js";
import { HOME } from "../../postgres/sql/home.js";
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
  const made = dump ? await findMade(migration, reservation, pending, { ...planning, dump }) : [];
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
      `update ${HOME}.tables
       set adrift = true, snapshot = '${UNCOUNTED}', file = (definition #>> '{storage,file}')::oid,
           position = case when oid = any ($1) then $2 else $3 end::pg_lsn`,
      [oidsOf(known), pending.after, formatLsn(snapshot.position)],
    );
  }, REPLAN);
}

/** Any two servers print these alike, or making them anew costs nothing. */
const VERBATIM = /^(FUNCTION|PROCEDURE|COMMENT|ACL)$/;
/** To use one of these is not to be a part of it. */
const FREE_TO_USE = /^(SCHEMA|EXTENSION|TYPE|DOMAIN|FUNCTION|COLLATION)$/;

/**
 * The definitions that the copy has. It may be from a moment when the source had one that it has no more. Another version prints
 * some differently, and so does a server that has restored them: those count as equal if the source's is as it was reserved.
 */
async function findMade(
  { source, target, servers, emit }: Migration,
  reservation: Reservation,
  { isRestored }: Pending,
  { catalog, snapshot, dump }: Required<Planning>,
): Promise<DefinitionTask[]> {
  requireNoBlockers(await checkPgDump(servers.target));
  const { chosen, dependents } = catalog;
  const { excluded } = chosen;
  const [from, to] = [majorOf(servers.source), majorOf(servers.target)];
  const asReserved =
    from === to ? dump.archive : await dumpSchema(snapshot.server, { snapshot: snapshot.name, excluded, dumper: from });
  const sums = sumStatements(await outline(asReserved, source, dependents));
  const copied = await withSnapshot(servers.target, "read the schema", ({ name }) =>
    dumpSchema(servers.target, { snapshot: name, excluded, dumper: to }),
  );
  const [ours, theirs] = [await outline(dump.archive, source, dependents), await outline(copied, target)];
  const kept = dump.definitions.flatMap((task) => {
    const { key, kind } = task.work;
    const found = theirs.get(key);
    const printsAlike = (from === to && !isRestored) || VERBATIM.test(kind);
    const isUnchanged = !printsAlike && key in sums && sums[key] === reservation.statements[key];
    return found && (isUnchanged || found.work.sql === ours.get(key)?.work.sql) ? task : (found ?? []);
  });

  // What stands alone may be the operator's.
  const staying = await outline(dump.archive, source);
  const dropped = new Map<string, DefinitionTask>();
  const strays: string[] = [];
  for (const [key, task] of [...theirs].filter(([key]) => !staying.has(key))) {
    const { kind, needs } = task.work;
    const isPartOf = (need: string): boolean =>
      dropped.has(need) || (ours.has(need) && (kind === "ACL" || !FREE_TO_USE.test(ours.get(need)?.work.kind ?? "")));
    if (key in reservation.statements || needs.some(isPartOf)) dropped.set(key, task);
    else if (/^(TABLE|VIEW|FUNCTION|PROCEDURE)$/.test(kind)) strays.push(task.label);
  }
  const message = `The copy has what the source has not, and keeps it: ${listed(strays, 10)}. Drop what you do not need.`;
  if (strays.length > 0) emit({ type: "warning", code: "inherited", message });
  return [...kept, ...dropped.values()];
}
