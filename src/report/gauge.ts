import type { Count, Meter } from "../events.js";

/** Rates are taken over at least this many milliseconds, where there are that many. */
const WINDOW = 5000;

/** Turns successive counts into rates and times left. */
export class Gauge {
  /** Only the readings at which a count moved. */
  private readonly series = new Map<string, { at: number; done: number }[]>();

  read(name: string, { done, total }: Count): Meter {
    const at = performance.now();
    const points = this.series.get(name) ?? [];
    // A count that moves in leaps, such as a chunk at a time, is followed back to before its last leap.
    const start = points.findLastIndex((point) => point.at <= at - WINDOW && point.done !== done);
    const kept = points.slice(Math.max(0, start));
    this.series.set(name, kept.at(-1)?.done === done ? kept : [...kept, { at, done }]);

    const [first] = kept;
    const rate = first ? ((done - first.done) / (at - first.at)) * 1000 : null;
    const secondsLeft = rate !== null && rate > 0 ? (total - done) / rate : null;
    return { done, total, rate, secondsLeft: done >= total ? 0 : secondsLeft };
  }

  forget(isStale: (name: string) => boolean): void {
    for (const name of this.series.keys()) if (isStale(name)) this.series.delete(name);
  }
}
