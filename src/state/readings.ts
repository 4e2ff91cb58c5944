import type { Connection } from "../postgres/connect/connection.js";
import type { Side } from "../postgres/connect/sqlstate.js";
import { READING_LOCKS } from "../postgres/locks/advisory.js";
import { HOME } from "../postgres/sql/home.js";
import type { QualifiedName } from "../postgres/sql/identifiers.js";
import { literal } from "../postgres/sql/identifiers.js";
import type { PageRange } from "../postgres/sql/pages.js";

/** One of `verify`'s tasks: a query for `rows` and `sum`, over part of a table in a snapshot. */
export interface Reading {
  side: Side;
  snapshot: string;
  /** If its comparison reads from a standby: when that was started. */
  standby?: string | null;
  table: QualifiedName & { label: string };
  sql: string;
  bytes: number;
  /** Under a throttle, it is read in these parts. Its SQL then ends in a condition on the table's pages. */
  steps?: PageRange[] | undefined;
}

export type ReadingResult = { rows: number; sum: string } | { rewritten: true };

export interface QueuedReading extends Reading {
  id: number;
}

const ALIVE = "owner in (select pid from pg_stat_activity where application_name like 'rcdml snapshot %')";

/** The readings of one `verify`; or for a worker, of any that is running and reads from the same server as it does. */
export type Whose = { owner: number } | { standby: string | null };

function unread(whose: Whose): string {
  if ("owner" in whose) return `result is null and owner = ${whose.owner}`;
  return `result is null and ${ALIVE} and coalesce(reading ->> 'standby', '') = ${literal(whose.standby ?? "")}`;
}

/** Returns their ids, in order. What a killed `verify` left goes. */
export async function queueReadings(target: Connection, owner: number, readings: Reading[]): Promise<number[]> {
  await target.run(`delete from ${HOME}.readings where not ${ALIVE}`);
  return target.values<number>(
    `with queued as (
       insert into ${HOME}.readings (owner, reading, bytes)
       select $1, value, (value ->> 'bytes')::float8 from jsonb_array_elements($2) with ordinality order by ordinality
       returning id
     )
     select id from queued order by id`,
    [owner, JSON.stringify(readings)],
  );
}

/**
 * The claim is a lock of the session's, because the reading needs a transaction of its own on this connection. It can
 * be won just after another has finished the reading, which is then only done twice.
 */
export async function claimReading(target: Connection, whose: Whose): Promise<QueuedReading | undefined> {
  const [claimed] = await target.values<QueuedReading>(`
    select reading || jsonb_build_object('id', id)
    from (
      select * from ${HOME}.readings where ${unread(whose)}
      order by id offset 0
    ) waiting
    where pg_try_advisory_lock(${READING_LOCKS}, id)
    limit 1`);
  return claimed;
}

export async function finishReading(target: Connection, id: number, result: ReadingResult): Promise<void> {
  await target.run(`
    begin; set local synchronous_commit = off;
    update ${HOME}.readings set result = ${literal(JSON.stringify(result))} where id = ${id};
    commit;
    select pg_advisory_unlock(${READING_LOCKS}, ${id})`);
}

/** One that a worker could take, if there is any. */
export async function peekReading(target: Connection): Promise<Reading | undefined> {
  return (
    await target.values<Reading>(`select reading from ${HOME}.readings where result is null and ${ALIVE} limit 1`)
  )[0];
}

/** The results from this id on. They stay until the queue is cleared, so that none is lost with a connection. */
export function readResults(
  target: Connection,
  owner: number,
  from: number,
): Promise<{ id: number; result: ReadingResult }[]> {
  return target.rows(
    `select id, result from ${HOME}.readings where owner = ${owner} and id >= ${from} and result is not null`,
  );
}

/** Takes back the readings after this id. */
export async function withdrawReadings(target: Connection, owner: number, after = 0): Promise<void> {
  await target.run(`delete from ${HOME}.readings where owner = ${owner} and id > ${after}`);
}
