import { EventEmitter, on } from "node:events";
import type { Running } from "../../cutover/plan-commands.js";
import { Failure } from "../../errors.js";
import type { Address } from "../../postgres/connect/address.js";
import { Detached } from "../../processes/detached.js";
import type { Outcome, ShellJob } from "../../processes/shell.js";

export interface Briefing {
  source: Address;
  /** The command's backend there. */
  runner: number;
  job: ShellJob;
  /** How long the source may be silent, and out of reach, in milliseconds. */
  silence: number;
  reconnect: number;
}

/**
 * `group`: the cutover has begun, and that is the process group of before-freeze while it runs. `let go`: this command will
 * begin no freeze. `stop`: end after-lift. `done`: it is not needed. An end of input is a kill.
 */
export type Order = { group: number | null } | "let go" | "stop" | "done";

/** `queued` behind an earlier cutover's keeper. `undecided`: the source is frozen, or out of reach. */
export type Report = "queued" | "ready" | "undecided" | "sealed" | "running" | Outcome;

/** A process that outlives rcdml, and is the only one to run after-lift. So that runs once, whoever ends the freeze. */
export class Keeper {
  private readonly program: Detached<Briefing | Order>;
  private readonly reports: AsyncIterator<(Report | "gone")[], undefined>;
  private isGone = false;

  constructor(briefing: Briefing) {
    const heard = new EventEmitter();
    this.reports = on(heard, "report");
    this.program = new Detached("features/hooks/keeper-program", (line) => heard.emit("report", JSON.parse(line)));
    void this.program.gone.then(() => heard.emit("report", "gone"));
    void this.program.tell(briefing);
  }

  /** Resolves once no earlier cutover's after-lift is still to come. */
  async ready(onQueued: () => void): Promise<void> {
    let report;
    while ((report = await this.next()) === "queued") onQueued();
    if (report === "ready") return;
    throw new Failure(
      "hook-failed",
      `The process that runs hooks.after-lift if rcdml dies did not start${typeof report === "object" ? `: ${report.said}` : ` (${this.program.path}).`}`,
      "No hook was run, and nothing was frozen. Remove the cause, then run the same command again.",
    );
  }

  async tell(order: Order): Promise<void> {
    await this.program.tell(order);
  }

  /** Returns after-lift, if the cutover has come to nothing. */
  async letGo(): Promise<Running | "undecided" | "sealed"> {
    await this.tell("let go");
    const report = await this.next();
    if (report === "undecided" || report === "sealed") return report;
    const outcome = this.next().then((last) =>
      typeof last === "object" ? last : { end: { error: "the process that runs it has gone" }, said: "" },
    );
    return { outcome, stop: () => void this.tell("stop") };
  }

  leave(): void {
    this.program.leave();
  }

  private async next(): Promise<Report | "gone"> {
    const [report = "gone"] = this.isGone ? [] : ((await this.reports.next()).value ?? []);
    this.isGone = report === "gone";
    return report;
  }
}
