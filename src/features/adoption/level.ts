import { namesItsKeys, type Pending as Changes, surveyStaging } from "../../apply/survey.js";
import { withThrottle } from "../../copy/queue/throttle.js";
import { repairChunks } from "../../copy/rows/repair.js";
import { inRounds, type Rounds, serversFor, takeRowSnapshot } from "../../migration/copying/snapshots.js";
import type { Migration } from "../../migration/migration.js";
import { markWithToken, requireSameSchemaAt, stageWaiting } from "../../migration/syncing/catch-up.js";
import { isBreach, ServerError } from "../../postgres/connect/sqlstate.js";
import { withWorkers } from "../../postgres/connect/workers.js";
import { HOME, STAGING } from "../../postgres/sql/home.js";
import { WHOLE_TABLE } from "../../postgres/sql/pages.js";
import { lsnLiteral, parseLsn } from "../../postgres/wal/lsn.js";
import type { Pending } from "../../state/record.js";
import { oidsOf, type TablePair, UNCOUNTED } from "../../state/tables.js";

const LEVELLING: Rounds = { work: "copy", progress: `select count(*) from ${HOME}.tables where not adrift` };

/** To count a table's rows would take as long as the table is large. A merge needs only to know roughly. */
const ESTIMATE = `
  update ${HOME}.tables
  set bulk = pg_relation_size(c.oid) / current_setting('block_size')::int * case when relpages > 0 and reltuples > 0 then reltuples / relpages else 50 end
  from pg_class c where c.oid = to_regclass(format('%I.%I', definition ->> 'schema', definition ->> 'name'))
    and adrift and snapshot = '${UNCOUNTED}'`;

/**
 * Gives each table a position. The copy was made between two that are known, so a table with no change between those is at the first.
 * In any other, each key that has changed is read again. What still awaits repair afterwards has to be compared whole.
 */
export async function levelTables(migration: Migration, pending: Pending): Promise<void> {
  const { target } = migration;
  const before = parseLsn(pending.before);
  const known = `adrift and position = ${lsnLiteral(parseLsn(pending.after))}`;
  migration.step("replicate.stage");
  await stageWaiting(migration);
  const pairs = await migration.pairs({ reread: true });
  const unsure = await surveyStaging(target, before, known);
  await target.run(ESTIMATE);
  await target.run(`update ${HOME}.tables set adrift = false where ${known} and oid <> all ($1)`, [oidsOf(unsure)]);
  // Only a checksum can tell whether a table with no key has got each change once.
  if (pending.position !== "unknown")
    await target.run(
      `update ${HOME}.tables set adrift = false, doubted = true, position = ${lsnLiteral(before)}
       where ${known} and definition -> 'key' = '[]'`,
    );
  if (unsure.some((changes) => namesItsKeys(changes, (pairs.get(changes.oid) as TablePair).table)))
    await inRounds(migration, LEVELLING, () => rereadKeys(migration, known));
}

async function rereadKeys(migration: Migration, known: string): Promise<true> {
  const { source, target, plan, emit } = migration;
  migration.step("adopt.keys");
  const snapshot = await takeRowSnapshot(migration);
  try {
    await requireSameSchemaAt(migration, await markWithToken(migration));
    await stageWaiting(migration);
    const pairs = await migration.pairs();
    const pairOf = ({ oid }: Changes): TablePair => pairs.get(oid) as TablePair;
    const due = (await surveyStaging(target, snapshot.position, known))
      .filter((changes) => namesItsKeys(changes, pairOf(changes).table))
      .sort((a, b) => b.changes - a.changes);
    await target.run(`analyze ${STAGING}.changes`);
    const servers = serversFor(migration, snapshot);
    await withThrottle({ source, target, servers, plan, emit }, ({ jobs, pace }) =>
      withWorkers(servers, { purpose: "reader", jobs: Math.min(jobs, due.length) }, async (sides, { begins }) => {
        for (let changes; (changes = due.shift());) {
          const [pending, pair] = [changes, pairOf(changes)];
          begins(`bring ${pair.table.label} up to date`);
          const reread = async (): Promise<void> => {
            await repairChunks(sides, pair, { snapshot, pending, pace, finished: [WHOLE_TABLE], extract: undefined });
            await sides.target.run(`update ${HOME}.tables set adrift = false where oid = $1`, [pending.oid]);
          };
          await sides.target.transaction(reread, BEGIN).catch((error: unknown) => {
            // A row that only the copy has is in the way. Comparing finds it.
            if (error instanceof ServerError && isBreach(error)) return;
            due.push(pending);
            throw error;
          });
        }
      }),
    );
    return true;
  } finally {
    snapshot.holder.close();
  }
}

const BEGIN = "begin; set local session_replication_role = replica; set local work_mem = '64MB'";
