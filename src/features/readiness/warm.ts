import type { Using } from "../../migration/migration.js";
import { formatSize } from "../../plan/quantities.js";
import { ServerError } from "../../postgres/connect/sqlstate.js";
import { inBatchesOf } from "../../postgres/locks/lock-table.js";
import { OUR_SCHEMAS } from "../../postgres/sql/home.js";
import { measureTables } from "../../postgres/sql/pages.js";
import { oidsOf } from "../../state/tables.js";
import { textIn } from "../../postgres/sql/renames.js";

/** The share of `shared_buffers` that is filled, the most relations that are looked at, and the longest that it takes in milliseconds. */
const [SHARE, MOST, PATIENCE] = [0.75, 500, 300_000];
/** So many small ones share a round trip. */
const AT_ONCE = 25;
const PAGE = 8192;

/** By how often each page has been read. An index counts for more, since a table's count includes our own scans. */
const MOST_USED = `
  with used (oid, blocks, is_index) as (
    select relid, heap_blks_read + heap_blks_hit, false from pg_statio_user_tables
    union all
    select indexrelid, idx_blks_read + idx_blks_hit, true from pg_statio_user_indexes join pg_stat_user_indexes using (indexrelid) where idx_scan > 0
  )
  select c.oid::regclass::text from used join pg_class c using (oid) where blocks > 0
  order by blocks::float8 / greatest(relpages, 1) * case when is_index then 4 else 1 end desc limit ${MOST}`;

/**
 * Asks for all from the least key on, as a bitmap, which is made of the whole index before the first row is fetched.
 * IS NOT NULL would not do: from 17 on, the planner drops it where the column can have no null.
 */
const INDEX_READING = `
  declare least_one record;
  begin
    set local enable_indexscan = on;
    select %2$s as key into least_one from only %1$s where %2$s is not null and (%3$s) order by %2$s using %4$s limit 1;
    set local enable_indexscan = off;
    perform from only %1$s where %2$s %5$s least_one.key and (%3$s) limit 1;
  end`;

/** SQL for one of a B-tree's operators on its first column, by its number. */
function operator(strategy: number): string {
  return `(
    select format('operator(%s.%s)', oprnamespace::regnamespace, oprname)
    from pg_opclass k join pg_amop on (amopfamily, amoplefttype, amoprighttype) = (opcfamily, opcintype, opcintype)
    join pg_operator o on o.oid = amopopr where k.oid = indclass[0] and amopstrategy = ${strategy})`;
}

/**
 * SQL that brings each into the cache, and needs no extension. A scan by pages, unlike a plain one, does not confine a
 * large table to a few buffers.
 */
const READING = `
  select c.oid, case
    when relkind = 'r' then format('select count(*) from only %s where ctid >= %L', c.oid::regclass, '(0,0)')
    else format('do %L', format($2, indrelid::regclass,
      format('((%s)%s)', pg_get_indexdef(c.oid, 1, false), ' collate ' || nullif(indcollation[0], 0)::regcollation),
      coalesce(pg_get_expr(indpred, indrelid), 'true'), ${operator(1)}, ${operator(4)})) end as sql
  from unnest($1::text[]) with ordinality given (name, place)
  join pg_class c on c.oid::regclass::text = name
  left join pg_index on indexrelid = c.oid
  where relnamespace::regnamespace::text !~ '${OUR_SCHEMAS}'
    and (relkind = 'r' or relkind = 'i' and relam = (select oid from pg_am where amname = 'btree'))
  order by place`;

const SETTINGS = `
  set enable_seqscan = off; set enable_indexscan = off; set enable_indexonlyscan = off; set max_parallel_workers_per_gather = 0;
  set lock_timeout = '100ms'`;

/** Reads into the target's cache what the source reads most, as far as it fits. One that cannot be read is passed over. */
export async function warmTarget(migration: Using<"source" | "servers" | "record" | "emit" | "step">): Promise<void> {
  const { source, servers, record, emit } = migration;
  if (record.back) return;
  migration.step("downtime.warm");
  const names = await source.values<string>(MOST_USED);
  if (names.length === 0) return;
  await servers.target.withConnection("warm", async (target) => {
    const [relations, cache] = await Promise.all([
      target.rows<{ oid: number; sql: string }>(READING, [names.map((name) => textIn(target, name)), INDEX_READING]),
      target.value<number>(`${SETTINGS}; select pg_size_bytes(current_setting('shared_buffers'))`),
    ]);
    const sizes = await measureTables(target, oidsOf(relations));
    let room = SHARE * cache;
    const chosen = relations.flatMap(({ oid, sql }) => {
      const bytes = (sizes.get(oid)?.pages ?? 0) * PAGE;
      if (bytes === 0 || bytes > room) return [];
      room -= bytes;
      return { sql, bytes };
    });
    const giveUpAt = Date.now() + PATIENCE;
    let warmed = 0;
    const read = async ({ sql, bytes }: { sql: string; bytes: number }): Promise<void> => {
      try {
        await target.run(`set local statement_timeout = ${Math.max(1, giveUpAt - Date.now())}; ${sql}`);
        warmed += bytes;
      } catch (error) {
        if (!(error instanceof ServerError)) throw error;
      }
    };
    for (const batch of inBatchesOf(AT_ONCE, chosen)) if (Date.now() < giveUpAt) await Promise.all(batch.map(read));
    if (warmed < 1 << 20) return;
    const message = `Read ${formatSize(warmed)} of the most used tables and indexes into the target's cache.`;
    emit({ type: "note", code: "warmed", message });
  });
}
