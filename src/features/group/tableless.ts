import { readUserSession } from "../../apply/user-session.js";
import { cloneDefinitions } from "../../catalog/clone.js";
import { readSourceTables } from "../../catalog/source.js";
import type { DefinitionTask } from "../../copy/definitions/definitions.js";
import { statementOf } from "../../copy/queue/worker.js";
import type { Migration } from "../../migration/migration.js";
import { listed } from "../../plan/quantities.js";
import { ServerError } from "../../postgres/connect/sqlstate.js";
import { dumpSchema, majorOf } from "../../postgres/programs/pg-dump.js";
import { withSnapshot } from "../../postgres/wal/snapshot.js";

/** A database that holds no rows may have functions, types or views. Gives the target those that it lacks, or has in another form. */
export async function copyDefinitions(migration: Migration): Promise<void> {
  const { source, target, servers, scope, emit } = migration;
  const { selection } = scope;
  const hasAny =
    "select exists (select from pg_depend where objid >= 16384) or exists (select from pg_namespace where oid >= 16384)";
  if (selection.schema !== "clone" || !(await source.value<boolean>(hasAny))) return;
  const [catalog, session] = [await readSourceTables(source, scope), await readUserSession(servers.source)];
  const archive = await withSnapshot(servers.source, "read the schema", ({ name }) =>
    dumpSchema(servers.source, { snapshot: name, excluded: [], dumper: majorOf(servers.target) }),
  );
  const tasks = await cloneDefinitions(migration, { selection, session, archive, catalog, again: false });
  const due = tasks.filter(({ done }) => !done).toSorted((a, b) => a.stage - b.stage);
  const failed: string[] = [];
  const attempt = (task: DefinitionTask, sql: string): Promise<unknown> =>
    target.run(sql).catch((error: unknown) => {
      if (!(error instanceof ServerError)) throw error;
      if (!task.work.optional && sql !== task.work.undo) failed.push(`${task.label} (${error.message})`);
    });
  // An earlier copy may have made one that has changed since.
  for (const task of due.toReversed()) if (task.work.undo && !task.work.optional) await attempt(task, task.work.undo);
  for (const task of due)
    await attempt(task, task.work.kind === "EVENT TRIGGER" ? task.work.sql : statementOf(task).sql);
  const message = `In ${servers.source.address.dbname}: These could not be made on the target: ${listed(failed, 10)}. Make them by hand.`;
  if (failed.length > 0) emit({ type: "warning", code: "left-out", message });
}
