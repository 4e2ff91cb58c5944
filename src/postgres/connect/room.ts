import type { Connection } from "./connection.js";
import { backendName } from "./server.js";

/** About how many connections a command has beside its workers'. */
export const CONNECTIONS_BESIDE_JOBS = 6;

const WORKERS = ["worker", "verify", "schema", "vacuum", "reader", "lane"];

/** What the tightest of a server's limits on connections leaves. */
export interface Room {
  server: Connection["name"];
  limit: string;
  /** The connections that the application is not using, and those of them that nobody is. */
  unused: number;
  free: number;
  /** How many workers this process may have, so that every rcdml together takes at most half of the unused. One always works. */
  jobs: number;
}

/** The reserved connections are left out for a superuser too, since the application cannot have them. */
const ROOM = `
  with
  sessions as materialized (
    select datid, usesysid, application_name like 'rcdml %' as ours, application_name = any ($1) as worker
    from pg_stat_get_activity(null) where datid is not null and usesysid is not null
  ),
  limits (name, size, database, role) as (
    select 'max_connections', current_setting('max_connections')::int - current_setting('superuser_reserved_connections')::int
                              - coalesce(current_setting('reserved_connections', true)::int, 0), null::oid, null::oid
    union all
    select 'the database''s connection limit', datconnlimit, oid, null from pg_database where datname = current_database() and datconnlimit >= 0
    union all
    select 'the role''s connection limit', rolconnlimit, null, oid from pg_roles where rolname = session_user and rolconnlimit >= 0 and not rolsuper
  )
  select name as limit, size - theirs as unused, min(size - used) over () as free,
         (size - theirs) / 2 - greatest(beside, ${CONNECTIONS_BESIDE_JOBS}) as jobs
  from limits, lateral (
    select count(*) as used, count(*) filter (where not ours) as theirs, count(*) filter (where ours and not worker and $2) as beside
    from sessions where datid = coalesce(database, datid) and usesysid = coalesce(role, usesysid)
  ) counted
  order by jobs limit 1`;

/** With `planning`, it is for a command that is yet to start, or another than this one. */
export async function readRoom(connection: Connection, { planning = false } = {}): Promise<Room> {
  const room = await connection.row<Room>(ROOM, [WORKERS.map((purpose) => backendName(purpose)), !planning]);
  return { ...room, server: connection.name, jobs: Math.max(1, room.jobs) };
}

export function tightest(rooms: Room[]): Room {
  return rooms.reduce((a, b) => (b.jobs < a.jobs ? b : a));
}
