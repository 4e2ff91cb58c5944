import { readSuspensions } from "../../apply/suspensions.js";
import type { Connection } from "../../postgres/connect/connection.js";
import { batchSize, inBatchesOf } from "../../postgres/locks/lock-table.js";
import { HOME } from "../../postgres/sql/home.js";
import type { Relation } from "../../state/tables.js";
import { readTasks, REPLAN } from "../../state/tasks.js";
import { say } from "../../words.js";
import type { DefinitionTask } from "../definitions/definitions.js";
import { emptyTable } from "../rows/empty.js";
import { isDefinition } from "./queue-plan.js";
import { undoDefinitions } from "./revision.js";
import { LOCKS_OF_STATEMENT } from "./worker.js";
import { namingIn } from "../../postgres/sql/renames.js";

/**
 * Drops the definitions that the copy made, and empties the tables that it only filled. Nothing cascades, so it stops at
 * anything of the operator's that has come to depend on them. It can be run again.
 */
export async function undoCopy(target: Connection): Promise<void> {
  const made = (await readTasks(target)).filter(isDefinition).filter(({ done }) => done);
  // A table takes its parts along, and so do the grants and comments of anything that is dropped.
  const dropped = new Set(made.filter(({ work }) => work.undo).map(({ work }) => work.key));
  const apart = ({ work }: DefinitionTask): boolean =>
    !/^(ACL|COMMENT|INDEX|CONSTRAINT|ROW SECURITY)$/.test(work.kind) || !work.needs.some((key) => dropped.has(key));
  const due = made.filter((task) => task.work.undo && (task.work.ours ?? !task.work.optional) && apart(task));
  const size = await batchSize(target, { most: 200, locks: 2 * LOCKS_OF_STATEMENT });
  for (const batch of inBatchesOf(size, due).reverse())
    await target.transaction(() =>
      undoDefinitions(target, batch, (fix) => say`The migration has ended on the source. ${fix}`),
    );

  const suspensions = await readSuspensions(target);
  const filled = await target.rows<Relation & { partitioned: boolean; truncatable: boolean }>(`
    select c.oid, nspname as schema, relname as name, tables.name as label, relkind = 'p' as partitioned,
           relkind = 'r' and not exists (select from pg_constraint where confrelid = c.oid) as truncatable
    from ${HOME}.tables join pg_namespace n on nspname = ${namingIn(target, "definition ->> 'schema'")}
    join pg_class c on (relnamespace, relname) = (n.oid, definition ->> 'name')
    where (position is not null or bulk > 0)`);
  for (const table of filled)
    await target.transaction(
      () => emptyTable(target, { ...table, into: table, suspensions: suspensions.get(table.oid) ?? [] }),
      REPLAN,
    );
}

export async function undoLargeObjects(target: Connection): Promise<void> {
  const size = await batchSize(target, { most: 1000, locks: 1 });
  const some = `select lo_unlink(oid)::text from pg_largeobject_metadata where oid in (select oid from ${HOME}.large_objects) limit $1`;
  while ((await target.values<string>(some, [size])).length > 0);
}
