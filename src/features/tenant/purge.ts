import { withThrottle } from "../../copy/queue/throttle.js";
import { refusal } from "../../errors.js";
import { removeGuards } from "../../freeze/guard.js";
import type { Migration } from "../../migration/migration.js";
import type { Connection } from "../../postgres/connect/connection.js";
import type { Side } from "../../postgres/connect/sqlstate.js";
import { givingWay } from "../../postgres/connect/workers.js";
import { HOME } from "../../postgres/sql/home.js";
import { readServerFacts } from "../../preflight/source-server.js";
import { checkReplicaMode } from "../../preflight/target.js";
import { type Finding, requireNoBlockers } from "../../report/finding.js";
import { amendSourceNotes } from "../../state/source-notes.js";
import { listedTables, oidsOf } from "../../state/tables.js";
import { rcdml, say, turned } from "../../words.js";
import { findDependents } from "./boundary.js";
import { type Layout, readLayout } from "./layout.js";
import { countRows, holdingRows, removeRows } from "./removal.js";

/** By their tables' names. */
export type Counts = Record<string, number>;

export async function checkMayPurge(source: Connection): Promise<Finding[]> {
  const denied = await checkReplicaMode(source, await readServerFacts(source));
  return denied.map(({ problem, fix, ...rest }) => ({
    ...rest,
    problem: say`${turned(problem)} ${rcdml("purge")} needs that.`,
    fix: turned(fix),
  }));
}

/** Since the move, a deploy may have given a table to another owner. */
async function requireRights(database: Connection, { owned }: Layout): Promise<void> {
  const { me, lacking } = await database.row<{ me: string; lacking: string | null }>(
    `select quote_ident(current_user) as me, string_agg(oid::regclass::text, ', ' order by oid::regclass::text) as lacking
     from unnest($1::oid[]) oid where not (has_table_privilege(oid, 'select') and has_table_privilege(oid, 'delete'))`,
    [oidsOf(owned.map(({ table }) => table))],
  );
  if (lacking === null) return;
  throw refusal(
    "privilege",
    `${me} may not read and delete the rows of ${lacking} on the ${database.side}.`,
    `On the ${database.side}: grant select, delete on ${lacking} to ${me}; Then run the same command again.`,
  );
}

/** A table with our guard had rows that moved. To go by a corrected plan could delete other tenants' rows, with nothing to compare. */
async function warnOfUntied({ source, emit }: Migration, { nodes }: Layout): Promise<void> {
  const guarded = await source.values<number>(`select tgrelid from pg_trigger where tgname = '${HOME}_guard_rows'`);
  const untied = nodes.flatMap(({ role, table }) => (role !== "owned" && guarded.includes(table.oid) ? table : []));
  const message = `The tenant's old rows stay in ${listedTables(untied, 20)}: since the move, a deploy has renamed or dropped what ties them to it. Delete them by hand.`;
  if (untied.length > 0) emit({ type: "warning", code: "tenant-plan", message });
}

/** How many rows the tenant has on the source. It refuses if they cannot be deleted. */
export async function countToPurge(migration: Migration): Promise<Counts> {
  const layout = await layoutOn(migration, "source");
  requireNoBlockers(await checkMayPurge(migration.source));
  await requireRights(migration.source, layout);
  await warnOfUntied(migration, layout);
  return givingWay(migration.servers, { purpose: "verify", name: "count the tenant's rows" }, async ({ source }) => {
    requireNoBlockers(await findDependents(source, layout));
    const counts = await countRows(source, layout, layout.owned);
    return Object.fromEntries(layout.owned.flatMap(({ table }, at) => (counts[at] ? [[table.label, counts[at]]] : [])));
  });
}

/** Once the state is gone, nothing else shows that this is the database to which the tenant went. */
export async function requireArrived(migration: Migration): Promise<void> {
  const layout = await layoutOn(migration, "target");
  if ((await holdingRows(migration.target, layout, layout.root ? [layout.root] : [])).length > 0) return;
  throw refusal("other-migration", "The target does not have this tenant.", "Give the database that has it now.");
}

/** Deletes the tenant's rows from one side, under the plan's throttle. */
export async function removeTenant(migration: Migration, side: Side): Promise<void> {
  const { servers, plan, emit } = migration;
  const layout = await layoutOn(migration, side);
  const note = (deleting?: true): Promise<unknown> =>
    amendSourceNotes(migration[side], (notes) => ({ ...notes, deleting }));
  await requireRights(migration[side], layout);
  await note(true);
  await withThrottle(
    { source: migration[side], target: migration.target, servers, plan, emit, work: "purge", isStateless: true },
    ({ pace }) =>
      givingWay(servers, { purpose: "verify", name: "delete the tenant's rows" }, async (sides) => {
        requireNoBlockers(await findDependents(sides[side], layout));
        await removeRows(sides[side], layout, layout.owned, pace);
      }),
  );
  await note();
}

/** With no parent left, a foreign key refuses a stale client's row, and the guard's lookup would only slow the other tenants. */
export async function thinGuards(migration: Migration): Promise<void> {
  const { owned } = await layoutOn(migration, "source");
  const idle = owned.filter(({ column }) => !column).flatMap(({ table, leaves }) => [table, ...leaves]);
  await removeGuards(migration.source, "guard", migration.plan.wait.transactions, oidsOf(idle));
}

/** A table that a deploy has added since, and that is in no class, has none of the rows that moved. */
async function layoutOn(migration: Migration, side: Side): Promise<Layout> {
  const layout = await readLayout(migration[side], migration.scope);
  const fix = "If a deploy has renamed that, give it its old name for as long as this command runs.";
  requireNoBlockers(
    layout.root
      ? layout.findings.filter(({ code }) => code === "tenant-crossing")
      : layout.findings.map((finding) => ({ ...finding, fix })),
  );
  return layout;
}
