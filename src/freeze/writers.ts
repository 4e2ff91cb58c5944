import { CUT_OVER, Refusal } from "../errors.js";
import type { Connection } from "../postgres/connect/connection.js";
import { type Activity, describeActivity, LOCK_HOLDER } from "../postgres/locks/locks.js";
import { arrayLiteral, literal } from "../postgres/sql/identifiers.js";
import { oidsOf, type Relation } from "../state/tables.js";
import { say, SOURCE } from "../words.js";

export interface Writable {
  /** Every table through which a row that moves can be written. */
  moving: Relation[];
  /** The oids of the tables that are left behind, whose writers are in nobody's way. */
  staying: number[];
  /** In place of those two: SQL for the locks `held` by which a writer is known. */
  only?: () => string;
}

/**
 * A statement takes its lock before the guard fires, so whoever got past the guard before the freeze holds a lock now.
 * Later transactions hold one only until the guard refuses them, and are not waited for. A prepared transaction has no
 * process, and may go by a new name.
 */
const PAST_THE_GUARD = `
  held.locktype = 'relation' and held.mode in ('RowExclusiveLock', 'AccessExclusiveLock')
  and held.database = (select oid from pg_database where datname = current_database())
  and (held.relation = any (tables) or held.relation in ('pg_largeobject'::regclass, 'pg_largeobject_metadata'::regclass))
  and (writers is null or held.virtualtransaction = any (writers) or held.pid is null)`;

/** Transactions that have written or locked tables which stay, and have made no table and altered no other. */
const WRITES_WHAT_STAYS = `
  select virtualtransaction from pg_locks where locktype in ('relation', 'object') group by virtualtransaction
  having bool_or(relation = any (staying) and mode <> 'AccessShareLock')
     and bool_and(mode in ('AccessShareLock', 'RowShareLock', 'RowExclusiveLock') or exists (
           select from pg_class where oid = relation and (oid = any (staying) or relkind in ('i', 't', 'S'))))`;

/** Whatever has an id has written, perhaps to a table that it has made and that nobody else can see. Autovacuum has no user. */
const HAS_WRITTEN = `
  held.locktype = 'transactionid' and held.mode = 'ExclusiveLock'
  and (held.transactionid in (select transaction from pg_prepared_xacts where database = current_database())
       or held.pid in (select pid from pg_stat_activity
                       where datname = current_database() and usesysid is not null and application_name !~ '^rcdml '))
  and (writers is null or held.transactionid::text = any (writers))
  and (staying = '{}' or held.virtualtransaction not in (${WRITES_WHAT_STAYS}))`;

function writeLocks({ only }: Writable): string {
  return only
    ? `held.granted and (${only()}) and (writers is null or held.virtualtransaction = any (writers) or held.pid is null)`
    : `held.granted and (${PAST_THE_GUARD} or ${HAS_WRITTEN})`;
}

/** What those conditions read. The one parameter is the writers. The oids are constants, among which the server searches by hash. */
function given({ moving, staying }: Writable): string {
  return `(select ${arrayLiteral(oidsOf(moving))}::oid[], ${arrayLiteral(staying)}::oid[], $1::text[]) given (tables, staying, writers)`;
}

/** The server waits this long before it answers, in milliseconds. Most writers are gone by then. */
const ROUND = 100;

/** Waits until every transaction that could still commit a write has ended. */
export function waitForWriters(source: Connection, tables: Writable, limit: number): Promise<void> {
  return afterWriters(source, tables, limit, () => Promise.resolve());
}

/** The same, and then reads from the source. The reading is sent in the same round trip, and again if that was too early. */
export async function afterWriters<Result>(
  source: Connection,
  tables: Writable,
  limit: number,
  read: () => Promise<Result>,
): Promise<Result> {
  const giveUpAt = Date.now() + limit;
  const [lingering, result] = await Promise.all([waitOneRound(source, tables, null), read()]);
  if (lingering.length === 0) return result;
  for (let writers = lingering; writers.length > 0; writers = await waitOneRound(source, tables, writers))
    if (Date.now() >= giveUpAt) await refuse(source, tables, writers);
  return read();
}

/** Returns those that are left. */
function waitOneRound(source: Connection, tables: Writable, writers: string[] | null): Promise<string[]> {
  const query = `select array(select distinct coalesce(transactionid::text, virtualtransaction) from ${given(tables)}, pg_locks held where ${writeLocks(tables)})`;
  const loop = (name: string): string => `
    declare
      writers text[] := ${writers ? arrayLiteral(writers) : "null"};
      until timestamptz := clock_timestamp() + interval '${ROUND} ms';
    begin
      set local plan_cache_mode = force_generic_plan;
      for tries in 0..${ROUND} loop
        execute format('execute ${name} (%L)', writers) into writers;
        exit when writers = '{}' or clock_timestamp() > until;
        perform pg_sleep(${writers ? "0.01" : "tries / 2000.0"}), pg_stat_clear_snapshot();
      end loop;
      perform set_config('rcdml.writers', writers::text, true);
    end`;
  return source.planned(query, (name) =>
    source.value(`do ${literal(loop(name))}; select current_setting('rcdml.writers')::text[]`),
  );
}

async function refuse(source: Connection, tables: Writable, writers: string[]): Promise<void> {
  const [writer] = await source.rows<Activity & { table: string | null }>(
    `select ${LOCK_HOLDER.columns}, held.relation::regclass::text as table
     from ${given(tables)}, pg_locks held ${LOCK_HOLDER.joins}
     where ${writeLocks(tables)} order by held.relation is null, seconds desc limit 1`,
    [writers],
  );
  if (!writer) return;
  throw new Refusal(
    "writers",
    say`Cannot freeze the ${SOURCE}: a transaction ${tables.only ? "that may have written the tenant's rows is still open" : writer.table === null ? "that has written is still open" : `is still writing to ${writer.table}`} (${describeActivity(writer)}).`,
    say`${writer.pid === null ? "Commit it or roll it back" : "End that transaction"}, then run: ${CUT_OVER}`,
  );
}
