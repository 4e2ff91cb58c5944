// A program of its own: see `inThread` in index.ts.
import { join } from "node:path";
import { Writable } from "node:stream";
import { parentPort, workerData } from "node:worker_threads";
import { type Outcome, UsageError } from "../errors.js";
import { planFromJson } from "../plan/load.js";
import type { Plan } from "../plan/plan.js";
import type { Side } from "../postgres/connect/sqlstate.js";
import { leaveChildren } from "../processes/children.js";
import { historyFileOf } from "../report/history.js";
import { type Log, logsOn } from "../report/log.js";
import { METHODS } from "./methods.js";
import { type Consent, type Done, Session } from "./session.js";

export interface Call {
  /** `open` only reads the plan, and gives the names of the others. */
  name: keyof typeof METHODS | "open";
  /** Both are JSON. */
  plan: string;
  given: string;
  folder: string;
}

/** A line of the log, or how the call has ended. A result is JSON. A thread that `lingers` is not to be waited for. */
export type Message = { line: string } | Answer | { lingers: true };
export type Answer = { result: string } | { error: Outcome };

class CallSession extends Session {
  readonly historyFile: string;

  constructor(
    private readonly call: Call,
    readonly log: Log,
    signal: AbortSignal,
  ) {
    super(signal);
    this.historyFile = historyFileOf(join(call.folder, "rcdml.yaml"));
  }

  async answer(): Promise<Answer> {
    try {
      const { result, failure } = await this.perform();
      await this.end(failure && this.logged(failure));
      return { result: JSON.stringify(result) };
    } catch (thrown) {
      const error = this.logged(thrown);
      await this.end(error);
      return { error };
    }
  }

  protected settings(): { plan: Plan } {
    return { plan: planFromJson(this.call.plan, this.call.folder) };
  }

  protected connectionString(side: Side, plan: Plan): string | undefined {
    return plan[side];
  }

  protected lacking(side: Side): UsageError {
    return new UsageError("usage", `There is no ${side}. Give its connection string in the plan, as ${side}.`);
  }

  protected consent(): Consent {
    return {
      confirm: () => Promise.resolve(),
      requireAnswerable: () => undefined,
      offer: () => Promise.resolve(false),
    };
  }

  private async perform(): Promise<Done<object>> {
    const { name, given } = this.call;
    if (name !== "open") return METHODS[name](this, name, JSON.parse(given) as unknown[]);
    // A target that is given as undefined is a variable that was not set.
    this.invocation(undefined, given === "[true]" ? "needed" : "optional");
    return { result: Object.keys(METHODS) };
  }

  private logged(thrown: unknown): Outcome {
    const outcome = this.outcomeOf(thrown);
    this.log.error(outcome);
    return outcome;
  }
}

function send(message: Message): void {
  parentPort?.postMessage(message);
}

const stopping = new AbortController();
parentPort?.once("message", () => stopping.abort());
const lines = new Writable({
  decodeStrings: false,
  write(line: string, _encoding, done): void {
    send({ line });
    done();
  },
});
const openLog = await logsOn(lines as NodeJS.WriteStream);
send(await new CallSession(workerData as Call, openLog("json"), stopping.signal).answer());
const children = leaveChildren();
if (children.length > 0) send({ lingers: true });
await Promise.allSettled(children);
// In a thread, this ends only the thread.
process.exit();
