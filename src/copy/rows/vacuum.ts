import type { Connection } from "../../postgres/connect/connection.js";
import { cannot } from "../../postgres/connect/sqlstate.js";
import { type Servers, withWorkers } from "../../postgres/connect/workers.js";
import { hasRawCopy, type TablePair } from "../../state/tables.js";
import type { Throttle } from "../queue/throttle.js";

/** In pages. A smaller table is read as quickly as its index. */
const WORTHWHILE = 256;

/** The largest first. A table's count of visible pages is as of its ANALYZE. */
export function findUnvacuumed(target: Connection, pairs: Iterable<TablePair>): Promise<string[]> {
  return target.values<string>(
    `select oid::regclass::text from pg_class
     where oid in (select coalesce(relid, given) from unnest($1::oid[]) given left join lateral pg_partition_tree(given) on true)
       and relkind = 'r' and relpages >= ${WORTHWHILE} and relallvisible < relpages / 2
     order by relpages desc`,
    [[...pairs].flatMap((pair) => (hasRawCopy(pair) ? [] : pair.into.oid))],
  );
}

/**
 * Only a table that was loaded in one piece, on version 14 or later, has its pages marked as visible. Without those marks
 * the planner uses no index-only scan, and autovacuum may take hours to set them.
 */
export async function vacuumTables(servers: Servers, names: string[], throttle: Throttle): Promise<void> {
  const left = [...names];
  const jobs = (): number => Math.min(throttle.jobs, names.length);
  await withWorkers(servers, { purpose: "vacuum", jobs }, async ({ target }, { dismissed }) => {
    while (left.length > 0 && !dismissed()) {
      await throttle.whilePaused();
      const name = left.shift();
      if (name === undefined) return;
      await target.run(`vacuum (index_cleanup off, truncate off) ${name}`).catch(cannot(`vacuum ${name}`));
    }
  });
}
