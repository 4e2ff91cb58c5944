import { type Pin, pinned, readPins } from "../../apply/pins.js";
import { readUserSession } from "../../apply/user-session.js";
import { findDivergence } from "../../catalog/baseline.js";
import { cloneDefinitions } from "../../catalog/clone.js";
import { findDrift } from "../../catalog/drift.js";
import { readCatalogTables } from "../../catalog/relations.js";
import { restoringIdentities } from "../../catalog/replica-identities.js";
import { tablesNamed } from "../../catalog/selection.js";
import { readSourceCatalog, readSourceTables, type SourceCatalog } from "../../catalog/source.js";
import { twinsIn, pairTables } from "../../catalog/target.js";
import { installPlan } from "../../copy/queue/queue-plan.js";
import { readRawCopied } from "../../copy/rows/raw-copies.js";
import { TableRewritten, UsageError } from "../../errors.js";
import { listed } from "../../plan/quantities.js";
import { releasingLocks } from "../../postgres/locks/lock-table.js";
import { dumpSchema, majorOf } from "../../postgres/programs/pg-dump.js";
import { hasForeignHeir, qualified } from "../../postgres/sql/identifiers.js";
import type { PositionedSnapshot } from "../../postgres/wal/snapshot.js";
import { hasDump } from "../../state/record.js";
import { readSourceNotes, withTriggersIdentities } from "../../state/source-notes.js";
import { listedTables, type Relation } from "../../state/tables.js";
import { type NewTask, STAGE } from "../../state/tasks.js";
import { say, SOURCE, TARGET } from "../../words.js";
import type { Migration, Using } from "../migration.js";
import { acceptDisagreements, beginWatch } from "../schema/watching.js";
import { isPublished } from "../syncing/capture.js";
import { namedIn } from "../../postgres/sql/renames.js";

/** The oids of what `--redo` names: tables of the source's, and tables of the target's that rules fill. */
export interface Named {
  tables: number[];
  derived: number[];
}

export function findNamed(tables: Relation[], derived: Relation[], names: string[]): Named {
  const named: Named = { tables: [], derived: [] };
  for (const given of names) {
    const kind = tablesNamed(tables, given).length > 0 ? "tables" : "derived";
    const found = tablesNamed(kind === "tables" ? tables : derived, given);
    if (found.length !== 1)
      throw new UsageError(
        "usage",
        found.length > 1
          ? `${given} could be ${listedTables(found)}. Give the schema too.`
          : `No table named ${given} is being moved. Give its name as rcdml status shows it; or give no name, to bring over whatever has changed.`,
      );
    named[kind].push(...found.map(({ oid }) => oid));
  }
  return named;
}

/** Fills the queue from the snapshot. On a redo, the named tables and all that have changed are planned again. */
export async function planCopy(migration: Migration, snapshot: PositionedSnapshot, named: Named): Promise<void> {
  const { target, servers, record, features } = migration;
  const { holder } = snapshot;
  const dumper = record.planned ? record.selection.dumper : majorOf(servers.target);
  const [catalog, archive, session] = await releasingLocks(holder, async () => {
    const tables = await readSourceTables(holder, record);
    if (!isPublished(tables.chosen)) throw new TableRewritten("The set of tables");
    return Promise.all([
      readSourceCatalog(holder, record, tables),
      migration.isClone &&
        dumpSchema(snapshot.server, { snapshot: snapshot.name, excluded: tables.chosen.excluded, dumper }),
      readUserSession(servers.source),
    ]);
  });
  const selection = { ...record.selection, session, dumper };
  await migration.save({ selection });
  const { schema } = selection;
  const drift = record.planned ? await findDrift(target, catalog) : undefined;
  const redo = new Set(drift ? [...named.tables, ...drift.tables.map(({ oid }) => oid), ...drift.doubted] : []);
  const rawCopied = redo.size > 0 ? await readRawCopied(target) : [];
  const present = twinsIn(target, redo.size > 0 && schema !== "clone" ? await readCatalogTables(target) : []);
  // A new table that the target lacks is refused later, unless a rule reads it.
  const emptied = catalog.tables.filter(
    (table) => redo.has(table.oid) && !rawCopied.includes(table.oid) && present(table),
  );

  const isIdle = redo.size + named.derived.length + (drift?.gone.length ?? 0) === 0;
  if (!hasDump(selection))
    await (drift && isIdle ? acceptDisagreements(migration) : beginWatch(migration, { made: false }));
  const { broken = [] } =
    migration.isClone && migration.hasFinished("bulk-copy")
      ? await findDivergence(migration, catalog.definitions, selection, [
          ...(drift?.definitions ?? []),
          ...(drift?.tables.map(({ label }) => label) ?? []),
        ])
      : {};
  if (selection.tracked && drift && drift.definitions.length > 0)
    migration.emit({
      type: "warning",
      code: "rollback-partial",
      message: say`These have changed on the ${SOURCE}, and stay as the ${TARGET} has them, unless you change them there: ${listed(drift.definitions, 10)}.`,
    });
  if (selection.tracked) await features.ddl.track(migration, snapshot);
  // No merge may pass under a table that is half built.
  await features.transforms.dropUnbuilt(target);
  const again = record.planned || selection.adopted !== undefined;
  const adopting = again && !record.planned;
  const dump = archive
    ? {
        archive,
        definitions: await cloneDefinitions(migration, { selection, session, archive, catalog, again, adopting }),
      }
    : undefined;
  await features.adoption.seed(migration, { snapshot, catalog, dump });
  const planned = await installPlan(target, {
    redo,
    spoiled: broken.map(({ names }) => names),
    dropDerived: () => features.transforms.drop(target, named.derived, redo),
    position: snapshot.position,
    tables: catalog.tables,
    objects: catalog.objects,
    landmarks: catalog.landmarks,
    definitions: dump?.definitions,
    script: typeof schema === "object" && !record.planned,
    finishing: schema === "clone" ? await finishingStatements(migration, catalog) : [],
    emptied: emptied.length > 0 ? [...(await pairTables(target, emptied)).values()] : [],
  });
  if (record.planned) migration.command.onCopiedWhole?.(planned);
  if (adopting ? planned.some(({ logged }) => logged) : again && (planned.length > 0 || named.derived.length === 0))
    migration.emit({
      type: "note",
      code: "copying-again",
      message: `Copying again: ${listedTables(planned, 10) || "no rows, only definitions"}.`,
    });
  await migration.load();
}

/** The dump has the replica identities that we set, and autovacuum never analyzes a partitioned table as a whole. */
export async function finishingStatements(
  { source, target, record }: Using<"source" | "target" | "record">,
  { chosen }: SourceCatalog,
  wanted: (oid: number) => boolean = () => true,
): Promise<NewTask[]> {
  // Any running command may have given a table its identity since ours were read.
  const altered = await withTriggersIdentities(source, (await readSourceNotes(source))?.identities ?? []);
  const task = (label: string, sql: string): NewTask => ({
    label,
    stage: STAGE.finish,
    tableOid: null,
    weight: 0,
    work: { type: "sql", sql },
  });
  const identities = restoringIdentities(
    altered,
    chosen.tables.map((table) => namedIn(target, table)),
  ).filter(({ table }) => wanted(table.oid));
  // ANALYZE would read a foreign partition, whose server need not admit the target yet.
  const reachOut = await source.values<number>(`select oid from pg_class where ${hasForeignHeir("oid")}`);
  const roots = chosen.ancestors.filter(
    ({ oid, kind, isPartition }) => kind === "partitioned" && !isPartition && wanted(oid) && !reachOut.includes(oid),
  );
  // ANALYZE goes on to the partitions, and computes what their indexes do.
  const { session } = record.selection;
  const pins = session && roots.length > 0 ? await readPins(source, session, { into: target }) : [];
  const pinsOf = ({ oid }: Relation): Pin[] => pins.filter(({ tables }) => tables.includes(oid));
  return [
    ...identities.map(({ table, sql }) => task(`restore the replica identity of ${table.label}`, sql)),
    ...roots.map((table) =>
      task(`analyze ${table.label}`, pinned(`analyze ${qualified(namedIn(target, table))}`, pinsOf(table))),
    ),
  ];
}
