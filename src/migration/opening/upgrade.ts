import { readUserSession } from "../../apply/user-session.js";
import { cloneDefinitions } from "../../catalog/clone.js";
import { findDrift } from "../../catalog/drift.js";
import { readSourceCatalog } from "../../catalog/source.js";
import type { DefinitionTask } from "../../copy/definitions/definitions.js";
import { isDefinition } from "../../copy/queue/queue-plan.js";
import { createSourceSchema, hasCurrentSourceSchema } from "../../freeze/source-schema.js";
import { hasSealed } from "../../lifecycle/stage.js";
import type { Connected } from "../../postgres/connect/workers.js";
import { releasingLocks } from "../../postgres/locks/lock-table.js";
import { dumpSchema } from "../../postgres/programs/pg-dump.js";
import { withoutDefaults } from "../../postgres/sql/default-privileges.js";
import { HOME } from "../../postgres/sql/home.js";
import { despiteRewrites, type Snapshot, withSnapshot } from "../../postgres/wal/snapshot.js";
import { openLikeStaging, openToBackups } from "../../state/readers.js";
import { hasDump, type Landmarks, type ObjectSums, saveLandmarks, saveObjectSums } from "../../state/record.js";
import { FORMAT, FORMAT_2, FORMAT_3 } from "../../state/schema.js";
import { saveTables, type Table } from "../../state/tables.js";
import { readTasks } from "../../state/tasks.js";
import type { Migration, Using } from "../migration.js";
import { guardTarget } from "../schema/target-guard.js";
import { beginWatch } from "../schema/watching.js";

/** Brings what an earlier release stored up to the present format. Only the runner may, and each side's step is one transaction. */
export async function upgradeState(migration: Migration): Promise<void> {
  const { source, target, notes, stored } = migration;
  if (notes && !(await hasCurrentSourceSchema(source))) await createSourceSchema(source, notes);
  if (!stored || stored.format === FORMAT) return;
  if (stored.format < 2) await toFormat2(migration);
  await target.transaction(async () => {
    await target.run(withoutDefaults(`${FORMAT_3}; update ${HOME}.migration set format = 3`));
    await openLikeStaging(target);
  });
  await migration.load();
  // Inside a freeze, it would only lengthen the pause.
  if (stored.phase !== "bulk-copy") return;
  await guardTarget(migration, "all");
  if (!hasDump(stored.selection)) await beginWatch(migration, { made: true });
}

async function toFormat2(migration: Migration): Promise<void> {
  const { target, notes, record: stored } = migration;
  const watched = stored.planned && stored.selection.schema === "clone" && notes && !hasSealed(migration.facts);
  const anew = watched
    ? await despiteRewrites({ emit: migration.emit, patience: migration.plan.wait.transactions }, () =>
        withSnapshot(migration.servers.source, "read the schema", (snapshot) => sumAnew(migration, snapshot)),
      )
    : undefined;
  await target.transaction(async () => {
    await target.run(`
      ${FORMAT_2};
      update ${HOME}.migration set format = 2;
      insert into ${HOME}.large_objects select oid from pg_largeobject_metadata;
      update ${HOME}.tasks set work = jsonb_set(work, '{sql}', '""') where work ->> 'kind' = 'USER MAPPING'`);
    if (anew) {
      await saveObjectSums(target, anew.objects);
      await target.run(
        `update ${HOME}.tasks set work = work || jsonb_build_object('address', $1::jsonb -> id::text) where $1::jsonb ? id::text`,
        [anew.addresses],
      );
      if (anew.landmarks) await saveLandmarks(target, anew.landmarks);
      await saveTables(target, anew.tables);
    }
    await openToBackups(migration, stored);
  });
}

/** What format 1 did not keep. All but the sums is only for what has not changed since the copy. */
interface Anew {
  objects: ObjectSums;
  /** By each task's id. */
  addresses: Record<number, string | undefined>;
  landmarks: Landmarks | undefined;
  tables: Table[];
}

/** Format 1's sums left things out. So what has changed since the copy is found from a new dump, and entered as a change. */
async function sumAnew(migration: Connected & Using<"record">, snapshot: Snapshot): Promise<Anew> {
  const { holder } = snapshot;
  const [{ selection }, session] = [migration.record, await readUserSession(migration.servers.source)];
  const catalog = await releasingLocks(holder, () => readSourceCatalog(holder, migration.record));
  const compared = <Each extends DefinitionTask>(tasks: Each[]): Map<string, Each> =>
    new Map(tasks.map((task) => [`${task.work.key} ${task.work.kind === "USER MAPPING" ? "" : task.work.sql}`, task]));
  const before = compared((await readTasks(migration.target)).filter(isDefinition));
  const archive = await dumpSchema(migration.servers.source, {
    snapshot: snapshot.name,
    excluded: catalog.chosen.excluded,
  });
  const now = compared(await cloneDefinitions(migration, { selection, session, archive, catalog, again: true }));
  const changed = [...before, ...now].filter(([definition]) => !before.has(definition) || !now.has(definition));
  const { maintained, doubted } = await findDrift(migration.target, catalog);
  return {
    objects: { ...catalog.objects, ...Object.fromEntries(changed.map(([, { label }]) => [label, "changed"])) },
    addresses: Object.fromEntries([...before].map(([definition, { id }]) => [id, now.get(definition)?.work.address])),
    landmarks: changed.length === 0 ? catalog.landmarks : undefined,
    tables: maintained.filter(({ oid }) => !doubted.includes(oid)),
  };
}
