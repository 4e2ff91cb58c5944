import { FAR } from "../../changes/slot-health.js";
import { isPolled } from "../../copy/queue/throttle.js";
import type { Progress } from "../../events.js";
import { formatDuration } from "../../plan/quantities.js";
import type { Connection } from "../../postgres/connect/connection.js";
import { describeProcess, processOf } from "../../postgres/connect/process-name.js";
import type { Sides } from "../../postgres/connect/workers.js";
import { HOME } from "../../postgres/sql/home.js";
import { type Finding, warning } from "../../report/finding.js";
import type { Working } from "../../state/processes.js";
import type { Using } from "../migration.js";

const OURS = `
  ours as (
    select *, split_part(application_name, ' ', 2) as purpose, right(application_name, 8) as token
    from pg_stat_activity where datname = current_database() and application_name like 'rcdml %'
  )`;

/**
 * A long statement that waits for nobody is work, also that of another host's worker. So is a new statement, unless its
 * connection sends them while it has nothing to do ($2). Those in $1 go on beside a command that is stuck.
 */
const IS_AT_WORK = `
  with ${OURS}
  select exists (
    select from ours, lateral (select token = right(current_setting('application_name'), 8) as own) process
    where purpose <> all ($1) and (own or purpose in ('worker', 'verify'))
      and (state = 'active' and coalesce(wait_event_type in ('IO', 'LWLock'), true) and query_start < now() - interval '200 ms'
           or purpose <> all ($2) and state_change > now() - interval '1 s')
  )`;

/** The time is kept in the connection's name, where every host can see it, and where it stays if the process stands still. */
const BEAT = `
  select set_config('application_name', format('rcdml monitor %s %s', (1000 * extract(epoch from now()))::int8,
                                               right(current_setting('application_name'), 8)), false)`;

/** Shows `status` when the command last got any further. */
export class Heartbeat {
  private counts: string | undefined;

  constructor(
    private readonly migration: Using<"target">,
    /** The monitor's. */
    private readonly sides: Sides,
  ) {}

  async hear({ paused, copy, compare, lag }: Progress): Promise<void> {
    const { source, target } = this.sides;
    const beside = ["monitor", "lockWatch", ...((lag?.bytes ?? 0) > FAR ? [] : ["slot", "feed", "staging", "readers"])];
    const polling = ["worker", "verify", "probe", ...(isPolled(this.migration.target) ? ["main", "follower"] : [])];
    const [tasks, ...atWork] = await Promise.all([
      copy && target.value<number>(`select count(*) from ${HOME}.tasks where done`),
      ...[source, target].map((side) => side.value<boolean>(IS_AT_WORK, [beside, polling])),
    ]);
    const before = this.counts;
    this.counts = [tasks, copy?.rows, copy?.bytes.done, compare?.done].join();
    if (paused || atWork.includes(true) || this.counts !== before) await target.run(BEAT);
  }
}

/** Those of the `working` processes that have got no further for `limit` milliseconds. */
export async function findStalled(holder: Connection, working: Working[], limit: number): Promise<Finding[]> {
  const stalled = await holder.rows<{ name: string; still: number }>(
    `with ${OURS}
     select main.application_name as name, still
     from ours main join ours monitor using (token),
          lateral (select extract(epoch from now())::int8 * 1000 - substring(monitor.application_name from '^rcdml monitor (\\d+) ')::int8 as still) beat
     where main.purpose in ('main', 'follower') and still >= $1`,
    [Math.ceil(limit)],
  );
  return stalled.flatMap(({ name, still }) => {
    const process = processOf(name);
    if (!working.some(({ pid, host }) => pid === process.pid && host === process.host)) return [];
    return warning(
      "stalled",
      `rcdml (${describeProcess(process)}) has made no progress for ${formatDuration(still)}.`,
      "See whether it is stopped, or waits for an answer, a lock or another host's worker. Otherwise end it, and run the same command again. What is finished is kept.",
    );
  });
}
