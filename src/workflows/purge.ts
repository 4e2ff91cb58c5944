import { readTwins } from "../catalog/target.js";
import { refusal } from "../errors.js";
import { dropTables, findDependents, findMentions, readMoved } from "../features/purge/tables.js";
import { countToPurge, removeTenant, requireArrived, thinGuards } from "../features/tenant/purge.js";
import { admits } from "../lifecycle/rules.js";
import type { Migration } from "../migration/migration.js";
import { removeSourceSchema } from "../migration/syncing/removal.js";
import { describeTenant } from "../plan/names.js";
import type { TenantPlan } from "../plan/plan.js";
import { counted, listed } from "../plan/quantities.js";
import { listedTables } from "../state/tables.js";
import { rcdml, say } from "../words.js";
import { cleanBoth } from "./cleanup.js";

export interface PurgeOptions {
  giveUpRollback?: boolean;
  /** The operator has switched traffic by hand. */
  switched?: boolean;
}

export interface Purged {
  purged: string[];
  /** Only for a tenant, whose rows are deleted from those tables. */
  rows?: number;
}

/** After Go Live: cleans up, and drops the tables that have moved from the source. Returns their names. */
export async function purge(migration: Migration, options: PurgeOptions, { dryRun = false } = {}): Promise<Purged> {
  const { source, target, servers, command, plan, notes, stored, stage } = migration;
  if (!notes && !stored && plan.tenant) {
    const message = `No move of ${describeTenant(plan.tenant)} is on record, as after cleanup --unseal. So any rows of it stay on the source.`;
    command.emit({ type: "warning", code: "tenant-plan", message });
  }
  if (!admits("purge", stage) || !notes) return { purged: [] };
  if (stage.is === "live" && stage.rollback && !options.giveUpRollback)
    throw refusal(
      "no-rollback",
      `A rollback is still possible, and it needs the source's ${notes.tenant ? "rows" : "tables"}.`,
      say`To give that up, and ${notes.tenant ? "delete" : "drop"} them: ${rcdml("purge", "--give-up-rollback")}`,
    );
  if (notes.tenant) return purgeTenant(migration, notes.tenant, options);
  const tables = await readMoved(source, stored?.selection.tables ?? notes.tables ?? plan.tables);
  // Once the state is gone, nothing else shows that this is the database to which they went.
  const find = await readTwins(target);
  const lacking = stored ? [] : tables.filter((table) => !find(table));
  if (lacking.length > 0 && lacking.length === tables.length)
    throw refusal(
      "other-migration",
      `The target has none of the tables that have moved, such as ${listedTables(lacking)}.`,
      "Give the database to which they went. If they have other names there, drop them by hand.",
    );
  const dependents = await findDependents(source, tables);
  if (dependents.length > 0)
    throw refusal(
      "still-needed",
      `These stay on the source, and depend on tables that have moved: ${listed(dependents, 50)}.`,
      "The target has its own copy of a view that reads only those tables. Drop or change them on the source, then run the same command again.",
    );

  const purged = tables.map(({ label }) => label).sort();
  if (dryRun) return { purged };
  const mentions = await findMentions(source, servers.source, tables);
  const message = `These stay on the source, and mention tables that are about to go: ${listed(mentions, 20)}.`;
  if (mentions.length > 0) command.emit({ type: "warning", code: "still-needed", message });
  await command.confirm(
    `Drop ${counted(tables.length, "table")} from the source, for good: ${listedTables(tables, 20)}?` +
      (stored ? ` The migration is cleaned up too${stored.hasRollback ? ", and cannot be rolled back" : ""}.` : ""),
  );
  await cleanBoth(migration, { unseal: false, switched: options.switched ?? false });
  migration.step("purge.tables");
  await dropTables(source, tables, plan.wait.transactions);
  await removeSourceSchema(command, source);
  return { purged };
}

/** The guard stays, so that a client which still comes to the source gets an error. */
async function purgeTenant(
  migration: Migration,
  tenant: TenantPlan,
  { switched = false }: PurgeOptions,
): Promise<Purged> {
  const { source, command, stored } = migration;
  const counts = await countToPurge(migration);
  const [purged, rows] = [Object.keys(counts).sort(), Object.values(counts).reduce((sum, each) => sum + each, 0)];
  if (!stored && rows > 0) await requireArrived(migration);
  const slots = await source.values<string>(
    "select slot_name::text from pg_replication_slots where database = current_database() and slot_name !~ '^rcdml_'",
  );
  const message = `Whatever reads these slots of the source will be sent each of those rows as deleted: ${listed(slots)}.`;
  if (rows > 0 && slots.length > 0) command.emit({ type: "warning", code: "consumer", message });
  if (rows > 0 || stored)
    await command.confirm(
      `Delete ${describeTenant(tenant)} from the source, for good: ${counted(rows, "row")} in ${counted(purged.length, "table")}?` +
        (stored ? ` The migration is cleaned up too${stored.hasRollback ? ", and cannot be rolled back" : ""}.` : ""),
    );
  await cleanBoth(migration, { unseal: false, switched });
  migration.step("purge.rows");
  await removeTenant(migration, "source");
  await thinGuards(migration);
  return { purged, rows };
}
