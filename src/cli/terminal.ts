import type { Command } from "commander";
import { UsageError } from "../errors.js";
import { type Emit, isChange } from "../events.js";
import type { Invocation } from "../migration/migration.js";
import { findPlanFile, loadPlan, type LoadOptions } from "../plan/load.js";
import { migrationName, type Plan, type PlanKey } from "../plan/plan.js";
import { type Address, resolveAddress } from "../postgres/connect/address.js";
import type { Side } from "../postgres/connect/sqlstate.js";
import { type ServerName, sideOf } from "../postgres/connect/sqlstate.js";
import { historyFileOf } from "../report/history.js";
import type { Log, LogFormat } from "../report/log.js";
import type { Recording } from "../report/recorder.js";
import { printable } from "../report/text.js";
import { wrap } from "../report/wrap.js";
import { shellWords, type Voice } from "../words.js";
import { allFeatures } from "../workflows/features.js";
import { Instruments, type Result } from "./instruments.js";
import { Questions } from "./questions.js";

export interface GlobalOptions {
  source?: string;
  target?: string;
  plan?: string;
  yes?: boolean;
  json?: boolean;
  debug?: boolean;
  logFormat?: LogFormat;
  jobs?: number;
  metricsPort?: number;
  metricsHost: string;
}

type Questioning = Pick<Questions, "offer">;

/** What every command is given: the options that they share, and the ways to talk to the operator. */
export class Terminal {
  /** Set with `--metrics-port`. */
  metrics: Emit | undefined;
  /** For a command whose log is meant for people wherever it goes. */
  prefersText = false;
  private opened: Log | undefined;
  private changed = false;
  private printed = false;
  private instruments: Instruments | undefined;
  private result: Result | undefined;

  constructor(
    readonly program: Command,
    private readonly openLog: (format?: LogFormat) => Log,
    readonly signal: AbortSignal,
  ) {}

  get options(): GlobalOptions {
    return this.program.opts<GlobalOptions>();
  }

  /** Opened when it is first used, which is after the options have been read. */
  get log(): Log {
    const { logFormat, json } = this.options;
    return (this.opened ??= this.openLog(logFormat ?? (this.prefersText && !json ? "text" : undefined)));
  }

  get hasPrinted(): boolean {
    return this.printed;
  }

  /** The two databases, as far as a flag or the environment gives them. */
  get given(): Record<Side, string | undefined> {
    return {
      source: this.options.source ?? process.env.RCDML_SOURCE,
      target: this.options.target ?? process.env.RCDML_TARGET,
    };
  }

  get planFile(): string {
    return this.options.plan ?? findPlanFile().file;
  }

  get historyFile(): string {
    return historyFileOf(this.planFile);
  }

  readPlan(options: LoadOptions): Plan {
    const { file, ignored } = findPlanFile();
    if (this.options.plan === undefined && ignored !== undefined)
      this.emit({
        type: "warning",
        code: "two-plans",
        message: `The plan is ${file}, and ${ignored} beside it is not read. Remove one of them, or name one with --plan.`,
      });
    return loadPlan(this.options.plan, process.env, options);
  }

  readonly emit: Emit = (event) => {
    this.changed ||= isChange(event);
    this.log.emit(event);
    this.metrics?.(event);
  };

  /** Adds a command whose help ends with an example. */
  command(name: string, description: string, ...examples: string[]): Command {
    return this.program
      .command(name)
      .description(description)
      .addHelpText(
        "after",
        `\nExample${examples.length > 1 ? "s" : ""}:\n${examples.map((example) => `  ${example}`).join("\n")}`,
      );
  }

  /** The result, on standard output. A terminal gets lines that fit it. */
  print(result: object, text: string): void {
    this.printVerbatim(result, wrap(printable(text), process.stdout.columns || Infinity));
  }

  /** For a text that another program reads. */
  printVerbatim(result: object, text: string): void {
    this.log.settle();
    this.printed = true;
    process.stdout.write(`${this.options.json ? JSON.stringify(result) : printable(text)}\n`);
  }

  /** A command as it has to be typed here, with the flags that name this migration. A password is never shown. */
  typed(command: string): string {
    const { plan, source, target } = this.options;
    const flags = Object.entries({ plan, ...(this.hasSecretFlags ? {} : { source, target }) });
    return [command, ...flags.flatMap(([name, value]) => (value ? shellWords([`--${name}`, value]) : []))].join(" ");
  }

  /** The line that ends a result. If it `leads`, a remark comes below it and not above. */
  next(command: string, { leads = false } = {}): string {
    const lines = [`Next: ${this.typed(command)}`];
    if (this.hasSecretFlags) lines.splice(leads ? 1 : 0, 0, "Give the next command the same --source and --target.");
    return lines.join("\n");
  }

  private get hasSecretFlags(): boolean {
    return [this.options.source, this.options.target].some((text = "") => /:[^/]*@|:.*:.*@|pass|%/i.test(text));
  }

  /** What makes a failure true of all that this command has done. A rehearsal says itself what it has left. */
  get voice(): Voice {
    const kept = this.instruments?.recording.kind === "rehearsal" ? "" : "What is finished is kept.";
    return { plan: this.options.plan, changed: this.changed ? kept : undefined };
  }

  /** Prints a result that also goes into the history. */
  conclude<Whole extends Result>(result: Whole, text: string): void {
    this.result = result;
    this.print(result, text);
  }

  /** Call it once, before the process exits. */
  async end(error: { message: string; exitCode: number } | undefined): Promise<void> {
    await this.instruments?.end(this.result, error);
  }

  /** For a command that moves the migration on: its steps are recorded and announced. */
  recorded(
    kind: Recording["kind"] = "run",
    needs?: PlanKey[],
  ): Invocation & Questioning & { instruments: Instruments } {
    const invocation = this.invocation(needs);
    const name = migrationName(invocation.plan, invocation.addresses.source.dbname);
    const instruments = new Instruments(invocation.plan, { kind, name, file: this.historyFile }, this.emit);
    this.instruments = instruments;
    return { ...invocation, instruments, emit: instruments.emit };
  }

  /** Flag beats environment beats plan. A command that says which keys it `needs` does without the others' variables. */
  invocation(needs?: PlanKey[]): Invocation & Questioning {
    const { given } = this;
    const overridden = (["source", "target"] as const).filter((side) => given[side]);
    const plan = this.readPlan({
      overridden,
      needs: needs && ["source", "target", "password", ...needs],
    });
    const resolve = (text: string, name: ServerName): Address => {
      const command = plan.password[name] ?? plan.password[sideOf(name)];
      return {
        ...resolveAddress(text, name, process.env),
        passwordCommand: command ? { command, folder: plan.folder } : undefined,
      };
    };
    const address = (side: Side): Address => {
      const text = given[side] || plan[side];
      if (text) return resolve(text, side);
      throw new UsageError(
        "usage",
        `There is no ${side}. Give --${side} URL, set RCDML_${side.toUpperCase()}, or put ${side} in ${this.planFile} (rcdml init writes one).`,
      );
    };
    const addresses = { source: address("source"), target: address("target") };
    const { confirm, requireAnswerable, offer } = new Questions(addresses, this);
    const { jobs } = this.options;
    return {
      plan: jobs === undefined ? plan : { ...plan, jobs, namesJobs: true },
      setsJobs: jobs !== undefined,
      addresses,
      standby: plan.standby === undefined ? undefined : resolve(plan.standby, "standby"),
      emit: this.emit,
      signal: this.signal,
      confirm,
      requireAnswerable,
      offer,
      features: allFeatures(),
    };
  }
}
