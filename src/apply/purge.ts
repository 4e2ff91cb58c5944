import type { Connection } from "../postgres/connect/connection.js";
import { hasCode, SQLSTATE } from "../postgres/connect/sqlstate.js";
import { HOME, STAGING } from "../postgres/sql/home.js";
import { arrayLiteral } from "../postgres/sql/identifiers.js";
import { type Lsn, lsnLiteral } from "../postgres/wal/lsn.js";

/** Up to this size, stepping over deleted rows costs a pass less than a new file would. */
const SMALL = 4 << 20;

/** SQL that removes some tables' changes before a position. With an extract they are put aside, for a reload. */
export function purgeTables(oids: number[], upTo: Lsn): string {
  return `
    with merged as (
      delete from ${STAGING}.changes where relation = any (${arrayLiteral(oids)}::oid[]) and lsn < ${lsnLiteral(upTo)} returning *
    )
    insert into ${STAGING}.kept select * from merged where (select selection ->> 'extract' is not null from ${HOME}.migration)`;
}

/**
 * Removes merged changes from staging, and with `keep` puts them aside. A large backlog's space is given back at once,
 * so later passes scan little.
 */
export async function purgeStaging(target: Connection, { keep }: { keep: boolean }): Promise<void> {
  const merged = `lsn < (select merged_lsn from ${HOME}.migration)`;
  const putAside = keep ? `insert into ${STAGING}.kept select * from ${STAGING}.changes where ${merged};` : "";
  if ((await target.value<number>(`select pg_table_size('${STAGING}.changes')`)) > SMALL) {
    try {
      await target.run(`
        set local lock_timeout = '500ms';
        ${putAside}
        lock table ${STAGING}.changes;
        do $$
        declare
          waiting ${STAGING}.changes[];
        begin
          -- What was staged during the pass is carried over, if it is little.
          if (select coalesce(sum(coalesce(pg_column_size(old), 0) + coalesce(pg_column_size(new), 0) + 64), 0)
              from ${STAGING}.changes where not ${merged}) > ${8 * SMALL} then
            delete from ${STAGING}.changes where ${merged};
            return;
          end if;
          waiting := array(select changes from ${STAGING}.changes where not ${merged});
          truncate ${STAGING}.changes;
          insert into ${STAGING}.changes select * from unnest(waiting);
        end $$`);
      return;
    } catch (error) {
      // A large transaction is being staged.
      if (!hasCode(error, SQLSTATE.lockNotAvailable)) throw error;
    }
  }
  await target.run(`set local synchronous_commit = off; ${putAside} delete from ${STAGING}.changes where ${merged}`);
}
