import { readSourceCatalog } from "../../catalog/source.js";
import { isDefinition } from "../../copy/queue/queue-plan.js";
import type { Using } from "../../migration/migration.js";
import type { Connected } from "../../postgres/connect/workers.js";
import { releasingLocks } from "../../postgres/locks/lock-table.js";
import type { Snapshot } from "../../postgres/wal/snapshot.js";
import { saveLandmarks, saveObjectSums } from "../../state/record.js";
import { addTasks, readTasks, removeTasks, REPLAN } from "../../state/tasks.js";
import { dumpDefinitions } from "./look.js";

/** For a rollback: takes the old source to have all that the snapshot has, so that later dumps can be set against that. */
export async function track(migration: Connected & Using<"record" | "save">, snapshot: Snapshot): Promise<void> {
  const { target, record } = migration;
  const selection = { ...record.selection, tracked: true, ownTriggersOnly: true as const };
  const catalog = await releasingLocks(snapshot.holder, () =>
    readSourceCatalog(snapshot.holder, { ...record, selection }),
  );
  const definitions = await dumpDefinitions(migration, snapshot, catalog);
  await target.transaction(async () => {
    await removeTasks(target, (await readTasks(target)).filter(isDefinition));
    await addTasks(
      target,
      definitions.map((task) => ({ ...task, done: true })),
    );
    await saveObjectSums(target, catalog.objects);
    await saveLandmarks(target, catalog.landmarks);
    await migration.save({ selection });
  }, REPLAN);
}
