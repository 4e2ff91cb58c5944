import type { Transforms } from "../../migration/features.js";
import type { Connection } from "../../postgres/connect/connection.js";
import { batchSize } from "../../postgres/locks/lock-table.js";
import { HOME, OUR_SCHEMAS } from "../../postgres/sql/home.js";
import { qualified } from "../../postgres/sql/identifiers.js";
import { dismissWorkers } from "../../state/controls.js";
import { readStoredTables } from "../../state/tables.js";
import { REPLAN } from "../../state/tasks.js";

/** Every object of the user's that can be dropped by itself. One that belongs to another goes with it. */
const OBJECTS = `
  select classid, objid from (
    select classid, objid from pg_depend where refclassid = 'pg_namespace'::regclass
    union select tableoid, oid from pg_namespace where nspname !~ '^pg_|${OUR_SCHEMAS}'
    union select tableoid, oid from pg_extension
    union select tableoid, oid from pg_event_trigger
    union select tableoid, oid from pg_cast
    union select tableoid, oid from pg_foreign_data_wrapper
    union select tableoid, oid from pg_foreign_server
  ) object, pg_identify_object(classid, objid, 0) named
  where objid >= 16384 and classid <> 'pg_default_acl'::regclass and coalesce(named.schema, '') !~ '^pg_|${OUR_SCHEMAS}'`;

/** Notes what a scratch database of the operator's holds, once preflight has found its tables empty and before the copy. */
export async function noteContents(scratch: Connection): Promise<void> {
  await scratch.run(`create table if not exists ${HOME}.found as ${OBJECTS}`);
}

/** Drops what the rehearsal made there, and empties the tables that were there before. */
export async function restoreContents(scratch: Connection, transforms: Transforms): Promise<void> {
  if (!(await scratch.value<boolean>(`select to_regclass('${HOME}.found') is not null`))) return;
  await dismissWorkers(scratch);
  await scratch.transaction(() => transforms.drop(scratch, "all"), REPLAN);
  const made = await scratch.rows<{ classid: number; objid: number }>(
    `${OBJECTS} except select * from ${HOME}.found order by objid desc`,
  );
  // Each in a transaction of its own, or a large schema would need more locks than the server has room for.
  for (const { classid, objid } of made) {
    const [drop] = await scratch.values<string>(
      `select format('drop %s if exists %s cascade',
                     case type when 'statistics object' then 'statistics' when 'foreign-data wrapper' then 'foreign data wrapper'
                               when 'composite type' then 'type' else type end, identity)
       from (${OBJECTS} and (classid, objid) = ($1, $2)) still, pg_identify_object(classid, objid, 0)
       where not exists (select from pg_depend d where (d.classid, d.objid) = (still.classid, still.objid) and deptype in ('i', 'e') and d.refobjid <> d.objid)
         and type not like '% constraint'`,
      [classid, objid],
    );
    if (drop) await scratch.run(drop);
  }
  const names = (await readStoredTables(scratch)).map(qualified);
  const filled = await scratch.values<string>(
    "select name from unnest($1::text[]) name where to_regclass(name) is not null",
    [names],
  );
  // TRUNCATE would be refused for a table that another refers to.
  for (const name of filled) await scratch.run(`set local session_replication_role = replica; delete from ${name}`);
  const most = await batchSize(scratch, { most: 1000, locks: 1 });
  while (
    (await scratch.run(`select lo_unlink(oid) from (select oid from pg_largeobject_metadata limit ${most}) batch`)) > 0
  );
}
