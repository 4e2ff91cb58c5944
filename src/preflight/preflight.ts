import { readSourceTables, type Scope, type SourceTables } from "../catalog/source.js";
import { checkMappingSecrets } from "../copy/definitions/user-mappings.js";
import { checkJobs } from "../copy/objects/cron.js";
import type { Plan } from "../plan/plan.js";
import type { Connected } from "../postgres/connect/workers.js";
import { type Finding, warning } from "../report/finding.js";
import { oidsOf, type Relation } from "../state/tables.js";
import { isSchemaMade } from "../state/tasks.js";
import { say } from "../words.js";
import { checkClone, checkPgDump, checkUserMappings } from "./clone.js";
import { checkCrossings } from "./crossings.js";
import { checkEventTriggers, checkIdentityTrigger } from "./event-triggers.js";
import { checkExtensionRows } from "./extension-rows.js";
import { checkFilter, checkPatterns } from "./filter.js";
import { doJobsStay } from "./jobs.js";
import { checkLayout } from "./layout.js";
import { checkLeftOut } from "./left-out.js";
import { checkLockTables } from "./lock-table.js";
import { checkLongTables } from "./long-tables.js";
import { findRivals, findRivalsFor, hasOtherTenants } from "./neighbours.js";
import { checkPlugin } from "./plugin.js";
import { checkProvidersThings } from "./providers.js";
import { checkRoles } from "./roles.js";
import {
  checkOpenTransactions,
  checkReplication,
  checkServer,
  checkSubscriptions,
  readServerFacts,
  type ServerFacts,
} from "./source-server.js";
import { checkOtherData, checkPause, checkTables } from "./source-tables.js";
import { checkDirection, checkTargetLargeObjects, checkTargetServer, checkTargetTables } from "./target.js";
import { checkValues } from "./values.js";

/** How far the migration has come. What it has made itself is no obstacle. */
export type Progress = "nothing" | "rehearsing" | "started" | "adopting" | "copying";

export interface Trial {
  catalog: SourceTables;
  schemaMade: boolean;
}

export interface TrialResult {
  findings: Finding[];
  /** The oids of the source's tables that are copied into a raw copy. */
  rawCopied: number[];
  /** The target's tables that transforms fill. */
  filled: Relation[];
}

/** Finds, all at once and changing nothing, whatever would stop the migration. Blockers come first. */
export async function preflight(
  sides: Connected,
  plan: Plan,
  scope: Scope,
  {
    progress,
    neighbours,
    tryTransforms,
  }: { progress: Progress; neighbours: string[]; tryTransforms: (trial: Trial) => Promise<TrialResult> },
): Promise<Finding[]> {
  const { source, target, servers } = sides;
  const { schema } = scope.selection;
  const [started, cloned] = [progress !== "nothing", schema === "clone"];
  const begun = started && progress !== "rehearsing";
  const [ours, theirs] = await Promise.all([readServerFacts(source), readServerFacts(target)]);
  const findings = [...checkServer(servers.source, ours, plan.jobs), ...checkServer(servers.target, theirs, plan.jobs)];
  // The queries below need the catalog of a supported version.
  if (servers.source.version < 13_00_00 || servers.target.version < 13_00_00) return findings;

  const catalog = await readSourceTables(source, scope);
  const follows = (plan.ddl ?? scope.selection.ddl) !== "stop";
  findings.push(
    ...(await checkSource(sides, plan, scope, { catalog, facts: ours, progress, neighbours })),
    ...(await checkEventTriggers(servers.target, target)),
    ...(follows && (plan.rollback ?? scope.selection.rollback) ? await checkIdentityTrigger(target) : []),
    ...(cloned ? await checkMappingSecrets(sides) : []),
    ...(await checkCrossings(sides, catalog, scope.selection)),
    ...(await checkTargetServer(servers, sides, theirs)),
    ...(await checkRoles(sides, catalog, theirs, scope.selection)),
    ...(await checkProvidersThings(sides, ours.provider)),
    ...(await checkJobs(sides, { installed: false, stay: await doJobsStay(sides, scope.selection) })),
  );
  const schemaMade = progress === "adopting" || (progress === "copying" && (await isSchemaMade(target)));
  const rules = await tryTransforms({ catalog, schemaMade });
  findings.push(...rules.findings);
  findings.push(
    ...(await checkLayout(sides, catalog.chosen, scope.selection, { filled: rules.filled, schemaMade, begun })),
  );
  const planned = progress === "copying" || progress === "adopting";
  findings.push(
    ...(await checkLongTables(sides, catalog.tables, plan, { copied: planned, rawCopied: rules.rawCopied })),
  );
  findings.push(
    ...(await checkLockTables(sides, catalog.chosen, { schema, planned, rawCopies: rules.rawCopied.length })),
  );
  if (!planned) {
    const moving = [...catalog.tables, ...catalog.chosen.ancestors, ...rules.filled];
    const copied = catalog.tables.filter(({ oid }) => !rules.rawCopied.includes(oid));
    findings.push(
      ...(await findRivalsFor(target, [...copied, ...rules.filled])),
      ...(await checkTargetTables(sides, { copied, filled: rules.filled }, theirs, schema !== "existing")),
      ...(await checkValues(servers, target, copied, scope.selection, plan.timezone)),
      ...(await checkDirection(sides, catalog.chosen)),
      ...(await checkTargetLargeObjects(sides, await hasOtherTenants(target, moving))),
      ...(cloned ? await checkClone(sides, catalog, theirs, scope.selection) : []),
    );
  }
  return findings.toSorted((a, b) => a.level.localeCompare(b.level));
}

/** For `reserve`, which has no target. */
export async function preflightSource(
  sides: Connected,
  plan: Plan,
  scope: Scope,
  { started }: { started: boolean },
): Promise<Finding[]> {
  const facts = await readServerFacts(sides.source);
  const findings = checkServer(sides.servers.source, facts, plan.jobs);
  if (sides.servers.source.version < 13_00_00) return findings;
  const catalog = await readSourceTables(sides.source, scope);
  const progress = started ? "adopting" : "reserving";
  return [...findings, ...(await checkSource(sides, plan, scope, { catalog, facts, progress }))];
}

async function checkSource(
  { source, servers }: Connected,
  plan: Plan,
  { name, selection }: Scope,
  {
    catalog,
    facts,
    progress,
    neighbours,
  }: { catalog: SourceTables; facts: ServerFacts; progress: Progress | "reserving"; neighbours?: string[] },
): Promise<Finding[]> {
  const started = progress !== "nothing" && progress !== "reserving";
  const cloned = selection.schema === "clone";
  const subscriptions = await checkSubscriptions(
    source,
    oidsOf([...catalog.chosen.tables, ...catalog.chosen.ancestors]),
  );
  return [
    ...(await findRivals(source, catalog.tables)),
    ...(await checkReplication(servers.source, source, facts, name, started)),
    ...(await checkPlugin(servers, source, selection.plugin, catalog.tables)),
    ...(await checkOpenTransactions(source, plan.wait.transactions)),
    // A copy may be days in the making, and it is only the freeze that they stand in the way of.
    ...(progress === "reserving" || progress === "adopting"
      ? subscriptions.map(({ code, problem, fix }) =>
          warning(code, problem, say`Leave that until just before the cutover. ${fix}`),
        )
      : subscriptions),
    ...(await checkTables(source, catalog.chosen, servers.source.version)),
    ...(await checkOtherData(source, catalog)),
    ...(progress === "copying" ? [] : await checkExtensionRows(source, selection.tables)),
    ...(await checkEventTriggers(servers.source, source)),
    ...((plan.ddl ?? selection.ddl) !== "stop" ? await checkIdentityTrigger(source) : []),
    ...(cloned ? await checkUserMappings(source) : []),
    ...(cloned && progress !== "copying" ? await checkPgDump(servers.source) : []),
    ...(await checkPatterns({ source, servers }, selection.tables, {
      begun: started && progress !== "rehearsing",
      neighbours,
    })),
    ...checkFilter(catalog, cloned, { hasNeighbours: Boolean(neighbours?.length) }),
    ...(await checkLeftOut(source, selection)),
    ...(await checkPause(source, catalog, { unlogged: plan.unlogged ?? selection.unlogged })),
  ];
}
