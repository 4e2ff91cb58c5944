import type { Writable } from "../../freeze/writers.js";
import type { Connection } from "../../postgres/connect/connection.js";
import { LOCK } from "../../postgres/locks/advisory.js";
import { arrayLiteral } from "../../postgres/sql/identifiers.js";
import { oidsOf } from "../../state/tables.js";
import { HORIZON, UNSETTLED, WRITERS } from "./guard-body.js";
import type { Levelling } from "./levelling.js";

const LAST = `pg_sequence_last_value(to_regclass('${HORIZON}'))`;

/**
 * Whoever has passed the guard with a row of the tenant's holds a lock on `WRITERS`, and has written. Once a row has entered the tenant, the guard
 * may have taken its children for another's, in any transaction from before the horizon that has written such a table, or keeps its snapshot.
 */
export function writersOf(levelling: Levelling): Writable {
  const hasWritten =
    "held.virtualtransaction in (select virtualtransaction from pg_locks where locktype = 'transactionid')";
  const isWriting =
    "held.mode = 'RowExclusiveLock' and held.database = (select oid from pg_database where datname = current_database())";
  const olderBy = (id: string): string => `held.pid in (
    select pid from pg_stat_activity
    where datname = current_database() and usesysid is not null and application_name !~ '^rcdml ' and ${id} is not null
      and (select case horizon when ${UNSETTLED} then true else age(${id}) > age(horizon::text::xid) end from (select ${LAST}) last (horizon)))`;
  const only = (): string => {
    const children = (levelling.last?.survey.layout.owned ?? []).flatMap(({ deciding, leaves }) =>
      deciding.length > 0 ? leaves : [],
    );
    return `
      ${isWriting} and held.relation = to_regclass('${WRITERS}') and ${hasWritten}
      or (select ${LAST} is not null) and (
        ${isWriting} and held.relation = any (${arrayLiteral(oidsOf(children))}::oid[]) and (held.pid is null or ${olderBy("backend_xid")})
        or held.locktype = 'virtualxid' and ${olderBy("backend_xmin")})`;
  };
  return { moving: [], staying: [], only };
}

/** Once every transaction that has brought a row in has ended, those that begin later know of it. */
export async function settleHorizon(source: Connection): Promise<void> {
  await source.run(`
    select setval('${HORIZON}'::text, pg_current_xact_id()::text::int8 % ${UNSETTLED})
    where case when ${LAST} = ${UNSETTLED} then pg_try_advisory_xact_lock(${LOCK.entries}) end`);
}
