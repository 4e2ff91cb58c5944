import { LACKS_IDENTITY } from "../../catalog/identity-trigger.js";
import { neededIdentity } from "../../catalog/identity.js";
import { readSourceTables } from "../../catalog/source.js";
import type { Using } from "../../migration/migration.js";
import { giveNeededIdentities } from "../../migration/syncing/capture.js";
import type { Connection } from "../../postgres/connect/connection.js";
import { checkTables } from "../../preflight/source-tables.js";
import { blockersOf } from "../../report/finding.js";
import { listedTables } from "../../state/tables.js";

/** Published tables whose updates and deletes fail. It costs far less than reading the tables' definitions. */
const WITHOUT_IDENTITY = `
  select exists (
    select from pg_publication p join pg_publication_rel on prpubid = p.oid join pg_class c on c.oid = prrelid
    where pubname = $1 and ${LACKS_IDENTITY})`;

/** Where no event trigger has seen to it: a published table that has lost its key gets a full identity, so that the application can go on. */
export async function mendKeys(
  migration: Using<"servers" | "stored" | "emit" | "mayFollowSchema" | "reading">,
  source: Connection,
  patience: number,
): Promise<void> {
  const { stored } = migration;
  if (!stored || !migration.mayFollowSchema || !(await source.value<boolean>(WITHOUT_IDENTITY, [stored.name]))) return;
  const { chosen } = await readSourceTables(source, stored);
  const keyless = [...chosen.tables, ...chosen.excluded].filter(
    (table) => table.membership !== null && neededIdentity(table),
  );
  const findings = await checkTables(
    source,
    { ...chosen, tables: keyless, ancestors: [] },
    migration.servers.source.version,
  );
  if (keyless.length === 0 || blockersOf(findings).length > 0) return;
  await giveNeededIdentities(migration, source, keyless, patience);
  const message = `${listedTables(keyless)} was left with no replica identity. It has FULL until the migration ends, so that its updates work.`;
  migration.emit({ type: "note", code: "identity-given", message });
}
