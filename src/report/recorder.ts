import { randomUUID } from "node:crypto";
import { appendFile } from "node:fs/promises";
import { asError } from "../errors.js";
import type { Emit, Event, Part, Progress, Step } from "../events.js";
import type { RowCounts, TransformLine } from "../state/tables.js";
import { HISTORY_FORMAT, type PartLine, type ResultLine } from "./history.js";
import { shareDone } from "./progress.js";
import type { QueryComparison } from "./queries.js";
import { largestTables } from "./text.js";

/** However long a part runs, its line stays fit to commit. */
const MOST_SAMPLES = 100;

export interface Recording {
  file: string;
  kind: PartLine["kind"];
  name: string;
}

/** What is known of the part that is running. */
class OpenPart {
  readonly at = new Date().toISOString();
  readonly found: Pick<PartLine, "rows" | "bytes" | "steps" | "samples" | "waits"> = {
    rows: 0,
    bytes: 0,
    steps: {},
    samples: [],
    waits: { source: {}, target: {} },
  };
  private readonly began = performance.now();
  private step: { name: Step; since: number } | undefined;
  private sampledAt = 0;
  private spacing = 0;

  constructor(readonly part: Part) {}

  get elapsed(): number {
    return Math.round(performance.now() - this.began);
  }

  enter(name: Step | undefined): void {
    const { step, elapsed, found } = this;
    if (step) found.steps[step.name] = (found.steps[step.name] ?? 0) + elapsed - step.since;
    this.step = name && { name, since: elapsed };
  }

  sample(progress: Progress): void {
    const { elapsed, found } = this;
    for (const side of ["source", "target"] as const) {
      for (const [wait, backends] of Object.entries(progress.waits[side])) {
        const sum = (found.waits[side][wait] ?? 0) + (backends * (elapsed - this.sampledAt)) / 1000;
        found.waits[side][wait] = Math.round(sum * 1000) / 1000;
      }
    }
    this.sampledAt = elapsed;
    if (elapsed - (found.samples.at(-1)?.[0] ?? -Infinity) < this.spacing) return;
    const rate = Math.round((progress.copy?.bytes ?? progress.compare)?.rate ?? 0);
    const share = Math.round(shareDone(progress) * 10_000) / 10_000;
    found.samples.push([elapsed, share, rate, progress.lag?.bytes ?? 0, progress.retainedBytes ?? 0]);
    if (found.samples.length < MOST_SAMPLES) return;
    found.samples = found.samples.filter((_, index) => index % 2 === 1);
    this.spacing = elapsed / found.samples.length;
  }
}

/** Adds a line to the history as each part ends. Nothing waits for the file, and a failure to write it stops nothing. */
export class Recorder {
  /** Those of this command. */
  readonly parts: PartLine[] = [];
  private open: OpenPart | undefined;
  private run: string | undefined;
  private writing = Promise.resolve();
  private back = false;
  private warned = false;

  constructor(
    private readonly recording: Recording,
    private readonly emit: Emit,
  ) {}

  hear(event: Event): void {
    if (event.type === "began" || event.type === "ended") this.run = event.migration ?? this.run;
    if (event.type === "began" && event.back) this.back = true;
    // After a lost connection a part begins again, and the outage counts as its time.
    if (event.type === "began" && this.open?.part !== event.part) {
      this.close(false);
      this.open = new OpenPart(event.part);
    }
    if (!this.open) return;
    if (event.type === "ended") this.close(true);
    else if (event.type === "step" && event.step === "rehearse.remove") this.close(false);
    else if (event.type === "step") this.open.enter(event.step);
    else if (event.type === "progress") this.open.sample(event);
    else if (event.type === "copied" || event.type === "compared")
      Object.assign(this.open.found, { rows: event.rows, bytes: event.bytes });
    // What `verify` merges on its way is not what it is about.
    else if (event.type === "merged" && this.open.part !== "verify") {
      this.open.found.rows += event.changes;
      this.open.found.bytes += event.bytes;
    }
  }

  /** A part that is still open has failed. */
  async end(
    result:
      | { tables: RowCounts[]; rules: TransformLine[]; pauseMs: number | null; queries?: QueryComparison | null }
      | undefined,
  ): Promise<void> {
    this.close(false);
    if (result && this.parts.some(({ part }) => part === "bulk-copy" || part === "go-live")) {
      const at = new Date().toISOString();
      this.write({
        ...this.heading(),
        at,
        pauseMs: result.pauseMs,
        tables: largestTables(result.tables),
        rules: result.rules,
        queries: result.queries ?? undefined,
      });
    }
    await this.writing;
  }

  private close(ok: boolean): void {
    const { open } = this;
    if (!open) return;
    this.open = undefined;
    open.enter(undefined);
    // It was refused before it did anything.
    if (!ok && Object.keys(open.found.steps).length === 0) return;
    // A migration that preflight refused never began.
    const begun = this.run !== undefined || this.recording.kind === "rehearsal";
    const line = { ...this.heading(), at: open.at, part: open.part, ok, ms: open.elapsed, ...open.found };
    this.parts.push(line);
    if (begun) this.write(line);
  }

  private heading(): Pick<PartLine, "format" | "run" | "kind" | "name"> {
    const { kind, name } = this.recording;
    return { format: HISTORY_FORMAT, run: this.run ?? randomUUID(), kind: this.back ? "rollback" : kind, name };
  }

  private write(line: PartLine | ResultLine): void {
    this.writing = this.writing
      .then(() => appendFile(this.recording.file, `${JSON.stringify(line)}\n`))
      .catch((error: unknown) => {
        if (this.warned) return;
        this.warned = true;
        this.emit({
          type: "warning",
          code: "history",
          message: `The history is not being recorded: ${asError(error).message}.`,
        });
      });
  }
}
