import type { Code } from "./codes.js";
import { type Case, either, joined, rcdml, render, say, type Text, turned, unchanged, Words } from "./words.js";

/** An outcome that the operator is told in plain words: what happened, what state things are in, what to type. */
export class Failure extends Error {
  readonly exitCode: number = 1;

  constructor(
    readonly code: Code,
    /** What happened. This is the part to quote. */
    public problem: Text,
    /** The lines below that: how things stand, and what to do. Each caller that knows more adds its own. */
    public advice: Text = "",
    options?: ErrorOptions,
  ) {
    super(render(joined([problem, advice])), options);
  }

  get words(): Words {
    return joined([this.problem, this.advice]);
  }

  /** The same failure, as a caller that knows more tells it. */
  restated(problem: Text, advice: Text = this.advice): this {
    [this.problem, this.advice] = [problem, advice];
    this.message = render(this.words);
    return this;
  }

  /** Says first what could not be done, as in `Cannot copy public.orders`. */
  within(work: Text): this {
    return this.restated(say`${work}: ${this.problem}`);
  }

  advising(more: Text): this {
    return this.restated(this.problem, joined([this.advice, more]));
  }

  /** As a caller tells it which knows that this is the case. */
  turned(when?: Case): this {
    return this.restated(turned(this.problem, when), turned(this.advice, when));
  }
}

/** A failure as a command ends with it, and as `--json` gives it. */
export interface Outcome {
  message: string;
  exitCode: number;
  code: Code;
  next: string | null;
}

/** The command line or the plan is wrong. */
export class UsageError extends Failure {
  override readonly exitCode = 2;
}

/** Going on would be unsafe: preflight, a phase out of order, a schema change, another runner. */
export class Refusal extends Failure {
  override readonly exitCode = 3;
}

/** The source's definitions are no longer those that the target has. */
export class SchemaChanged extends Refusal {}

/** The same, where the operator defines the target, and no table has other columns. */
export class PartsChanged extends SchemaChanged {}

/** The operator has answered a question with no. */
export class Declined extends Refusal {}

/** Something that the application is doing is in the way, and will pass. */
export class Busy extends Refusal {}

/** The application has changed or locked what some work reads, again and again, and the work has got no further. */
export class Outpaced extends Refusal {}

/** Validation found that the target is not what it should be. */
export class Difference extends Failure {
  override readonly exitCode = 4;
}

/** The downtime limit ran out, or a rehearsal found that it would. The source takes writes. */
export class FreezeExpired extends Failure {
  override readonly exitCode = 5;
}

export class Interruption extends Failure {
  override readonly exitCode = 130;
}

/** A failure that new connections may cure. */
export class ConnectionLost extends Failure {}

/** A table got a new file or other names after the snapshot was taken, so it cannot be read as the snapshot has it. */
export class TableRewritten extends Error {
  constructor(readonly label: string) {
    super(`${label} was rewritten`);
  }
}

export function asError(thrown: unknown): Error {
  return thrown instanceof Error ? thrown : new Error(String(thrown));
}

/** Whatever is not a failure already is a fault of ours. */
export function asFailure(thrown: unknown): Failure {
  if (thrown instanceof Failure) return thrown;
  const { message, stack } = asError(thrown);
  return Object.assign(new Failure("internal", `rcdml met a fault of its own: ${message}`), { stack });
}

/** For quoting whatever was thrown. */
export function problemOf(thrown: unknown): Text {
  return thrown instanceof Failure ? thrown.problem : asError(thrown).message;
}

/** What to type when Downtime is due. Typed one by one, the last three phases would pause writes for as long as the operator takes. */
export const CUT_OVER = rcdml("run", "--reuse-verify");

export const KEEP_FOLLOWING = "Keep rcdml run --follow running";

/** A rollback cannot be begun anew. */
export function startingOver(how: Text): Words {
  return either(how, say`A rollback is no longer possible. End the migration with: ${rcdml("cleanup")}`);
}

/** A pass that is cut into batches knows better. */
export const UNMERGED = say`${either("Nothing of this pass was", "Only a part of this pass was", "partly merged")} merged.`;

/** For a step that has not done anything yet. */
export function refusal(code: Code, problem: Text, fix: Text): Refusal {
  return new Refusal(code, problem, unchanged(fix));
}

export function redoCommand(names: string[]): Words {
  return rcdml("bulk-copy", ...names.flatMap((name) => ["--redo", name]));
}

/** For these tables if they are few, and otherwise for all. */
export function repairCommand(names: string[] = []): Words {
  return rcdml("repair", ...(names.length > 5 ? [] : names));
}

const culprits = new WeakMap<Error, number[]>();

/** Notes which of the source's tables a failure is about, unless that is known already. */
export function blaming(thrown: unknown, oids: number[]): Error {
  const error = asError(thrown);
  if (!culprits.has(error)) culprits.set(error, oids);
  return error;
}

export function culpritsOf(error: Error): number[] {
  return culprits.get(error) ?? [];
}
