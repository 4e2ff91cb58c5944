import type { Code } from "../codes.js";
import type { Emit, Event, Part, Progress } from "../events.js";
import { counted, formatDuration, formatSize } from "../plan/quantities.js";
import { rcdml, say, SOURCE, type Text } from "../words.js";
import type { PartLine } from "./history.js";
import { shareDone } from "./progress.js";

/** A part is well behind once it has taken this many times as long as in the rehearsal, and this many milliseconds more. */
const [FACTOR, SLACK] = [1.5, 2000];
/** Lag that has only grown for this long, and by this much, is not a passing burst. */
const [GROWING_MS, GROWING_BYTES] = [30_000, 64 << 20];
/** A quicker pass says more about noise than about the backlog. In milliseconds. */
const TELLING_PASS = 1000;

/** Says that a part is falling behind, while there is still time to act. */
export class EarlyWarning {
  private running: { part: Part; began: number; told: boolean } | undefined;
  private lastPass: { changes: number; milliseconds: number } | undefined;
  private lagLow: { at: number; bytes: number; last: number } | undefined;
  private readonly toldAt = new Map<string, number>();

  constructor(
    /** The part as it went in the last rehearsal. */
    private readonly rehearsed: (part: Part) => PartLine | undefined,
    private readonly emit: Emit,
    private readonly now = (): number => performance.now(),
  ) {}

  hear(event: Event): void {
    if (event.type === "began" && this.running?.part !== event.part)
      this.running = { part: event.part, began: this.now(), told: false };
    if (event.type === "ended") this.running = this.lastPass = undefined;
    if (event.type === "merged") this.watchPasses(event);
    if (event.type !== "progress") return;
    this.watchPace(event);
    this.watchLag(event);
  }

  private watchPace(progress: Progress): void {
    const { running } = this;
    if (!running || running.told || progress.paused) return;
    const elapsed = this.now() - running.began;
    const before = elapsed > SLACK ? this.rehearsed(running.part) : undefined;
    if (!before) return;
    const share = shareDone(progress);
    // By this time the rehearsal was further on than we are.
    const passedAt = before.samples.find(([, done]) => done > share)?.[0] ?? before.ms;
    if (elapsed <= FACTOR * passedAt + SLACK) return;
    running.told = true;
    const outlook =
      share > 0 && passedAt < before.ms
        ? `At this rate it will take about ${formatDuration((before.ms * elapsed) / passedAt)}, where the rehearsal took ${formatDuration(before.ms)}.`
        : `The rehearsal took ${formatDuration(before.ms)} for all of it.`;
    this.emit({
      type: "warning",
      code: "behind-rehearsal",
      message: say`${running.part} is well behind the last rehearsal, after ${formatDuration(elapsed)}. ${outlook} See what it waits for with: ${rcdml("status")}`,
    });
  }

  /** Each catch-up pass merges what came in during the one before. */
  private watchPasses(pass: { changes: number; milliseconds: number }): void {
    const before = this.lastPass;
    this.lastPass = pass;
    if (!before || before.milliseconds < TELLING_PASS || pass.changes <= before.changes) return;
    this.tell(
      "backlog-grows",
      `The backlog grows faster than it is merged: ${counted(pass.changes, "change")} came in while ${before.changes.toLocaleString("en-US")} were merged. ` +
        `The pause would be long. Wait for a quieter hour, or slow the writers.`,
    );
  }

  private watchLag({ lag }: Progress): void {
    if (!lag) return;
    if (!this.lagLow || lag.bytes < this.lagLow.last) this.lagLow = { at: this.now(), bytes: lag.bytes, last: 0 };
    const low = this.lagLow;
    low.last = lag.bytes;
    if (this.now() - low.at < GROWING_MS || lag.bytes - low.bytes < GROWING_BYTES) return;
    this.lagLow = undefined;
    this.tell(
      "lag-grows",
      say`The ${SOURCE} writes faster than its changes are staged: the lag has grown to ${formatSize(lag.bytes)} of WAL, which its disk must hold.`,
    );
  }

  private tell(code: Code, message: Text): void {
    if (this.now() - (this.toldAt.get(code) ?? -Infinity) < 600_000) return;
    this.toldAt.set(code, this.now());
    this.emit({ type: "warning", code, message });
  }
}
