import { randomUUID } from "node:crypto";
import { toTable } from "../../catalog/identity.js";
import { readCatalogTables } from "../../catalog/relations.js";
import { choose } from "../../catalog/selection.js";
import { chooseTables } from "../../catalog/source.js";
import { readTwins } from "../../catalog/target.js";
import { reverseOwners } from "../../copy/definitions/ownership.js";
import { readOwnJobs } from "../../copy/objects/cron.js";
import { ConnectionLost, CUT_OVER, Failure, Interruption, Refusal } from "../../errors.js";
import type { Emit } from "../../events.js";
import { commitMarker, unseal } from "../../freeze/freeze-state.js";
import { installGuards } from "../../freeze/guard.js";
import { ROLLBACK_IN_SYNC } from "../../lifecycle/transitions.js";
import type { Feature } from "../../migration/features.js";
import { reopen } from "../../migration/freeze.js";
import type { Command, Migration, Using } from "../../migration/migration.js";
import { noteDefinitions } from "../../migration/schema/definitions.js";
import { createNotes, publishTables, startSlot } from "../../migration/syncing/capture.js";
import { removeSourceSchema, removeState, stopReplication } from "../../migration/syncing/removal.js";
import { rollbackName } from "../../plan/names.js";
import { describeAddress } from "../../postgres/connect/address.js";
import type { Connection } from "../../postgres/connect/connection.js";
import type { Sides } from "../../postgres/connect/workers.js";
import { HOME, STAGING } from "../../postgres/sql/home.js";
import { qualified } from "../../postgres/sql/identifiers.js";
import { namedIn, textIn } from "../../postgres/sql/renames.js";
import { formatLsn } from "../../postgres/wal/lsn.js";
import { dropSlot, readSlot } from "../../postgres/wal/slots.js";
import { withSnapshot } from "../../postgres/wal/snapshot.js";
import { doJobsStay } from "../../preflight/jobs.js";
import { blocker, type Finding } from "../../report/finding.js";
import { openToBackups } from "../../state/readers.js";
import { createRecord, isVerified, saveObjectSums, type Selection } from "../../state/record.js";
import { databaseIdentity, readSourceNotes } from "../../state/source-notes.js";
import {
  listedTables,
  readRowCounts,
  readStoredTables,
  type Relation,
  saveTables,
  UNCOUNTED,
} from "../../state/tables.js";
import { isSchemaMade } from "../../state/tasks.js";
import { say, turned } from "../../words.js";
import { checkRollback, filterOnTarget } from "./check.js";
import { reverseOf } from "./reverse.js";

/** The plan may change its mind until the freeze. One that is silent leaves it as it was at the start. */
function wantsRollback({ command, plan, stored }: Using<"stored" | "plan" | "command">): boolean {
  return !command.isRollback && (plan.rollback ?? stored?.selection.rollback ?? false);
}

async function findRollbackFaults(migration: Migration): Promise<Finding[]> {
  const { source, target } = migration.servers;
  if (!wantsRollback(migration) || Math.min(source.version, target.version) < 13_00_00) return [];
  if (migration.transforms.length > 0)
    return [
      blocker("no-rollback", "A rollback would not be possible. Transforms cannot be undone.", "Set rollback: false."),
    ];
  const { scope, stored } = migration;
  const { schema } = scope.selection;
  const isDue = typeof schema === "object" && !(stored?.planned && (await isSchemaMade(migration.target)));
  return checkRollback(migration.servers, migration, scope, {
    started: stored?.hasRollback ?? false,
    file: isDue ? schema.file : undefined,
    narrows: migration.features.consumers.areWanted(migration),
  });
}

/** Before the freeze: gives the target a slot, identities and guards, and the source a state. Nothing relies on them yet. */
async function prepareRollback(migration: Migration): Promise<void> {
  const { servers, record } = migration;
  if (record.back)
    return warnOfTablesLeft(migration, (await chooseTables(migration.source, record)).excluded, record.selection);
  // What an earlier attempt left may be from before a change of plan, or of a table.
  if (record.hasRollback) await removeRollback(migration);
  if (!wantsRollback(migration)) return;

  migration.step("downtime.way-back");
  const selection = await reversedSelection(migration);
  await migration.save({ hasRollback: true });
  if (migration.features.consumers.areWanted(migration)) await migration.features.consumers.narrow(migration);
  await createRecord(migration.source, {
    selection,
    id: randomUUID(),
    name: rollbackName(record.name),
    sourceIdentity: await databaseIdentity(migration.target),
    sourceAddress: describeAddress(servers.target.address),
    rehearsal: false,
    back: true,
  });
  const reverse = await reverseOf(migration);
  await createNotes(reverse, record.sourceIdentity);
  await (reverse.tenant ? reverse.tenant.level() : captureTables(reverse));
  warnOfTablesLeft(migration, (await chooseTables(reverse.source, reverse.record)).excluded, selection);
  await saveObjectSums(reverse.target, {});
  if (migration.followsSchema) await trackDefinitions(reverse, migration.emit);
  await noteDefinitions(reverse);
  await reverse.save({ verifiedAt: record.verifiedAt });
  await reverse.target.run(`update ${HOME}.tables set position = '0/0', file = (definition #>> '{storage,file}')::oid`);
  await openToBackups(reverse, reverse.record);
  // Last, so that a slot which is there says that all the rest is.
  await startSlot(reverse);
}

async function captureTables(reverse: Migration): Promise<void> {
  const { source, target, servers, record, plan } = reverse;
  await publishTables(reverse, await chooseTables(source, record));
  const { tables, ancestors } = await chooseTables(source, record);
  await installGuards(source, [...tables, ...ancestors], plan.wait.transactions);
  await saveTables(
    target,
    tables.map((table) => toTable(table, servers.source.version)),
  );
}

async function trackDefinitions(reverse: Migration, emit: Emit): Promise<void> {
  try {
    await withSnapshot(reverse.servers.source, "read the schema", (snapshot) =>
      reverse.features.ddl.track(reverse, snapshot),
    );
  } catch (error) {
    if (!(error instanceof Failure) || error instanceof ConnectionLost || error instanceof Interruption) throw error;

    emit({
      type: "warning",
      code: "rollback-partial",
      message: say`A rollback will not bring back schema changes that are made after Go Live. ${turned(error.problem)}`,
    });
  }
}

function warnOfTablesLeft({ emit }: Using<"emit">, excluded: Relation[], { tables: { within } }: Selection): void {
  const tables = excluded.filter(({ schema }) => within?.includes(schema) ?? true);
  if (tables.length === 0) return;
  const names = listedTables(tables, 10);
  emit({
    type: "warning",
    code: "rollback-partial",
    message: `A rollback neither freezes nor brings back what was not moved: ${names}.`,
  });
}

/** The same tables, and any that the application makes later; but none that only the target has now. */
async function reversedSelection({ source, target, record }: Sides & Using<"record">): Promise<Selection> {
  const { tenant, plugin, session, schemas } = record.selection;
  if (tenant) {
    const [find, { tables: filter }] = [await readTwins(source), record.selection];
    const own = choose(await readCatalogTables(target), filter).tables.filter(
      (table) => !find(table) && !table.isPartition,
    );
    const tables = { ...filter, exclude: [...filter.exclude, ...own.map(({ label }) => label)] };
    return { schema: "existing", tenant, plugin, session, schemas, tables, switch: record.selection.switch };
  }
  const moved = new Set((await readStoredTables(target)).map((table) => qualified(namedIn(target, table))));
  const filter = await filterOnTarget({ source, target }, record.selection);
  const rename = schemas?.rename && Object.fromEntries(Object.entries(schemas.rename).map(([from, to]) => [to, from]));
  const others = choose(await readCatalogTables(target), filter).tables.filter((table) => !moved.has(qualified(table)));
  const selection: Selection = {
    schema: "existing",
    plugin: record.selection.plugin,
    timezone: record.selection.timezone,
    switch: record.selection.switch,
    hosts: record.selection.hosts,
    unlogged: record.selection.unlogged,
    ddl: record.selection.ddl,
    schemas: schemas && { ...schemas, ...(rename && { rename }) },
    extensions: record.selection.extensions,
    definitions: record.selection.definitions,
    tablespaces: record.selection.tablespaces,
    session: record.selection.session,
    owners: await reverseOwners(source, record.selection),
    forward: { owners: record.selection.owners, grants: record.selection.grants },
    lenientKeys: await target.values<number>("select oid from pg_constraint where contype = 'f' and not convalidated"),
    shared: (await chooseTables(source, record)).excluded.length > 0,
    othersObjects: record.selection.amongOthers
      ? await target.values<number>(
          `select oid from pg_largeobject_metadata except select oid from ${HOME}.large_objects`,
        )
      : undefined,
    jobsStayed: await doJobsStay({ source, target }, record.selection),
    ownJobs: await readOwnJobs({ source, target }),
    tables: { ...filter, exclude: [...filter.exclude, ...others.map(({ label }) => label)] },
  };
  const { tables } = await chooseTables(target, { name: "", selection });
  if (tables.length === moved.size) return selection;
  throw new Refusal(
    "no-rollback",
    "A rollback would not be possible: the plan's table filter does not choose the same tables on the target as on the source.",
    "The source is taking writes. Set rollback: false, then run the same command again.",
  );
}

/**
 * Inside the freeze, after our last write to the target's tables and before the seal: so whatever the application writes
 * there comes after this marker, wherever we are killed, and all that came before is passed over.
 */
async function startRollbackCapture({ source, target, record }: Sides & Using<"record">): Promise<void> {
  if (!record.hasRollback) return;
  const [rowCounts, slot, now, marker] = await Promise.all([
    readRowCounts(target).then((all) => all.map((each) => ({ ...each, name: textIn(target, each.name) }))),
    readSlot(target, rollbackName(record.name)),
    target.value<string>("select clock_timestamp()::text"),
    commitMarker(target),
  ]);
  if (slot?.invalidated !== false)
    throw new Refusal(
      "slot-lost",
      "A rollback is not prepared: its slot is gone from the target.",
      say`To make it again, run: ${CUT_OVER}`,
    );
  await source.run(
    `with counts as (
       update ${HOME}.tables set bulk = moved.rows, snapshot = case when estimated then '${UNCOUNTED}' end
       from json_to_recordset($2) moved (name text, rows int8, estimated bool)
       where replace(tables.name, '"', '') = replace(moved.name, '"', '') and (bulk <> moved.rows or estimated)
     ),
     staging as (update ${STAGING}.position set lsn = $1)
     update ${HOME}.migration
     set ${ROLLBACK_IN_SYNC}, merged_lsn = $1, schema_lsn = $1, merged_at = $4, verified_lsn = case when $3 then $1::pg_lsn end`,
    [formatLsn(marker), JSON.stringify(rowCounts), isVerified(record), now],
  );
}

/** A freeze that came to nothing leaves a slot on the target, which must not hold its WAL until the next. */
export async function dropIdleRollbackSlot({
  target,
  stored: record,
  stage,
}: Using<"target" | "stored" | "stage">): Promise<void> {
  if (record?.hasRollback && stage.is === "syncing") await dropSlot(target, rollbackName(record.name));
}

/** Removes a rollback that has not been taken, or as much of one as there is. */
export async function removeRollback(migration: Sides & Using<"stored" | "command" | "save">): Promise<void> {
  if (!migration.stored?.hasRollback) return;
  await removeCapture(migration.command, migration.target);
  await removeState(quietly(migration.command), migration.source);
  await migration.save({ hasRollback: false });
}

/** The rollback's half on the target: its slot, publication, identities and guards. */
export async function removeCapture(command: Command, target: Connection): Promise<void> {
  const notes = await readSourceNotes(target);
  if (!notes) return;
  // A rollback may have been left frozen.
  await reopen(quietly(command), target);
  await stopReplication(quietly(command), target, notes);
  await removeSourceSchema(command, target);
}

/** The rollback's steps would read as those of the migration itself. */
function quietly(command: Command): Command {
  return { ...command, emit: () => undefined };
}

/** The old source takes writes again before any client is sent back to it. */
async function unsealOldSource(migration: Using<"target" | "record" | "step">): Promise<void> {
  if (!migration.record.back) return;
  migration.step("go-live.unseal");
  await unseal(migration.target);
}

export const ROLLBACK: Feature = {
  check: findRollbackFaults,
  takeOver: dropIdleRollbackSlot,
  participant(migration) {
    // The plan may have changed since preflight.
    const check = (): Promise<Finding[]> => findRollbackFaults(migration);
    if (migration.stored?.rehearsal) return { check };
    return {
      check,
      ready: () => prepareRollback(migration),
      // The proof then opens the target's guard.
      prove: () => startRollbackCapture(migration),
      switch: () => unsealOldSource(migration),
    };
  },
};
