import { Connection } from "../postgres/connect/connection.js";
import { type ProcessName, processOf } from "../postgres/connect/process-name.js";
import { LOCK, OUR_SESSIONS } from "../postgres/locks/advisory.js";

/** Another rcdml that is at work on the migration. */
export interface Working extends ProcessName {
  /** `running` keeps other commands out. `syncing` stages and merges until it is stopped, and `staging` only stages. */
  doing: "running" | "verifying" | "syncing" | "staging";
}

/** Every role sees every connection's name, and all those of one process end alike. */
const WORKING = `
  with ours as (
    select pid, application_name as name, split_part(application_name, ' ', 2) as purpose, right(application_name, 8) as token
    from ${OUR_SESSIONS}
  )
  select name, case
    when purpose = 'follower' then 'syncing'
    when exists (select from ours other where other.token = main.token and other.purpose in ('snapshot', 'verify')) then 'verifying'
    when pid in (select pid from pg_locks where locktype = 'advisory' and granted and (classid, objid) = (${LOCK.runner})) then 'running'
    when exists (select from ours other where other.token = main.token and other.purpose = 'staging') then 'staging' end as doing
  from ours main
  where purpose in ('main', 'follower') and token <> right(current_setting('application_name'), 8)
  order by 2, 1`;

/** On the database that holds the state. */
export async function readWorking(target: Connection): Promise<Working[]> {
  const found = await target.rows<{ name: string; doing: Working["doing"] | null }>(WORKING);
  return found.flatMap(({ name, doing }) => (doing ? { ...processOf(name), doing } : []));
}

/** The one that will end by itself, and that the next command has to wait for. */
export function busyAmong(working: Working[]): Working | undefined {
  return working.find(({ doing }) => doing === "running" || doing === "verifying");
}
