import { readCatalogTables } from "../../catalog/relations.js";
import type { Scope } from "../../catalog/source.js";
import { readArchive } from "../../copy/definitions/archive.js";
import type { Migration } from "../../migration/migration.js";
import type { Connection } from "../../postgres/connect/connection.js";
import { ServerError } from "../../postgres/connect/sqlstate.js";
import { dumpSchema, majorOf } from "../../postgres/programs/pg-dump.js";
import { withSnapshot } from "../../postgres/wal/snapshot.js";
import { readLayout } from "./layout.js";
import { removeRows } from "./removal.js";

/** These have no bearing on which rows a table takes, or on how long that needs. */
const UNNEEDED =
  /^(ACL|DEFAULT ACL|COMMENT|SECURITY LABEL|(EVENT )?TRIGGER|RULE|POLICY|ROW SECURITY|USER MAPPING|ENCODING|STDSTRINGS|SEARCHPATH|DATABASE.*)$/;

/** A live target cannot be copied for a rehearsal. So a scratch database with no tables gets the source's schema. */
export async function furnishForTenant(migration: Migration): Promise<void> {
  const { target, servers } = migration;
  if ((await readCatalogTables(target)).length > 0) return;
  migration.step("bulk-copy.schema");
  const archive = await withSnapshot(servers.source, "read the schema", ({ name }) =>
    dumpSchema(servers.source, { snapshot: name, excluded: [], dumper: majorOf(servers.target) }),
  );
  // What the tenant's tables need and lack is found, with its fix, by the checks that follow.
  for (const { sql } of readArchive(archive, migration).filter(({ kind }) => !UNNEEDED.test(kind)))
    await target.run(sql).catch((error: unknown) => {
      if (!(error instanceof ServerError)) throw error;
    });
}

/** One that the operator has lent keeps its schema, and the rows of others. */
export async function clearScratch(scratch: Connection, scope: Scope): Promise<void> {
  const layout = await readLayout(scratch, scope);
  await removeRows(scratch, layout, layout.owned);
}
