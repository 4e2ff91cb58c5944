import type { Emit } from "../../events.js";
import { formatDuration } from "../../plan/quantities.js";
import type { Connection } from "../../postgres/connect/connection.js";
import { say, SOURCE } from "../../words.js";

/** The copy always gets this share of the time, so that a limit which the source never meets cannot stop it for good. */
const LEAST_SHARE = 1 / 20;
/** Of looks in a row at the least share. */
const HOPELESS = 50;
/** In milliseconds: one answer may be this much later than the limit, and change nothing. */
const GRACE = 100;

/** Cuts the share of the time in which the copy may read while the source answers slowly, and gives it back by degrees. */
export class LatencyGovernor {
  private share = 1;
  private credit = 0;
  private recent = [0, 0];
  private atLeast = 0;
  private askedAt = Infinity;
  private toldAt = -Infinity;

  constructor(
    private readonly limit: number,
    private readonly emit: Emit,
    private readonly work: string,
  ) {}

  /** A source that is too busy to answer at all must not be read on the strength of its last answer. */
  get isOverdue(): boolean {
    return performance.now() - this.askedAt > this.limit + GRACE;
  }

  /** Times one round trip, and says whether to read until the next call. */
  async allows(source: Connection): Promise<boolean> {
    this.askedAt = performance.now();
    await source.run("select");
    this.recent = [...this.recent.slice(-2), performance.now() - this.askedAt];
    this.askedAt = Infinity;
    // The median of three, so that one slow answer changes nothing.
    const latency = this.recent.toSorted((a, b) => a - b)[1] ?? 0;
    const slow = latency > this.limit;
    this.share = slow ? Math.max(LEAST_SHARE, this.share / 2) : Math.min(1, this.share + LEAST_SHARE);
    if (slow) this.tell(latency);
    else this.atLeast = 0;

    this.credit += this.share;
    if (this.credit < 1) return false;
    this.credit -= 1;
    return true;
  }

  private tell(latency: number): void {
    const fact = say`The ${SOURCE} answers in ${formatDuration(latency)}, and throttle.latency is ${formatDuration(this.limit)}`;
    if (this.share === LEAST_SHARE && ++this.atLeast === HOPELESS) {
      const message = say`${fact}, although the ${this.work} reads for only a twentieth of the time. If that is the ${SOURCE}'s usual latency, raise the limit.`;
      this.emit({ type: "warning", code: "throttled", message });
    }
    if (performance.now() - this.toldAt < 60_000) return;
    this.toldAt = performance.now();
    this.emit({ type: "note", code: "throttled", message: say`${fact}. The ${this.work} is backing off.` });
  }
}
