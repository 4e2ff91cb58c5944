import { TableRewritten } from "../errors.js";
import type { Plan } from "../plan/plan.js";
import { chunkSize } from "../plan/sizing.js";
import { type Connected, givingWay, type Servers } from "../postgres/connect/workers.js";
import { columnList } from "../postgres/sql/columns.js";
import { identifier, literal, qualified } from "../postgres/sql/identifiers.js";
import { printed } from "../postgres/sql/layout.js";
import { measureTables, type Size } from "../postgres/sql/pages.js";
import { inSnapshot, type Snapshot } from "../postgres/wal/snapshot.js";
import type { Span } from "../state/ranges.js";
import type { Table, TablePair } from "../state/tables.js";
import { findKeyOrders } from "./key-order.js";

const WHOLE: Span = { columns: [], share: 1 };

/** In bytes. A smaller range is not worth its round trips, and a larger one costs too much to narrow down or to do again. */
const [SMALLEST, LARGEST] = [4 << 20, 128 << 20];
/** From this size on, the work that each range costs by itself no longer shows. */
const COARSE = 48 << 20;
/** So many pages are looked at for each bound. */
const SAMPLED = 16;

export interface Spanning {
  plan: Plan;
  snapshot: Snapshot;
  /** A table that is not clustered is read by its pages, which is quicker, up to this size. */
  wholeUpTo: number;
  /** Rows are expected to differ, and small ranges find them sooner. */
  fine: boolean;
}

/** The most that is read at a time: by its pages, of a table that is compared whole. */
export function largestReading(plan: Plan): number {
  return Math.min(chunkSize(plan), LARGEST);
}

function rangeSize(
  bytes: number,
  total: number,
  servers: Servers,
  { plan, fine }: Pick<Spanning, "plan" | "fine">,
): number {
  const { rate, latency } = plan.throttle;
  const roundTrip = Math.max(servers.source.roundTrip, servers.target.roundTrip);
  const worthwhile = Math.max(
    SMALLEST * Math.max(1, roundTrip / 2),
    bytes / 128,
    total / 4096,
    fine ? 0 : Math.min(COARSE, bytes / (2 * plan.jobs)),
  );
  // A throttle acts between two ranges.
  const gentle = Math.min((rate ?? Infinity) / 4, latency === undefined ? Infinity : 2 * SMALLEST);
  return Math.max(Math.min(largestReading(plan), worthwhile, gentle), bytes / 20_000);
}

/** Cuts each table into ranges of its key, or leaves it whole. One that was rewritten under the snapshot is left out. */
export async function cutIntoSpans(
  sides: Connected,
  pairs: TablePair[],
  { plan, snapshot, wholeUpTo, fine }: Spanning,
): Promise<Map<TablePair, Span[]>> {
  const sizes = await measureTables(
    sides.source,
    pairs.map(({ table }) => table.oid),
  );
  const sizeOf = ({ table }: TablePair): Size => sizes.get(table.oid) ?? { bytes: 0, pages: 0 };
  const total = pairs.reduce((sum, pair) => sum + sizeOf(pair).bytes, 0);
  const countOf = (pair: TablePair): number =>
    Math.round(sizeOf(pair).bytes / rangeSize(sizeOf(pair).bytes, total, sides.servers, { plan, fine }));
  const large = pairs.filter((pair) => pair.table.key.length > 0 && countOf(pair) > 1);
  const orders = await findKeyOrders(sides, large);
  const cut = large.flatMap((pair) => {
    const order = orders.get(pair.table.oid);
    return order && (order.clustered || sizeOf(pair).bytes > wholeUpTo) ? { pair, columns: order.columns } : [];
  });

  const spans = new Map(pairs.map((pair) => [pair, [WHOLE]]));
  if (cut.length === 0) return spans;
  await givingWay(sides.servers, { purpose: "verify", name: "cut tables into ranges" }, async ({ source }) => {
    for (let next; (next = cut.at(-1)); cut.pop()) {
      const { pair, columns } = next;
      const sample = samplingBounds(pair.table, columns, countOf(pair), sizeOf(pair));
      try {
        const [, ...bounds] = await inSnapshot(source, snapshot.name, pair.table, () =>
          source.values<string[]>(sample),
        );
        const share = 1 / (bounds.length + 1);
        if (bounds.length > 0)
          spans.set(
            pair,
            [...bounds, undefined].map((to, index) => ({ columns, share, to, from: bounds[index - 1] })),
          );
      } catch (error) {
        if (!(error instanceof TableRewritten)) throw error;
        spans.delete(pair);
      }
    }
  });
  return spans;
}

/** The first key of each of `count` equal parts of a sample. */
function samplingBounds(table: Table, columns: string[], count: number, { pages }: Size): string {
  const key = columns.map((name) => `t.${identifier(name)}`);
  const percent = Math.min(100, (100 * SAMPLED * count) / Math.max(1, pages));
  return `
    select distinct on (part) texts
    from (
      select array[${key.map(printed).join(", ")}] as texts, ntile(${count}) over key as part, row_number() over key as place
      from only ${qualified(table)} t tablesample system (${percent})
      where (t.ctid::text::point)[1]::int % 8 = 1
      window key as (order by ${key.join(", ")})
    ) sample
    order by part, place`;
}

/** A condition on the row `t`, on either side. */
export function inSpan({ table }: TablePair, { columns, from, to }: Span): string {
  const key = columns.flatMap((name) => table.columns.filter((column) => column.name === name));
  const row = `(${columnList(key, "t.")})`;
  const bound = (texts: string[]): string =>
    `(${key.map(({ base }, index) => `${literal(texts[index] ?? "")}::${base}`).join(", ")})`;
  return [from && `${row} >= ${bound(from)}`, to && `${row} < ${bound(to)}`].filter(Boolean).join(" and ") || "true";
}

/** Settings under which a query finds a span's rows by the index, and then reads their pages in order. */
export function readingSpan({ columns }: Span): string {
  return columns.length === 0
    ? "set local enable_seqscan = on;"
    : "set local enable_seqscan = off; set local enable_indexscan = off; set local work_mem = '64MB'; set local max_parallel_workers_per_gather = 0;";
}
