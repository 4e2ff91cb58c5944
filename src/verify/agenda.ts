import type { Connection } from "../postgres/connect/connection.js";
import {
  claimReading,
  type QueuedReading,
  queueReadings,
  type Reading,
  type ReadingResult,
  readResults,
  withdrawReadings,
} from "../state/readings.js";

/** A smaller group is done sooner than it is handed to another host. */
const WORTH_SHARING = 128 << 10;

export type Results = Map<Reading, ReadingResult>;

/** Readings that are of use only together. */
export interface Group {
  readings: Reading[];
}

export function bytesOf(readings: Reading[]): number {
  return readings.reduce((sum, { bytes }) => sum + bytes, 0);
}

/** Where each group of one comparison stands. Shared readings are in the target's queue, in the groups' order. */
export class Agenda<Each extends Group> {
  readonly results: Results = new Map();
  /** Groups that are not worth sharing and not begun, and groups that are read and not yet handed on. */
  readonly own: Each[];
  readonly ready: Each[] = [];
  readonly shared: Each[];
  bytesRead = 0;
  /** The shared readings that have no result yet, by their ids, in order. */
  private readonly queued = new Map<number, { reading: Reading; group: Each }>();
  private lastBegun = 0;
  private closed = false;

  constructor(
    groups: Each[],
    readonly owner: number,
  ) {
    this.shared = groups.filter(({ readings }) => bytesOf(readings) >= WORTH_SHARING);
    this.own = groups.filter(({ readings }) => bytesOf(readings) < WORTH_SHARING);
  }

  get hasQueued(): boolean {
    return this.queued.size > 0;
  }

  async queue(target: Connection, standby: string | null): Promise<void> {
    const all = this.shared.flatMap((group) => group.readings.map((reading) => ({ reading, group })));
    if (all.length === 0) return;
    const ids = await queueReadings(
      target,
      this.owner,
      all.map(({ reading }) => ({ ...reading, standby })),
    );
    all.forEach((each, index) => this.queued.set(ids[index] ?? 0, each));
  }

  async claim(target: Connection): Promise<QueuedReading | undefined> {
    const reading = this.hasQueued ? await claimReading(target, { owner: this.owner }) : undefined;
    this.lastBegun = Math.max(this.lastBegun, reading?.id ?? 0);
    return reading;
  }

  async collect(target: Connection): Promise<void> {
    const [first] = this.queued.keys();
    for (const { id, result } of first === undefined ? [] : await readResults(target, this.owner, first)) {
      const found = this.queued.get(id);
      if (!found) continue;
      this.queued.delete(id);
      this.results.set(found.reading, result);
      this.bytesRead += found.reading.bytes;
      this.lastBegun = Math.max(this.lastBegun, id);
      if (found.group.readings.every((reading) => this.results.has(reading))) this.ready.push(found.group);
    }
  }

  /** Gives up the groups that are not begun, unless none is. */
  async close(target: Connection): Promise<void> {
    if (this.closed || (this.lastBegun === 0 && this.results.size === 0)) return;
    this.closed = true;
    this.own.splice(0);
    let last = this.lastBegun;
    const begun = new Set([...this.queued].flatMap(([id, { group }]) => (id <= last ? group : [])));
    for (const [id, { group }] of this.queued) {
      if (begun.has(group) || group.readings.some((reading) => this.results.has(reading))) last = id;
      else this.queued.delete(id);
    }
    await withdrawReadings(target, this.owner, last);
  }
}
