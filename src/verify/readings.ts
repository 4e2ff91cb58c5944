import type { Throttle } from "../copy/queue/throttle.js";
import { TableRewritten } from "../errors.js";
import type { Count } from "../events.js";
import { ServerError, type Side } from "../postgres/connect/sqlstate.js";
import { type Member, type Servers, type Sides, standbyOf, withWorkers } from "../postgres/connect/workers.js";
import { literal } from "../postgres/sql/identifiers.js";
import { inRange, isWhole, WHOLE_TABLE } from "../postgres/sql/pages.js";
import { glanceInSnapshot, inSnapshot, type Snapshot, SnapshotExpired } from "../postgres/wal/snapshot.js";
import {
  finishReading,
  type QueuedReading,
  type Reading,
  type ReadingResult,
  withdrawReadings,
} from "../state/readings.js";
import { Agenda, bytesOf, type Group, type Results } from "./agenda.js";

/** So many small groups share a round trip. */
const AT_ONCE = 25;
/** In bytes. Up to this size, a reading is sooner made twice now and then than always in three round trips. */
const QUICK = 8 << 20;

export interface ReadingOptions {
  snapshots: Record<Side, Snapshot>;
  throttle: Throttle;
  /** In bytes. */
  onProgress: (count: Count) => void;
}

/** A query that counts and sums. Part of a table must be read by its pages, and each worker is one process. */
export function tally(sum: string, from: string, { whole }: { whole: boolean }): string {
  return `
    set local max_parallel_workers_per_gather = 0; set local enable_seqscan = ${literal(String(whole))};
    select count(*) as rows, coalesce(sum(${sum}), 0)::text as sum from ${from}`;
}

/** A worker of the comparison. */
export interface Reader extends Member {
  throttle: Throttle;
  /** Is told how many bytes of the reading in hand are done. */
  onStep?: (bytes: number) => void;
}

type Tally = Exclude<ReadingResult, { rewritten: true }>;

async function read(sides: Sides, reader: Reader, reading: Reading): Promise<ReadingResult> {
  const { side, snapshot, table, sql, bytes, steps = [WHOLE_TABLE] } = reading;
  reader.begins(`compare ${table.label}`);
  const total = { rows: 0, sum: 0n };
  try {
    // No lock is held while the throttle are on.
    for (const [done, step] of steps.entries()) {
      reader.onStep?.((bytes * done) / steps.length);
      await reader.throttle.pace(bytes / steps.length, side);
      const part = isWhole(step) ? sql : `${sql} and ${inRange(step)}`;
      const { rows, sum } = await inSnapshot(sides[side], snapshot, table, () => sides[side].row<Tally>(part));
      total.rows += rows;
      total.sum += BigInt(sum);
    }
    return { rows: total.rows, sum: String(total.sum) };
  } catch (error) {
    if (error instanceof TableRewritten) return { rewritten: true };
    throw error instanceof ServerError ? error.within(`Cannot compare ${table.label}`) : error;
  }
}

async function readSmall(
  sides: Sides,
  reader: Reader,
  readings: Reading[],
  results: Map<Reading, ReadingResult>,
): Promise<void> {
  reader.begins(`compare ${readings[0]?.table.label}`);
  for (const { side, bytes } of readings) await reader.throttle.pace(bytes, side);
  const glances = await Promise.all(
    readings.map(({ side, snapshot, table, sql }) => glanceInSnapshot(sides[side], snapshot, table, { sql })),
  );
  for (const [index, reading] of readings.entries()) {
    const glance = glances[index]?.findLast(({ fields }) => fields.length > 0)?.rows[0] as Tally | undefined;
    results.set(reading, glance ?? (await read(sides, reader, reading)));
  }
}

/** Does a reading that it has claimed. */
export async function doReading(sides: Sides, reader: Reader, reading: QueuedReading): Promise<void> {
  const results: Results = new Map();
  if (reading.bytes <= QUICK && !reading.steps) await readSmall(sides, reader, [reading], results);
  await finishReading(sides.target, reading.id, results.get(reading) ?? (await read(sides, reader, reading)));
}

/**
 * Does the groups' readings, with the help of any host's workers, and hands each group to `onRead` when it is whole. That
 * must be fit to run again. Once the snapshots have expired, no further group is begun.
 */
export async function takeReadings<Each extends Group>(
  servers: Servers,
  { target }: Sides,
  groups: Each[],
  { snapshots, throttle, onProgress }: ReadingOptions,
  onRead?: (sides: Sides, groups: Each[], results: Results) => Promise<void>,
): Promise<Results> {
  const agenda = new Agenda(groups, snapshots.target.holder.pid);
  const { own, ready, results } = agenda;
  await agenda.queue(target, standbyOf(servers));
  const total = bytesOf(groups.flatMap(({ readings }) => readings));
  const inHand = new Map<Member, number>();
  const report = (): void =>
    onProgress({ done: [...inHand.values()].reduce((sum, bytes) => sum + bytes, agenda.bytesRead), total });
  /** What is taken from a list goes back for the member's next try, if it has given way. */
  const withSome = async (list: Each[], work: (some: Each[]) => Promise<void> | undefined): Promise<void> => {
    const some = list.splice(-AT_ONCE);
    await work(some)?.catch((error: unknown) => {
      list.push(...some);
      throw error;
    });
  };
  report();
  await withWorkers(servers, { purpose: "verify", jobs: () => throttle.jobs }, async (sides, member) => {
    const onStep = (bytes: number): void => void (inHand.set(member, bytes), report());
    const reader = { ...member, throttle, onStep };
    const readOwn = async (some: Each[]): Promise<void> => {
      const readings = some.flatMap((group) => group.readings);
      await readSmall(sides, reader, readings, results);
      agenda.bytesRead += bytesOf(readings);
      ready.push(...some);
    };
    while (ready.length > 0 || agenda.hasQueued || own.length > 0) {
      if (ready.length > 0) {
        await withSome(ready, (some) => onRead?.(sides, some, results));
        continue;
      }
      if (member.dismissed()) return;
      if (throttle.expired) await agenda.close(sides.target);
      const reading = await agenda.claim(sides.target);
      if (reading) await doReading(sides, reader, reading);
      else if (own.length > 0) await withSome(own, readOwn);
      else if (await throttle.pausedTooLong()) throw new SnapshotExpired();
      else await servers.target.sleep(10);
      await agenda.collect(sides.target);
      onStep(0);
    }
  });
  if (agenda.shared.length > 0) await withdrawReadings(target, agenda.owner);
  return results;
}

export interface Total {
  rows: number;
  sum: bigint;
}

/** Throws `TableRewritten` if one of them could not be made. */
export function addUp(readings: Reading[], results: Map<Reading, ReadingResult>): Total {
  const total = { rows: 0, sum: 0n };
  for (const reading of readings) {
    const result = results.get(reading);
    if (!result || "rewritten" in result) throw new TableRewritten(reading.table.label);
    total.rows += result.rows;
    total.sum += BigInt(result.sum);
  }
  return total;
}
