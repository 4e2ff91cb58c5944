import { loadRows } from "../../copy/rows/load.js";
import type { TenantTable } from "../../migration/features.js";
import type { Migration } from "../../migration/migration.js";
import { describeTenant } from "../../plan/names.js";
import type { TenantPlan } from "../../plan/plan.js";
import { listed } from "../../plan/quantities.js";
import type { Connection } from "../../postgres/connect/connection.js";
import { ServerError } from "../../postgres/connect/sqlstate.js";
import { givingWay } from "../../postgres/connect/workers.js";
import { columnList } from "../../postgres/sql/columns.js";
import { identifier } from "../../postgres/sql/identifiers.js";
import { BEGIN_SNAPSHOT } from "../../postgres/wal/snapshot.js";
import { checkEventTriggers, checkIdentityTrigger } from "../../preflight/event-triggers.js";
import { checkPatterns } from "../../preflight/filter.js";
import { findRivals } from "../../preflight/neighbours.js";
import {
  checkOpenTransactions,
  checkReplication,
  checkServer,
  readServerFacts,
} from "../../preflight/source-server.js";
import { checkTables } from "../../preflight/source-tables.js";
import { checkTargetServer } from "../../preflight/target.js";
import { asWarnings, blocker, blockersOf, type Finding, those, warning } from "../../report/finding.js";
import { listedTables, readStoredTables } from "../../state/tables.js";
import { say, TARGET, turned } from "../../words.js";
import { findCrossings } from "./boundary.js";
import { findUnfit } from "./fit.js";
import type { Layout, Node } from "./layout.js";
import { allOf, type Condition, hasKey, owns } from "./membership.js";
import { findOccupied } from "./occupancy.js";
import { checkMayPurge } from "./purge.js";
import { plannedScope } from "./replanning.js";
import { loadableOf, type Survey, type Workplace } from "./rows.js";
import { matchShared, referredToBy } from "./shared.js";
import { movingIn, readSurvey } from "./survey.js";

/** A tenant's preflight. It changes nothing. */
export async function checkTenant(
  migration: Migration,
  options: { counts: boolean },
): Promise<{ findings: Finding[]; tables: TenantTable[] }> {
  const { source, target, servers, plan, stored, reading } = migration;
  const scope = plannedScope(migration);
  const tenant = scope.selection.tenant as TenantPlan;
  const [ours, theirs] = await Promise.all([readServerFacts(source), readServerFacts(target)]);
  const findings = [...checkServer(servers.source, ours, 1), ...checkServer(servers.target, theirs, 1)];
  if (Math.min(servers.source.version, servers.target.version) < 13_00_00) return { findings, tables: [] };

  const { survey, blockers } = await readSurvey(migration, stored ? await readStoredTables(target) : [], scope);
  const { layout, onTarget } = survey;
  const chosenIn = (nodes: Node[]): Parameters<typeof checkTables>[1] => ({
    tables: nodes.flatMap(({ leaves }) => leaves),
    ancestors: [],
    excluded: [],
  });
  const [leaving, filled] = [chosenIn(layout.owned), chosenIn(movingIn(onTarget))];
  const rights = [
    ...(await checkTables(source, leaving, servers.source.version)),
    ...(await checkTables(target, filled, servers.target.version))
      .filter(({ code }) => code === "privilege")
      .map((finding) => ({ ...finding, problem: say`On the ${TARGET}: ${finding.problem}`, fix: turned(finding.fix) })),
  ];
  const rivals = [
    ...(await findRivals(source, leaving.tables, tenant)),
    ...(await findRivals(target, filled.tables, tenant)),
  ];
  findings.push(
    ...blockers,
    ...rights,
    ...rivals,
    ...(await checkReplication(servers.source, source, ours, scope.name, (stored ?? reading.rehearsal) !== undefined)),
    ...(await checkOpenTransactions(source, plan.wait.transactions)),
    ...(await checkEventTriggers(servers.source, source)),
    ...(await checkEventTriggers(servers.target, target)),
    ...(await checkIdentityTrigger(source)),
    ...(await checkTargetServer(servers, migration, theirs)),
    ...(await checkPatterns(migration, scope.selection.tables, { begun: stored !== undefined })),
    ...warnOfCosts(layout),
    ...(scope.selection.rollback ? [] : asWarnings(await checkMayPurge(source))),
    ...(await checkLargeObjects(migration, layout)),
  );

  let counts = new Map<Node, number>();
  if (layout.owned.length > 0 && rights.length === 0) {
    const fits = rivals.length === 0 && !blockers.some(({ code }) => code === "table-misfit");
    const read = await givingWay(servers, { purpose: "verify", name: "read the tenant's rows" }, (sides) =>
      sides.source.transaction(
        async () => ({
          findings: await checkRows({ ...survey, ...sides }, tenant, { fits, isCopying: stored?.planned === true }),
          counts: options.counts ? await countAll(sides.source, layout) : counts,
        }),
        BEGIN_SNAPSHOT,
      ),
    ).catch((error: unknown) => {
      if (!(error instanceof ServerError) || !/^22/.test(error.sqlstate)) throw error;
      return {
        counts,
        findings: [blocker("tenant-plan", error.problem, "Correct tenant.keys, or tenant.columns, in the plan.")],
      };
    });
    findings.push(...read.findings);
    counts = read.counts;
  }
  const tables = layout.nodes.map((node) => ({
    name: node.table.label,
    ...classOf(node),
    rows: counts.get(node) ?? null,
  }));
  return { findings: findings.toSorted((a, b) => a.level.localeCompare(b.level)), tables };
}

function classOf({ role, column, deciding }: Node): Pick<TenantTable, "class" | "by"> {
  const by = [
    ...(column ? [column.name] : []),
    ...deciding.map(({ pairs, parent }) => `${pairs.map(({ child }) => child).join(", ")} -> ${parent.table.label}`),
  ];
  return { class: role === "owned" ? "tenant" : role === "outside" ? "excluded" : role, by };
}

async function countAll(source: Connection, layout: Layout): Promise<Map<Node, number>> {
  const rows = new Map([...allOf(layout, layout.owned), ...referredToBy(layout, allOf(layout, layout.owned))]);
  const counted = layout.nodes.filter(({ role }) => role === "owned" || role === "shared");
  const count = async (node: Node): Promise<[Node, number]> => [
    node,
    await source.value<number>(`select count(*) from ${node.rows} t where ${rows.get(node)?.("t") ?? "false"}`),
  ];
  return new Map(await Promise.all(counted.map(count)));
}

async function checkRows(
  place: Workplace,
  tenant: TenantPlan,
  { fits, isCopying }: { fits: boolean; isCopying: boolean },
): Promise<Finding[]> {
  const { source, layout } = place;
  const all = allOf(layout, layout.owned);
  const having = (...roles: Node["role"][]): Node[] => layout.nodes.filter(({ role }) => roles.includes(role));
  const findings = [
    ...(isCopying ? [] : await findUnknownKeys(place, tenant)),
    ...(await findCrossings(source, layout, having("owned", "shared"))),
    ...asWarnings(await findCrossings(source, layout, having("outside"))).map((finding) => ({
      ...finding,
      fix: "rcdml purge will refuse until you have deleted those rows.",
    })),
  ];
  if (!fits) return findings;
  if (!isCopying) findings.push(...(await findOccupied(place, tenant)));
  if (blockersOf(findings).some(({ code }) => code === "target-not-empty")) return findings;

  for (const [node, condition] of all) findings.push(...(await tryRows(place, node, condition)));
  findings.push(...(await findSharedRanges(place, findings)));
  const onLacking = async (node: Node, condition: Condition): Promise<void> =>
    void findings.push(...(await tryRows(place, node, condition)));
  const differing = await matchShared(place, all, { locks: false, onLacking });
  return [...findings, ...differing];
}

async function findUnknownKeys({ source, layout }: Workplace, tenant: TenantPlan): Promise<Finding[]> {
  const { root } = layout;
  const findings: Finding[] = [];
  for (const key of layout.keys) {
    if (
      !root?.column ||
      (await source.value<boolean>(
        `select exists (select from ${root.rows} t where ${hasKey({ keys: [key] }, root.column, "t")})`,
      ))
    )
      continue;
    findings.push(
      blocker(
        "tenant-plan",
        `The source has no ${describeTenant({ ...tenant, keys: [key] })}.`,
        "Correct tenant.keys, and see that the source and the target are not swapped.",
      ),
    );
  }
  return findings;
}

/** The tenant's next row would get a value that the target is going to give too. */
async function findSharedRanges(place: Workplace, found: Finding[]): Promise<Finding[]> {
  if (found.some(({ code }) => code === "tenant-sequence")) return [];
  const findings: Finding[] = [];
  for (const node of place.layout.owned)
    for (const feed of place.demandsOf(node).sequences) {
      const [next] = await place.source.values<string>(
        `select coalesce(pg_sequence_last_value(seqrelid)::numeric + seqincrement, seqstart)::text from pg_sequence
         where seqrelid = to_regclass($1) and has_sequence_privilege(seqrelid, 'select')`,
        [feed.sequence],
      );
      const from = `(select ${next ?? "null::numeric"} as ${identifier(feed.column)}) t`;
      const problem = `Both servers' ${feed.sequence} will give ${next}, so the tenant's next row in ${node.table.label} may stop the move.`;
      for (const { code, fix } of await findUnfit(place.target, { node, from }, { sequences: [feed] }))
        findings.push(warning(code, problem, fix));
    }
  return findings;
}

/** Puts what the target's indexes, sequences and foreign keys would see of these rows into a temporary table, and tries that. */
async function tryRows(place: Workplace, node: Node, condition: Condition): Promise<Finding[]> {
  const { target, layout } = place;
  const { indexes: every, sequences, checks, unmet, pins } = place.demandsOf(node);
  // The target has no row with the tenant's key.
  const indexes = every.filter(
    ({ terms }) => !terms.some(({ column }) => column === node.column?.name && node.deciding.length === 0),
  );
  if (indexes.length + sequences.length + checks.length + unmet.length === 0) return [];
  const others = node.role === "owned" ? `not ${owns(layout, node, "t")}` : "true";
  const mentioned = [
    ...checks.map(({ sql }) => sql),
    ...indexes.flatMap(({ predicate, terms }) => [predicate, ...terms.map(({ sql }) => sql)]),
    ...[...sequences.map(({ column }) => column), ...unmet.flatMap(({ pairs }) => pairs.map(({ child }) => child))].map(
      identifier,
    ),
  ].join(" ");
  const wanted = node.table.columns.filter(({ name }) => mentioned.includes(name.replaceAll('"', '""')));
  const columns = wanted
    .map((column) => ({ ...column, generated: false }))
    .map((column) => ({ from: column, to: column }));
  const into = { ...node.table, schema: "pg_temp", name: "rcdml_trial" };

  await target.run(
    `begin; create temporary table rcdml_trial as select ${columnList(wanted)} from ${node.rows} limit 0`,
  );
  try {
    await loadRows(place, { ...loadableOf(node), into, columns }, { filter: `where ${condition("t")}` });
    return await findUnfit(
      target,
      { node, from: "pg_temp.rcdml_trial t where true", others },
      { indexes, sequences, checks, links: unmet, pins },
    );
  } finally {
    await target.run("rollback").catch(() => undefined);
  }
}

function warnOfCosts({ owned: nodes }: Survey["layout"]): Finding[] {
  const unindexed = nodes.flatMap(({ links }) =>
    links.filter(({ indexed, parent }) => !indexed && parent.role === "owned"),
  );
  const indexes = unindexed.map(
    ({ child, pairs }) =>
      `create index concurrently on ${child.table.label} (${columnList(pairs.map((pair) => ({ name: pair.child })))});`,
  );
  const tablesThat = (test: (node: Node) => boolean): string =>
    listedTables(
      nodes.filter(test).map(({ table }) => table),
      10,
    );
  const [keyless, unlogged] = [
    tablesThat(({ table }) => table.logged && table.key.length + table.lookup.length === 0),
    tablesThat(({ table }) => !table.logged),
  ];
  return those(
    unindexed.length > 0 &&
      warning(
        "tenant-index",
        `No index serves ${listed(
          unindexed.map(({ name }) => name),
          10,
        )}. So those tables may be read whole, inside the freeze too.`,
        `If one is large, on both servers:\n${[...new Set(indexes)].slice(0, 10).join("\n")}`,
      ),
    keyless !== "" &&
      warning(
        "no-key",
        `Where a table has no key, a change may have all the tenant's rows of it read, inside the freeze too: ${keyless}.`,
        "If the tenant has many there, give it a primary key.",
      ),
    unlogged !== "" &&
      warning(
        "unlogged",
        `The tenant's rows of unlogged tables are compared whole, inside the freeze too: ${unlogged}.`,
        "If one is large, make it logged, or leave it out.",
      ),
  );
}

async function checkLargeObjects({ source }: Migration, { owned: nodes }: Layout): Promise<Finding[]> {
  const holders = nodes
    .filter(({ table }) => table.columns.some(({ base }) => /^oid(\[\])?$/.test(base)))
    .map(({ table }) => table);
  return those(
    holders.length > 0 &&
      (await source.value<boolean>("select exists (select from pg_largeobject_metadata)")) &&
      blocker(
        "large-objects",
        `${listedTables(holders)} may refer to large objects, which belong to no tenant and do not move.`,
        `Keep such values in a bytea column; or move those rows by hand, with: tables: { exclude: [${holders.map(({ label }) => label).join(", ")}] }`,
      ),
  );
}
