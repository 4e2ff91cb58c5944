import type { Connection } from "../connect/connection.js";
import type { Side } from "../connect/sqlstate.js";

/** How many backends are busy, by what they wait for. Ours that sleep between two looks are not. Without `pg_read_all_stats`, a role sees only its own. */
export function readWaits(connection: Connection): Promise<Record<string, number>> {
  return connection.value(`
    select coalesce(json_object_agg(wait, backends), '{}')
    from (
      select coalesce(wait_event_type || ':' || wait_event, 'CPU') as wait, count(*) as backends
      from pg_stat_activity
      where state = 'active' and pid <> pg_backend_pid()
        and coalesce(wait_event_type <> 'Activity' and lower(wait_event) <> 'walsenderwaitforwal', true)
        and not coalesce(wait_event = 'PgSleep' and application_name like 'rcdml %', false)
      group by 1
    ) waits`);
}

/** One backend that waits for another's lock. Their statements are left out, since those may hold values. */
export interface Blocked {
  side: Side;
  pid: number;
  name: string;
  /** Null for a backend that this role may not look into. */
  seconds: number | null;
  /** The table that it wants, or else the kind of lock. */
  wants: string;
  /** A prepared transaction has no process. */
  by: { pid: number | null; name: string }[];
}

export function readBlocked(connection: Connection): Promise<Blocked[]> {
  return connection.rows<Blocked>(
    `select $1::text as side, pid, coalesce(application_name, '') as name,
            extract(epoch from clock_timestamp() - query_start)::int as seconds,
            case when relation is null then locktype || ' lock' else relation::regclass::text end as wants,
            array(select json_build_object('pid', nullif(blocker, 0), 'name', coalesce(other.application_name, ''))
                  from (select distinct unnest(pg_blocking_pids(waiting.pid))) blockers (blocker)
                  left join pg_stat_activity other on other.pid = blocker) as by
     from pg_locks join pg_stat_activity waiting using (pid)
     where not granted and datname = current_database()
     order by query_start limit 20`,
    [connection.side],
  );
}
