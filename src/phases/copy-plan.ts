import { findDrift } from "../catalog/drift.js";
import { identityClause } from "../catalog/identity.js";
import type { SourceCatalog } from "../catalog/source.js";
import { pairTables } from "../catalog/target.js";
import { readArchive } from "../copy/archive.js";
import { type DefinitionTask, definitionTasks } from "../copy/definitions.js";
import { type CopyPlan, installPlan } from "../copy/queue-plan.js";
import { UsageError } from "../errors.js";
import { listed } from "../plan/quantities.js";
import { qualified } from "../postgres/identifiers.js";
import { measureTables } from "../postgres/pages.js";
import { dumpSchema } from "../postgres/pg-dump.js";
import type { PositionedSnapshot } from "../postgres/snapshot.js";
import type { Relation } from "../state/tables.js";
import type { Migration } from "./migration.js";

/** Takes `public.orders`, with or without SQL's quotes, or `orders` if only one schema has it. */
export function findTable<Table extends Relation>(tables: Table[], given: string): Table {
  const spellings: ((table: Table) => string)[] = [
    ({ label }) => label,
    qualified,
    ({ schema, name }) => `${schema}.${name}`,
    ({ name }) => name,
  ];
  const found =
    spellings.map((spell) => tables.filter((table) => spell(table) === given)).find((some) => some.length > 0) ?? [];
  if (found.length === 1) return found[0] as Table;
  throw new UsageError(
    found.length > 1
      ? `${given} could be ${listed(found.map(({ label }) => label))}. Give the schema too.`
      : `No table named ${given} is being moved. Give its name as rcdml status shows it; or give --redo no name, to bring over whatever has changed.`,
  );
}

/** Fills the queue from the snapshot. On a redo, the named tables and all that have changed are planned again. */
export async function planCopy(
  migration: Migration,
  snapshot: PositionedSnapshot,
  catalog: SourceCatalog,
  named: number[],
): Promise<void> {
  const { target, record } = migration;
  const { schema } = record.selection;
  const drift = record.planned ? await findDrift(target, catalog) : undefined;
  const redo = new Set(drift ? [...named, ...drift.tables.map(({ oid }) => oid), ...drift.doubted] : []);
  const emptied = schema === "clone" ? [] : catalog.tables.filter(({ oid }) => redo.has(oid));

  const planned = await installPlan(target, {
    redo,
    position: snapshot.position,
    tables: catalog.tables,
    objects: catalog.objects,
    definitions: schema === "clone" ? await cloneDefinitions(migration, snapshot, catalog) : [],
    script: typeof schema === "object" && !record.planned,
    finishing: schema === "clone" ? finishingStatements(migration, catalog) : [],
    emptied: emptied.length > 0 ? [...(await pairTables(target, emptied)).values()] : [],
  });
  if (record.planned)
    migration.emit({
      type: "note",
      message: `Copying again: ${
        listed(
          planned.map(({ label }) => label),
          10,
        ) || "no rows, only definitions"
      }.`,
    });
  await migration.load();
}

async function cloneDefinitions(
  migration: Migration,
  snapshot: PositionedSnapshot,
  catalog: SourceCatalog,
): Promise<DefinitionTask[]> {
  const [archive, sizes] = await Promise.all([
    dumpSchema(migration.servers.source, snapshot.name, catalog.chosen.excluded),
    measureTables(
      migration.source,
      catalog.tables.map(({ oid }) => oid),
    ),
  ]);
  const weights = new Map([...sizes].map(([oid, { bytes }]) => [oid, bytes]));
  return definitionTasks(readArchive(archive), {
    weights,
    leftOut: catalog.dependents,
    attachLast: migration.record.planned,
    self: migration.record.planned ? undefined : await migration.target.value<string>("select current_user"),
  });
}

/** The dump has the replica identities that we set, and autovacuum never analyzes a partitioned table as a whole. */
function finishingStatements({ notes }: Migration, { chosen }: SourceCatalog): CopyPlan["finishing"] {
  const altered = new Map(notes?.identities.map((identity) => [identity.oid, identity]));
  const identities = chosen.tables.flatMap((table) => {
    const { original, replacement } = altered.get(table.oid) ?? {};
    if (!original || replacement?.kind !== table.identity.kind) return [];
    return [
      {
        label: `restore the replica identity of ${table.label}`,
        sql: `alter table only ${qualified(table)} ${identityClause(original)}`,
      },
    ];
  });
  const roots = chosen.ancestors.filter(({ kind, isPartition }) => kind === "partitioned" && !isPartition);
  return [
    ...identities,
    ...roots.map((table) => ({ label: `analyze ${table.label}`, sql: `analyze ${qualified(table)}` })),
  ];
}
