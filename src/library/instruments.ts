import type { Emit } from "../events.js";
import type { Summary } from "../migration/summary.js";
import { shortName } from "../plan/names.js";
import { type Plan, switchesTraffic } from "../plan/plan.js";
import { formatDuration } from "../plan/quantities.js";
import { EarlyWarning } from "../report/early-warning.js";
import { isWholeRehearsal, readHistory, type Run } from "../report/history.js";
import { type Notice, Notifier } from "../report/notifier.js";
import type { QueryComparison } from "../report/queries.js";
import { Recorder, type Recording } from "../report/recorder.js";

export type Result = Pick<Summary, "tables" | "rules" | "pauseMs"> &
  Partial<Pick<Summary, "frozen" | "sealed">> & { queries?: QueryComparison | null };

/** Everything that listens to a command which moves the migration on: its history, early warnings and notifications. */
export class Instruments {
  readonly recorder: Recorder;
  private readonly earlyWarning: EarlyWarning;
  private readonly notifier: Notifier | undefined;
  private rehearsals: Run[] | undefined;

  constructor(
    private readonly plan: Plan,
    readonly recording: Recording,
    private readonly log: Emit,
  ) {
    this.recorder = new Recorder(recording, this.emit);
    this.earlyWarning = new EarlyWarning((part) => {
      // Read only once a part has run for a while, and so not by a command that is quick inside the freeze.
      this.rehearsals ??= readHistory(recording.file, log).filter(
        (run) => isWholeRehearsal(run) && run.name === recording.name,
      );
      return this.rehearsals.at(-1)?.parts.findLast((line) => line.part === part && line.ok);
    }, this.emit);
    const subject = `rcdml ${recording.kind === "run" ? "migration" : recording.kind} of ${shortName(recording.name)}`;
    if (plan.notify.webhook !== undefined || plan.notify.command !== undefined)
      this.notifier = new Notifier({ ...plan.notify, subject, folder: plan.folder }, log);
  }

  readonly emit: Emit = (event) => {
    this.log(event);
    for (const listener of [this.recorder, this.notifier, this.earlyWarning]) listener?.hear(event);
  };

  async end(result: Result | undefined, error: { message: string; exitCode: number } | undefined): Promise<void> {
    await this.recorder.end(result);
    // While writes are paused, the operator's next command is waiting for this one.
    const hurry = !error && result?.frozen === true && !(result.sealed && switchesTraffic(this.plan));
    await this.notifier?.end(
      error ? { event: "failure", text: `FAILED (exit ${error.exitCode}): ${error.message}` } : this.lastWord(result),
      { hurry },
    );
  }

  private lastWord(result: Result | undefined): Notice | undefined {
    if (typeof result?.pauseMs !== "number" || !this.recorder.parts.some(({ part }) => part === "go-live"))
      return undefined;
    const pause = formatDuration(result.pauseMs);
    const text =
      this.recording.kind === "rehearsal"
        ? `passed. The real run should pause writes for about ${pause}.`
        : `the ${this.recording.kind === "run" ? "target" : "source"} is live. Writes were paused for ${pause}.`;
    return { event: "end", text };
  }
}
