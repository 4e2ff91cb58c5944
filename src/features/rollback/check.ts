import { toTable } from "../../catalog/identity.js";
import { readCatalogTables } from "../../catalog/relations.js";
import { chooseTables, type Scope } from "../../catalog/source.js";
import { byName, findMisfits } from "../../catalog/target.js";
import type { Servers, Sides } from "../../postgres/crew.js";
import { qualified } from "../../postgres/identifiers.js";
import { findPgDump, pgDumpNeeded } from "../../postgres/pg-dump.js";
import { checkPlugin } from "../../preflight/plugin.js";
import { checkReplication, readServerFacts } from "../../preflight/source-server.js";
import { checkTables } from "../../preflight/source-tables.js";
import { checkReplicaMode } from "../../preflight/target.js";
import { blocker, type Finding, those, warning } from "../../report/finding.js";
import { swapSides } from "./wording.js";

/** Whether the target can be a source, and the source a target. The target's tables are looked at as far as they exist. */
export async function checkRollback(
  servers: Servers,
  { source, target }: Sides,
  scope: Scope,
  started: boolean,
): Promise<Finding[]> {
  const { tables, excluded } = await chooseTables(source, scope);
  const moving = new Set(tables.map(qualified));
  const present = (await readCatalogTables(target)).filter((table) => moving.has(qualified(table)));
  const plain = present.filter(({ kind }) => kind === "plain");
  const onSource = byName(tables);
  const mirrored = [
    ...(await checkReplication(
      servers.target,
      target,
      await readServerFacts(target),
      rollbackName(scope.name),
      started,
    )),
    ...(await checkPlugin({ source: servers.target, target: servers.source }, target, scope.selection.plugin, plain)),
    ...(await checkReplicaMode(source, await readServerFacts(source))),
    ...(await checkTables(target, { tables: plain, ancestors: [], excluded: [] }, servers.target.version)),
    ...plain
      .map((table) => toTable(table, servers.target.version))
      .flatMap((table) => findMisfits(table, onSource(table)).map(({ problem, fix }) => blocker(problem, fix))),
  ].map((finding) => ({ ...finding, problem: swapSides(finding.problem), fix: swapSides(finding.fix) }));

  const [publication] = await source.values<string>("select pubname::text from pg_publication where puballtables");
  const needed = pgDumpNeeded(servers.target);
  const own = those(
    ...present
      .filter(({ kind }) => kind === "partitioned")
      .map(({ label }) =>
        blocker(`${label} is partitioned on the target only.`, "Give it the same partitions on both sides."),
      ),
    excluded.length > 0 &&
      (await source.value<boolean>("select exists (select from pg_largeobject_metadata)")) &&
      warning(
        "Excluded tables may go on using the source's large objects, so a rollback refuses to overwrite any.",
        "Before a rollback, copy back by hand those that have changed.",
      ),
    scope.selection.schema === "clone" &&
      needed > ((await findPgDump(needed))?.major ?? 0) &&
      warning(
        `No pg_dump here can read the target, so schema changes that are made after Go Live would not be brought back.`,
        `Install pg_dump ${needed} or later (Debian: postgresql-client-${needed}), or name it in PG_DUMP.`,
      ),
    publication !== undefined &&
      blocker(
        `The source's publication ${publication} is FOR ALL TABLES, and would send the rollback's staging to its subscribers.`,
        "Have it list its tables.",
      ),
  );
  return [...mirrored, ...own].map((finding) =>
    finding.level === "blocker"
      ? blocker(`A rollback would not be possible. ${finding.problem}`, `${finding.fix} Or set rollback: false.`)
      : {
          ...finding,
          problem: `For a rollback: ${finding.problem}`,
          fix: finding.fix.replace("replicate --follow", "merge --follow"),
        },
  );
}

/** Of the rollback's slot and publication. Both databases may be on one server. */
export function rollbackName(name: string): string {
  return `${name.slice(0, 58)}_back`;
}
