import { readTwins } from "../catalog/target.js";
import { refusal } from "../errors.js";
import { dropTables, findDependents, findMentions, readMoved } from "../features/purge/tables.js";
import { admits } from "../lifecycle/rules.js";
import type { Migration } from "../migration/migration.js";
import { removeSourceSchema } from "../migration/syncing/removal.js";
import { counted, listed } from "../plan/quantities.js";
import { listedTables } from "../state/tables.js";
import { rcdml, say } from "../words.js";
import { cleanBoth } from "./cleanup.js";

export interface PurgeOptions {
  giveUpRollback?: boolean;
  /** The operator has switched traffic by hand. */
  switched?: boolean;
}

/** After Go Live: cleans up, and drops the tables that have moved from the source. Returns their names. */
export async function purge(
  migration: Migration,
  options: PurgeOptions,
  { dryRun = false } = {},
): Promise<{ purged: string[] }> {
  const { source, target, servers, command, plan, notes, stored, stage } = migration;
  if (!admits("purge", stage) || !notes) return { purged: [] };
  if (stage.is === "live" && stage.rollback && !options.giveUpRollback)
    throw refusal(
      "no-rollback",
      "A rollback is still possible, and it needs the source's tables.",
      say`To give that up, and drop them: ${rcdml("purge", "--give-up-rollback")}`,
    );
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
      "Drop or change them there, then run the same command again.",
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
