import type { Command } from "commander";
import { createInterface } from "node:readline/promises";
import { Interruption, refusal, Refusal, UsageError } from "../errors.js";
import type { Emit } from "../events.js";
import type { Invocation } from "../migration/migration.js";
import { DEFAULT_PLAN_FILE, loadPlan } from "../plan/load.js";
import { migrationName, type PlanKey } from "../plan/plan.js";
import { type Address, resolveAddress } from "../postgres/address.js";
import type { Side } from "../postgres/sqlstate.js";
import { type ServerName, sideOf } from "../postgres/sqlstate.js";
import { historyFileOf } from "../report/history.js";
import type { Log } from "../report/log.js";
import type { Recording } from "../report/recorder.js";
import { printable } from "../report/text.js";
import { allFeatures } from "../workflows/features.js";
import { Instruments, type Result } from "./instruments.js";

export interface GlobalOptions {
  source?: string;
  target?: string;
  plan?: string;
  yes?: boolean;
  json?: boolean;
  debug?: boolean;
  metricsPort?: number;
  metricsHost: string;
}

/** What every command is given: the options that they share, and the ways to talk to the operator. */
export class Terminal {
  /** Set with `--metrics-port`. */
  metrics: Emit | undefined;
  private printed = false;
  private instruments: Instruments | undefined;
  private result: Result | undefined;

  constructor(
    private readonly program: Command,
    readonly log: Log,
    readonly signal: AbortSignal,
  ) {}

  get options(): GlobalOptions {
    return this.program.opts<GlobalOptions>();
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

  get historyFile(): string {
    return historyFileOf(this.options.plan ?? DEFAULT_PLAN_FILE);
  }

  readonly emit: Emit = (event) => {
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

  /** The result, on standard output. */
  print(result: object, text: string): void {
    this.log.settle();
    this.printed = true;
    process.stdout.write(`${this.options.json ? JSON.stringify(result) : printable(text)}\n`);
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
  recorded(kind: Recording["kind"] = "run", needs?: PlanKey[]): Invocation & { instruments: Instruments } {
    const invocation = this.invocation(needs);
    const name = migrationName(invocation.plan, invocation.addresses.source.dbname);
    const instruments = new Instruments(invocation.plan, { kind, name, file: this.historyFile }, this.emit);
    this.instruments = instruments;
    return { ...invocation, instruments, emit: instruments.emit };
  }

  /** Flag beats environment beats plan. A command that says which keys it `needs` does without the others' variables. */
  invocation(needs?: PlanKey[]): Invocation {
    const { given } = this;
    const overridden = (["source", "target"] as const).filter((side) => given[side]);
    const plan = loadPlan(this.options.plan, process.env, {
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
        `There is no ${side}. Give --${side} URL, set RCDML_${side.toUpperCase()}, or put ${side} in rcdml.yaml (rcdml init writes one).`,
      );
    };
    let answer: Promise<void> | undefined;
    return {
      plan,
      addresses: { source: address("source"), target: address("target") },
      standby: plan.standby === undefined ? undefined : resolve(plan.standby, "standby"),
      emit: this.emit,
      signal: this.signal,
      confirm: (question) => (answer ??= this.ask(question)),
      requireAnswerable: (question) => this.requireAnswerable(question),
      features: allFeatures(),
    };
  }

  /** Refuses now if a question would go unanswered later. */
  requireAnswerable(question: string): void {
    if (this.options.yes || (process.stdin.isTTY && process.stderr.isTTY)) return;
    throw refusal(`There is no terminal on which to ask: ${question}`, `To say yes, add --yes.`);
  }

  /** For something that is not done unless the operator is there to say yes. */
  async offer(question: string): Promise<boolean> {
    return !this.options.yes && process.stdin.isTTY && process.stderr.isTTY && this.prompt(question);
  }

  private async ask(question: string): Promise<void> {
    this.requireAnswerable(question);
    if (this.options.yes || (await this.prompt(question))) return;
    throw new Refusal("The answer was no, so nothing more was done. To go on, run the same command again.");
  }

  private async prompt(question: string): Promise<boolean> {
    this.log.settle();
    const prompt = createInterface({ input: process.stdin, output: process.stderr });
    try {
      const answer = await prompt.question(`${question} [y/N] `, { signal: this.signal }).catch(() => {
        throw new Interruption("Stopped before the question was answered. To go on, run the same command again.");
      });
      return /^y(es)?$/i.test(answer.trim());
    } finally {
      prompt.close();
    }
  }
}
