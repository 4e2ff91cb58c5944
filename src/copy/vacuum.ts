import type { Connection } from "../postgres/connection.js";
import { type Servers, withCrew } from "../postgres/crew.js";
import { explaining } from "../postgres/sqlstate.js";
import { isMirrored, type TablePair } from "../state/tables.js";
import type { Brakes } from "./brakes.js";

/** In pages. A smaller table is read as quickly as its index. */
const WORTHWHILE = 256;

/** The largest first. A table's count of visible pages is as of its ANALYZE. */
export function findUnvacuumed(target: Connection, pairs: Iterable<TablePair>): Promise<string[]> {
  return target.values<string>(
    `select oid::regclass::text from pg_class
     where oid in (select coalesce(relid, given) from unnest($1::oid[]) given left join lateral pg_partition_tree(given) on true)
       and relkind = 'r' and relpages >= ${WORTHWHILE} and relallvisible < relpages / 2
     order by relpages desc`,
    [[...pairs].flatMap((pair) => (isMirrored(pair) ? [] : pair.into.oid))],
  );
}

/**
 * Only a table that was loaded in one piece, on version 14 or later, has its pages marked as visible. Without those marks
 * the planner uses no index-only scan, and autovacuum may take hours to set them.
 */
export async function vacuumTables(servers: Servers, names: string[], brakes: Brakes): Promise<void> {
  const left = [...names];
  const jobs = (): number => Math.min(brakes.jobs, names.length);
  await withCrew(servers, { purpose: "vacuum", jobs }, async ({ target }, { dismissed }) => {
    while (left.length > 0 && !dismissed()) {
      await brakes.whilePaused();
      const name = left.shift();
      if (name === undefined) return;
      await target
        .run(`vacuum (index_cleanup off, truncate off) ${name}`)
        .catch(explaining({ before: `Cannot vacuum ${name}: ` }));
    }
  });
}
