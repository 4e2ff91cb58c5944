import { setTimeout as sleep } from "node:timers/promises";
import { formatSize } from "../plan/quantities.js";
import type { Connection } from "../postgres/connect/connection.js";
import { measureTables } from "../postgres/sql/pages.js";
import type { Lsn } from "../postgres/wal/lsn.js";
import { LOG_END } from "../postgres/wal/slots.js";
import { type Finding, those, warning } from "../report/finding.js";
import { oidsOf, type Relation } from "../state/tables.js";

/** The least time over which the source's log is watched, in milliseconds. */
const WATCHED = 500;

export interface DiskEstimate {
  /** What the tables, their indexes and the large objects take on the source. */
  targetBytes: number;
  /** What the target needs besides while it builds indexes, for sorting. */
  sortBytes: number;
  /** What the slot would hold after an hour in which nothing stages, at the rate of the moment. */
  walBytesPerHour: number;
  /** `max_slot_wal_keep_size`, or null if nothing limits that. */
  walLimitBytes: number | null;
}

interface LogReading {
  position: Lsn;
  seconds: number;
}

/** Begins to watch the source's log, and returns the function that gives the estimate. */
export async function beginDiskEstimate(
  source: Connection,
): Promise<(tables: Relation[], jobs: number) => Promise<DiskEstimate>> {
  const read = (): Promise<LogReading> =>
    source.row<LogReading>(`select ${LOG_END} as position, extract(epoch from clock_timestamp())::float8 as seconds`);
  const [first, began] = [await read(), Date.now()];
  return async (tables, jobs) => {
    const { indexes, others, limit } = await source.row<{ indexes: number[]; others: number[]; limit: number }>(
      `select array(select indexrelid from pg_index where indrelid = any ($1)) as indexes,
              array(select 'pg_largeobject'::regclass::oid union all select oid from pg_class where relkind = 'm') as others,
              (select setting::int from pg_settings where name = 'max_slot_wal_keep_size') as limit`,
      [oidsOf(tables)],
    );
    const sizes = await measureTables(source, [...oidsOf(tables), ...indexes, ...others]);
    const sum = (bytes: number[]): number => bytes.reduce((total, each) => total + each, 0);
    const largest = indexes.map((oid) => sizes.get(oid)?.bytes ?? 0).sort((a, b) => b - a);
    await sleep(Math.max(0, began + WATCHED - Date.now()));
    const last = await read();
    return {
      targetBytes: sum([...sizes.values()].map(({ bytes }) => bytes)),
      sortBytes: sum(largest.slice(0, jobs)),
      walBytesPerHour: Math.round((3600 * Number(last.position - first.position)) / (last.seconds - first.seconds)),
      walLimitBytes: limit < 0 ? null : limit * 2 ** 20,
    };
  };
}

export function describeDisk({ targetBytes, sortBytes, walBytesPerHour }: DiskEstimate): string {
  return (
    `The target needs about ${formatSize(targetBytes)} of disk, and ${formatSize(sortBytes)} more while it builds indexes, besides its own WAL.\n` +
    `At the present rate of writes, each hour in which rcdml is not running holds ${formatSize(walBytesPerHour)} of WAL on the source.`
  );
}

export function checkWalLimit({ walLimitBytes }: DiskEstimate): Finding[] {
  return those(
    walLimitBytes === null &&
      warning(
        "wal-unlimited",
        "Nothing limits the WAL that the slot holds while rcdml is not running, so it could fill the source's disk.",
        "On the source, set max_slot_wal_keep_size to what its disk can spare, and reload. If the slot ever exceeds that, it is lost, and rcdml repair makes a new one.",
      ),
  );
}
