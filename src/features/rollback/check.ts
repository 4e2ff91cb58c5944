import { readUsedSchemas } from "../../catalog/renames.js";
import { toTable } from "../../catalog/identity.js";
import type { TableFilter } from "../../plan/plan.js";
import type { Selection } from "../../state/record.js";
import { type CatalogTable, readCatalogTables } from "../../catalog/relations.js";
import { choose, type Chosen } from "../../catalog/selection.js";
import { chooseTables, type Scope } from "../../catalog/source.js";
import { byName, findMisfits } from "../../catalog/target.js";
import { rollbackName } from "../../plan/names.js";
import type { Connection } from "../../postgres/connect/connection.js";
import type { Servers, Sides } from "../../postgres/connect/workers.js";
import { findPgDump, pgDumpNeeded } from "../../postgres/programs/pg-dump.js";
import { qualified } from "../../postgres/sql/identifiers.js";
import { checkCrossingKeys } from "../../preflight/crossing-keys.js";
import { checkPlugin } from "../../preflight/plugin.js";
import { afterSchemaFile } from "../../preflight/schema-file.js";
import { checkReplication, readServerFacts } from "../../preflight/source-server.js";
import { checkTables } from "../../preflight/source-tables.js";
import { checkReplicaMode } from "../../preflight/target.js";
import { blocker, type Finding, those, warning } from "../../report/finding.js";
import { oidsOf } from "../../state/tables.js";
import { readCrossingKeys } from "../../verify/crossing-keys.js";
import { say, turned } from "../../words.js";
import { namedIn, patternIn, schemaIn } from "../../postgres/sql/renames.js";

/** The plan's tables, as the target names them. With renamed schemas, those that the source does not use are other tenants'. */
export async function filterOnTarget({ source, target }: Sides, { tables, schemas }: Selection): Promise<TableFilter> {
  if (target.renames.length === 0) return tables;
  const used = await readUsedSchemas(source);
  const named = (patterns: string[]): string[] => patterns.map((pattern) => patternIn(schemas?.rename, pattern));
  const within = [...used.map((schema) => schemaIn(target, schema)), ...target.renames.map(({ to }) => to)];
  return { include: named(tables.include), exclude: named(tables.exclude), within: [...new Set(within)] };
}

/** Whether the target can be a source, and the source a target. `file` is a schema file that is still to be run. */
export async function checkRollback(
  servers: Servers,
  { source, target }: Sides,
  scope: Scope,
  { started, file, narrows }: { started: boolean; file: string | undefined; narrows: boolean },
): Promise<Finding[]> {
  const moved = await chooseTables(source, scope);
  const { tables, excluded } = moved;
  const moving = new Set(tables.map((table) => qualified(namedIn(target, table))));
  const plain = (await readCatalogTables(target)).filter(
    (table) => table.kind === "plain" && moving.has(qualified(table)),
  );
  const filter = await filterOnTarget({ source, target }, scope.selection);
  const look = (defined: Connection): Promise<Finding[]> =>
    checkLayout(defined, servers.target.version, moved, { ...scope.selection, tables: filter });
  const layout = await (file ? afterSchemaFile(servers.target, file, "The tables", look) : look(target));
  const keys = await readCrossingKeys(source, oidsOf(tables));
  const reversed = [
    ...(await checkReplication(
      servers.target,
      target,
      await readServerFacts(target),
      rollbackName(scope.name),
      started,
    )),
    ...(await checkPlugin({ source: servers.target, target: servers.source }, target, scope.selection.plugin, plain)),
    ...(await checkReplicaMode(source, await readServerFacts(source))),
    ...(await checkCrossingKeys(source, keys)),
  ].map(swapped);

  const [publication] = await source.values<string>("select pubname::text from pg_publication where puballtables");
  const needed = pgDumpNeeded(servers.target);
  const own = those(
    excluded.length > 0 &&
      (await source.value<boolean>("select exists (select from pg_largeobject_metadata)")) &&
      warning(
        "rollback-partial",
        "Excluded tables may go on using the source's large objects, so a rollback refuses to overwrite any.",
        "Before a rollback, copy back by hand those that have changed.",
      ),
    scope.selection.schema === "clone" &&
      needed > ((await findPgDump(needed))?.major ?? 0) &&
      warning(
        "pg-dump",
        `No pg_dump here can read the target, so schema changes that are made after Go Live would not be brought back.`,
        `Install pg_dump ${needed} or later (Debian: postgresql-client-${needed}), or name it in PG_DUMP.`,
      ),
    publication !== undefined &&
      !narrows &&
      blocker(
        "no-rollback",
        `The source's publication ${publication} is FOR ALL TABLES, and would send the rollback's staging to its subscribers.`,
        "List the slots that read it under consumers in the plan, or have it list its tables.",
      ),
  );
  return [...reversed, ...layout, ...own].map((finding) =>
    finding.level === "blocker"
      ? blocker(
          finding.code,
          say`A rollback would not be possible. ${finding.problem}`,
          say`${finding.fix} Or set rollback: false.`,
        )
      : { ...finding, problem: say`For a rollback: ${finding.problem}` },
  );
}

/** Whether the rows of the target's tables, as far as they exist, can be captured and would fit the source's. */
async function checkLayout(
  target: Connection,
  version: number,
  moved: Chosen,
  selection: Selection,
): Promise<Finding[]> {
  const named = (some: CatalogTable[]): CatalogTable[] => some.map((table) => namedIn(target, table));
  const [tables, ancestors, excluded] = [named(moved.tables), named(moved.ancestors), named(moved.excluded)];
  const onSource = byName(tables);
  const all = await readCatalogTables(target);
  const present = all.filter(onSource);
  const plain = present.filter(({ kind }) => kind === "plain");
  const chosen = new Set(choose(all, selection.tables).tables);
  const known = byName([...tables, ...ancestors, ...excluded]);
  const parents = new Set(oidsOf(all.filter(byName(ancestors))));
  // A clone may only be a deploy behind.
  const added = all.filter(
    (table) =>
      selection.schema !== "clone" &&
      table.isPartition &&
      !known(table) &&
      table.parents.some((oid) => parents.has(oid)),
  );
  return [
    ...added.map(({ label }) =>
      blocker(
        "no-rollback",
        `Only the target has the partition ${label}, whose rows would not come back.`,
        "Give its table the same partitions on both sides.",
      ),
    ),
    ...(await checkTables(target, { tables: plain, ancestors: [], excluded: [] }, version)).map(swapped),
    ...plain
      .flatMap((table) => findMisfits(toTable(table, version), onSource(table)))
      .map(({ problem, fix }) => swapped(blocker("table-misfit", problem, fix))),
    ...present
      .filter(({ kind }) => kind === "partitioned")
      .map(({ label }) =>
        blocker(
          "no-rollback",
          `${label} is partitioned on the target only.`,
          "Give it the same partitions on both sides.",
        ),
      ),
    ...plain
      .filter((table) => !chosen.has(table))
      .map(({ label }) =>
        blocker(
          "no-rollback",
          `The plan's table filter does not choose ${label} on the target, where it has another parent.`,
          "Give it the same parent on both sides.",
        ),
      ),
  ];
}

function swapped(finding: Finding): Finding {
  return { ...finding, problem: turned(finding.problem), fix: turned(finding.fix) };
}
