import type { Command } from "commander";
import { UsageError } from "../errors.js";
import { type Consent, Session } from "../library/session.js";
import { findPlanFile, loadPlan, type LoadOptions } from "../plan/load.js";
import type { Plan, PlanKey } from "../plan/plan.js";
import type { Address } from "../postgres/connect/address.js";
import type { Side } from "../postgres/connect/sqlstate.js";
import { historyFileOf } from "../report/history.js";
import type { Log, LogFormat } from "../report/log.js";
import { printable } from "../report/text.js";
import { wrap } from "../report/wrap.js";
import { shellWords, type Voice } from "../words.js";
import { Questions } from "./questions.js";

export interface GlobalOptions {
  source?: string;
  target?: string;
  plan?: string;
  name?: string;
  yes?: boolean;
  json?: boolean;
  debug?: boolean;
  logFormat?: LogFormat;
  jobs?: number;
  metricsPort?: number;
  metricsHost: string;
}

/** What every command is given: the options that they share, and the ways to talk to the operator. */
export class Terminal extends Session {
  /** For a command whose log is meant for people wherever it goes. */
  prefersText = false;
  private opened: Log | undefined;
  private printed = false;

  constructor(
    readonly program: Command,
    private readonly openLog: (format?: LogFormat) => Log,
    signal: AbortSignal,
  ) {
    super(signal);
  }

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
    const plan = loadPlan(this.options.plan, process.env, options);
    return { ...plan, name: this.options.name ?? plan.name };
  }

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
  override typed(command: string): string {
    const { plan, name, source, target } = this.options;
    const flags = Object.entries({ plan, name, ...(this.hasSecretFlags ? {} : { source, target }) });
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

  override get voice(): Voice {
    return { ...super.voice, plan: this.options.plan, name: this.options.name };
  }

  protected settings(needs: PlanKey[] | undefined, mayLackTarget: boolean): { plan: Plan; setsJobs: boolean } {
    const { given } = this;
    const plan = this.readPlan({
      overridden: (["source", "target"] as const).filter((side) => given[side]),
      needs: needs && ["name", "source", "target", "password", "databases", ...needs],
      optional: mayLackTarget ? ["target"] : [],
    });
    const { jobs } = this.options;
    return { plan: jobs === undefined ? plan : { ...plan, jobs, namesJobs: true }, setsJobs: jobs !== undefined };
  }

  /** Flag beats environment beats plan. */
  protected connectionString(side: Side, plan: Plan): string | undefined {
    return this.given[side] || plan[side];
  }

  protected lacking(side: Side): UsageError {
    return new UsageError(
      "usage",
      `There is no ${side}. Give --${side} URL, set RCDML_${side.toUpperCase()}, or put ${side} in ${this.planFile} (rcdml init writes one).`,
    );
  }

  protected consent(addresses: Record<Side, Address>): Consent {
    return new Questions(addresses, this);
  }
}
