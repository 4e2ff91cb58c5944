import { isDeepStrictEqual } from "node:util";
import { readUserSession } from "../../apply/user-session.js";
import { readCatalogToken } from "../../catalog/catalogs.js";
import { cloneDefinitions } from "../../catalog/clone.js";
import {
  readSourceCatalog,
  readSourceCatalogNow,
  readSourceTables,
  type SourceCatalog,
  type SourceTables,
} from "../../catalog/source.js";
import type { DefinitionTask } from "../../copy/definitions/definitions.js";
import { TableRewritten } from "../../errors.js";
import { takeRowSnapshot } from "../../migration/copying/snapshots.js";
import type { Migration, Using } from "../../migration/migration.js";
import { admitTables, isPublished } from "../../migration/syncing/capture.js";
import type { Connected } from "../../postgres/connect/workers.js";
import { releasingLocks } from "../../postgres/locks/lock-table.js";
import { LockWatch } from "../../postgres/locks/lock-watch.js";
import { dumpSchema } from "../../postgres/programs/pg-dump.js";
import type { PositionedSnapshot, Snapshot } from "../../postgres/wal/snapshot.js";
import { oidsOf } from "../../state/tables.js";
import { type MissingValues, readMissingValues } from "./columns.js";

/** The source's definitions at one position of its log. */
export interface Look {
  snapshot: PositionedSnapshot;
  token: string;
  catalog: SourceCatalog;
  missing: MissingValues;
  definitions: DefinitionTask[];
}

/** Publishes what is new, and lends a look to `use`. Throws `TableRewritten` or `Evicted` if a deploy gets in its way. */
export async function withLook<Result>(migration: Migration, use: (look: Look) => Promise<Result>): Promise<Result> {
  await admitTables(migration, await readSourceTables(migration.source, migration.record));
  return LockWatch.evicting([migration.servers.source], "snapshot", () => lendLook(migration, use));
}

async function lendLook<Result>(migration: Migration, use: (look: Look) => Promise<Result>): Promise<Result> {
  const { source, record } = migration;
  const snapshot = await takeRowSnapshot(migration);
  try {
    const { holder } = snapshot;
    const [token, tables, missing] = await releasingLocks(holder, () =>
      Promise.all([readCatalogToken(holder), readSourceTables(holder, record), readMissingValues(holder)]),
    );
    if (!isPublished(tables.chosen)) throw new TableRewritten("The set of tables");
    const [catalog, definitions] = await Promise.all([
      releasingLocks(holder, () => readSourceCatalog(holder, record, tables)),
      dumpDefinitions(migration, snapshot, tables),
    ]);
    // pg_dump prints a view, an index or a default with the names of the moment, and not the snapshot's.
    if ((await readCatalogToken(source)) !== token && !isSame(catalog, await readSourceCatalogNow(source, record)))
      throw new TableRewritten("The schema");
    return await use({ snapshot, token, catalog, missing, definitions });
  } finally {
    snapshot.holder.close();
  }
}

export function isSame(a: SourceCatalog, b: SourceCatalog): boolean {
  return isDeepStrictEqual([a.objects, a.landmarks, oidsOf(a.tables)], [b.objects, b.landmarks, oidsOf(b.tables)]);
}

export async function dumpDefinitions(
  migration: Connected & Using<"record">,
  snapshot: Snapshot,
  catalog: SourceTables,
): Promise<DefinitionTask[]> {
  const { servers, record } = migration;
  const { selection } = record;
  const [archive, session] = await Promise.all([
    dumpSchema(snapshot.server, {
      snapshot: snapshot.name,
      excluded: catalog.chosen.excluded,
      dumper: selection.dumper,
    }),
    selection.session ?? readUserSession(servers.source),
  ]);
  return cloneDefinitions(migration, { selection, session, archive, catalog, again: true, adopting: record.back });
}
