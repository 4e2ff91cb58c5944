import type { Count } from "../events.js";
import type { Connection } from "../postgres/connect/connection.js";
import type { Sides } from "../postgres/connect/workers.js";
import { OUR_SESSIONS } from "../postgres/locks/advisory.js";
import { HOME } from "../postgres/sql/home.js";
import { literal } from "../postgres/sql/identifiers.js";
import { readable } from "./onlookers.js";
import { RAW_COPY_PREFIX } from "./tables.js";
import { STAGE } from "./tasks.js";

const KINDS = {
  [STAGE.schema]: "definitions",
  [STAGE.rows]: "chunks",
  [STAGE.count]: "counts",
  [STAGE.transform]: "transforms",
  [STAGE.dedupe]: "de-duplications",
  [STAGE.index]: "indexes",
  [STAGE.analyze]: "statistics",
  [STAGE.finish]: "constraints",
};

export interface TaskKind {
  kind: (typeof KINDS)[keyof typeof KINDS];
  done: number;
  pending: number;
  meanMs: number | null;
  /** What the pending ones would take one worker, at the finished ones' time for each byte. Null while those are too small to tell. */
  pendingMs: number | null;
}

export async function readTaskKinds(target: Connection): Promise<TaskKind[]> {
  const stages = await target.rows<Omit<TaskKind, "kind"> & { stage: keyof typeof KINDS }>(`
    select stage, done, pending, round((spent / timed)::numeric, 1)::float8 as "meanMs",
           case when 20 * timed_size >= pending_size then (spent * pending_size / timed_size)::int8 end as "pendingMs"
    from (
      select stage, count(*) filter (where done) as done, count(*) filter (where not done) as pending,
             sum(milliseconds) as spent, count(milliseconds) as timed,
             sum(size) filter (where milliseconds is not null) as timed_size, coalesce(sum(size) filter (where not done), 0) as pending_size
      -- Even on an empty table, a task takes about as long as reading this much.
      from ${readable(target, `${HOME}.tasks`)}, lateral (select weight + 500000 as size) sized
      group by stage
    ) stages
    order by stage`);
  return stages.map(({ stage, ...counts }) => ({ kind: KINDS[stage], ...counts }));
}

/** Every chunk of a table has the whole table's size for its weight. */
const chunksOf = (target: Connection): string => `
  select table_oid, bool_and(done) as finished, max(weight) as total,
         max(weight) * coalesce(1 - sum((work ->> 'share')::numeric) filter (where not done), avg(done::int)) as done
  from ${readable(target, `${HOME}.tasks`)} where stage = ${STAGE.rows} group by table_oid`;

export function readCopied(target: Connection): Promise<{ rows: number; bytes: number }> {
  return target.row(`
    select coalesce(sum(bulk), 0)::int8 as rows, coalesce(sum(done), 0)::int8 as bytes
    from (${chunksOf(target)}) chunks left join ${HOME}.tables on oid = table_oid`);
}

export interface CopyReading {
  workers: number;
  rows: number;
  bytes: Count;
  tables: Count;
  active: (Count & { name: string })[];
}

/** From version 14 on, the server also tells how much of each chunk in hand has arrived. */
export function readCopyProgress(target: Connection, serverVersion: number): Promise<CopyReading> {
  const inHand =
    serverVersion >= 14_00_00
      ? `select relid::regclass::text, sum(bytes_processed), sum(tuples_processed)
         from pg_stat_progress_copy where datname = current_database() group by relid`
      : "select '', 0, 0";
  return target.row<CopyReading>(`
    with in_hand (place, bytes, rows) as (${inHand}),
    copies as (
      select name, finished, total, bulk + coalesce(in_hand.rows, 0) as rows,
             least(done + coalesce(bytes, 0), case when finished then total else 0.99 * total end)::int8 as done
      from (${chunksOf(target)}) chunks join ${HOME}.tables on oid = table_oid left join in_hand on place in (name, ${literal(RAW_COPY_PREFIX)} || oid)
    )
    select (select count(*) from ${OUR_SESSIONS} where application_name like 'rcdml worker %') as workers,
           coalesce(sum(rows), 0)::int8 as rows,
           json_build_object('done', coalesce(sum(done), 0), 'total', coalesce(sum(total), 0)) as bytes,
           json_build_object('done', count(*) filter (where finished), 'total', count(*)) as tables,
           array(select json_build_object('name', name, 'done', done, 'total', total)
                 from copies where done > 0 and not finished order by total desc, name limit 4) as active
    from copies`);
}

/** The target has all that the source committed up to this long ago, and this much WAL ago. */
export interface Lag {
  /** Null before the first merge. */
  seconds: number | null;
  bytes: number;
}

export async function readLag({ source, target }: Sides): Promise<Lag> {
  const { position, at } = await target.row<{ position: string; at: string | null }>(
    `select greatest(merged_lsn, schema_lsn)::text as position, merged_at::text as at from ${readable(target, `${HOME}.migration`)}`,
  );
  return source.row<Lag>(
    `select round(extract(epoch from clock_timestamp() - $2::timestamptz)::numeric, 1)::float8 as seconds,
            greatest(pg_current_wal_lsn() - $1::pg_lsn, 0)::int8 as bytes`,
    [position, at],
  );
}
