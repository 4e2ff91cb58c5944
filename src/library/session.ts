import { asFailure, type Failure, type Outcome } from "../errors.js";
import { type Emit, isChange } from "../events.js";
import type { Invocation } from "../migration/migration.js";
import { migrationName } from "../plan/names.js";
import type { Plan, PlanKey } from "../plan/plan.js";
import { type Address, resolveAddress } from "../postgres/connect/address.js";
import { type Side, sideOf } from "../postgres/connect/sqlstate.js";
import type { Log } from "../report/log.js";
import type { Recording } from "../report/recorder.js";
import { commandIn, render, type Voice } from "../words.js";
import { allFeatures } from "../workflows/features.js";
import { Instruments, type Result } from "./instruments.js";

export interface Consent extends Pick<Invocation, "confirm" | "requireAnswerable"> {
  /** For something that is not done unless the operator is there to say yes. */
  offer: (question: string) => Promise<boolean>;
}

/** What a command has come to. Its other fields are for the screen. */
export interface Done<Printed> {
  /** What `--json` prints. */
  result: Printed;
  /** Where the result is a no, as from a `verify` that has found a difference. */
  failure?: Failure | undefined;
}

/** One run of one command, for the command line or for a program. */
export abstract class Session {
  /** Set with `--metrics-port`. */
  metrics: Emit | undefined;
  /** Of a command that moves the migration on. */
  instruments: Instruments | undefined;
  private changed = false;
  private result: Result | undefined;

  constructor(readonly signal: AbortSignal) {}

  abstract readonly log: Log;
  abstract readonly historyFile: string;

  /** A command that says which keys it `needs` does without the others' variables. */
  protected abstract settings(
    needs: PlanKey[] | undefined,
    mayLackTarget: boolean,
  ): Pick<Invocation, "plan" | "setsJobs">;
  protected abstract connectionString(side: Side, plan: Plan): string | undefined;
  /** Says how to give it. */
  protected abstract lacking(side: Side): Failure;
  protected abstract consent(addresses: Record<Side, Address>): Consent;

  readonly emit: Emit = (event) => {
    this.changed ||= isChange(event);
    this.log.emit(event);
    this.metrics?.(event);
  };

  /** A command as the operator has to type it. */
  typed(command: string): string {
    return command;
  }

  /** What makes a failure true of all that this command has done. A rehearsal says itself what it has left. */
  get voice(): Voice {
    const kept = this.instruments?.recording.kind === "rehearsal" ? "" : "What is finished is kept.";
    return { changed: this.changed ? kept : undefined };
  }

  /** Between `reserve` and `adopt` there need be no target. A command may then do without one, or never look at it. */
  invocation(needs?: PlanKey[], target: "needed" | "optional" | "unused" = "needed"): Invocation & Consent {
    const { plan, setsJobs } = this.settings(needs, target !== "needed");
    const resolve = (text: string, name: Side | "standby"): Address => {
      const command = plan.password[name] ?? plan.password[sideOf(name)];
      return {
        ...resolveAddress(text, name, process.env),
        passwordCommand: command ? { command, folder: plan.folder } : undefined,
      };
    };
    const [from, to] = [
      this.connectionString("source", plan),
      target !== "unused" && this.connectionString("target", plan),
    ];
    if (!from) throw this.lacking("source");
    const lacksTarget = to ? undefined : this.lacking("target");
    if (lacksTarget && target === "needed") throw lacksTarget;
    const source = resolve(from, "source");
    const addresses = { source, target: to ? resolve(to, "target") : source };
    const { confirm, requireAnswerable, offer } = this.consent(addresses);
    return {
      plan,
      setsJobs,
      addresses,
      lacksTarget,
      standby: plan.standby === undefined ? undefined : resolve(plan.standby, "standby"),
      emit: this.emit,
      signal: this.signal,
      confirm,
      requireAnswerable,
      offer,
      features: allFeatures(),
    };
  }

  /** For a command that moves the migration on: its steps are recorded and announced. */
  recorded(kind: Recording["kind"] = "run", needs?: PlanKey[], target?: "unused"): Invocation {
    const invocation = this.invocation(needs, target);
    const name = migrationName(invocation.plan, invocation.addresses.source.dbname);
    this.instruments = new Instruments(invocation.plan, { kind, name, file: this.historyFile }, this.emit);
    return { ...invocation, emit: this.instruments.emit };
  }

  /** For a result that also goes into the history. */
  conclude<Whole extends Result>(result: Whole): Done<Whole> {
    this.result = result;
    return { result };
  }

  outcomeOf(thrown: unknown): Outcome {
    const { words, exitCode, code } = asFailure(thrown);
    return { message: render(words, this.voice), exitCode, code, next: commandIn(words) };
  }

  /** Call it once, when all else is done. */
  async end(error: Pick<Outcome, "message" | "exitCode"> | undefined): Promise<void> {
    await this.instruments?.end(this.result, error);
  }
}
