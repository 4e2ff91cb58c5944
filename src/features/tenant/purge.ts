import { withThrottle } from "../../copy/queue/throttle.js";
import { refusal } from "../../errors.js";
import { removeGuards } from "../../freeze/guard.js";
import type { Migration } from "../../migration/migration.js";
import type { Side } from "../../postgres/connect/sqlstate.js";
import { givingWay } from "../../postgres/connect/workers.js";
import { readServerFacts } from "../../preflight/source-server.js";
import { checkReplicaMode } from "../../preflight/target.js";
import { requireNoBlockers } from "../../report/finding.js";
import { oidsOf } from "../../state/tables.js";
import { turned } from "../../words.js";
import { findDependents } from "./boundary.js";
import { type Layout, readLayout } from "./layout.js";
import { countRows, holdingRows, removeRows } from "./removal.js";

/** By their tables' names. */
export type Counts = Record<string, number>;

/** How many rows the tenant has on the source. It refuses if they cannot be deleted. */
export async function countToPurge(migration: Migration): Promise<Counts> {
  const layout = await layoutOn(migration, "source");
  const denied = await checkReplicaMode(migration.source, await readServerFacts(migration.source));
  requireNoBlockers(
    denied.map(({ problem, fix, ...rest }) => ({ ...rest, problem: turned(problem), fix: turned(fix) })),
  );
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
  await withThrottle(
    { source: migration[side], target: migration.target, servers, plan, emit, work: "purge", isStateless: true },
    ({ pace }) =>
      givingWay(servers, { purpose: "verify", name: "delete the tenant's rows" }, async (sides) => {
        requireNoBlockers(await findDependents(sides[side], layout));
        await removeRows(sides[side], layout, layout.owned, pace);
      }),
  );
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
  requireNoBlockers(layout.findings.filter(({ code }) => !layout.root || code === "tenant-crossing"));
  return layout;
}
