import type { Proof } from "../cutover/proof.js";
import {
  asError,
  asFailure,
  ConnectionLost,
  Declined,
  Failure,
  FreezeExpired,
  Interruption,
  Refusal,
} from "../errors.js";
import { freezeSource, type FreezeState, liftFreeze, peekFreeze, seal } from "../freeze/freeze-state.js";
import { NEVER } from "../freeze/source-schema.js";
import { timed } from "../lifecycle/facts.js";
import { freezeExpired, WITHOUT_TARGET } from "../lifecycle/refusals.js";
import type { Stage } from "../lifecycle/stage.js";
import { BACK_TO_SYNCING } from "../lifecycle/transitions.js";
import { timeOfDay } from "../plan/quantities.js";
import type { Connection } from "../postgres/connect/connection.js";
import { Unreachable } from "../postgres/connect/server.js";
import { hasFinished, readRecord } from "../state/record.js";
import { tryLockRunner } from "../state/runner-lock.js";
import { readSourceNotes } from "../state/source-notes.js";
import { GO_LIVE, lastResort, rcdml, say, SOURCE, TARGET } from "../words.js";
import type { News } from "./features.js";
import type { Command, Invocation, Using } from "./migration.js";
import { withSide } from "./opening/connect.js";

const SEALED = say`The ${SOURCE} is sealed, and the ${TARGET} has every row. Finish with: ${rcdml("go-live")}`;
const LIFTED = say`The freeze is lifted: the ${SOURCE} is taking writes again.`;

/** One command's hold on the freeze. It lasts across lost connections, and only this file changes it. */
export class Freeze {
  private state: "not ours" | "held" | "lifted" | "sealed" = "not ours";
  /** The seal has been asked for. */
  private mustFinish = false;
  private readonly stopping = new AbortController();

  constructor(private readonly invocation: Invocation) {}

  /** The application's writes are waiting for this command. */
  get isHeld(): boolean {
    return this.state === "held";
  }

  /** Ctrl-C, as far as it is obeyed. */
  get signal(): AbortSignal {
    return this.stopping.signal;
  }

  /** From the seal on, only finishing brings the application back. */
  readonly interrupt = (): void => {
    if (!this.mustFinish) return this.stopping.abort();
    const message = "It is too late to stop: the switch is being finished. A second signal would leave that undone.";
    this.invocation.emit({ type: "warning", code: "finishing", message });
  };

  /** Stops the source's writes, and returns until when. */
  async begin(migration: Using<"source" | "plan" | "reading" | "step">, deadline: number | undefined): Promise<number> {
    migration.step("downtime.freeze");
    const freeze = await timed(() => freezeSource(migration.source, migration.plan.downtime.max, deadline));
    migration.reading.freeze = freeze;
    return freeze.deadline;
  }

  /** From here on, Ctrl-C and failures lift it, also if an earlier command began it. */
  takeOver(): void {
    this.state = "held";
  }

  /** Lets the source take writes again, for a command that goes on. */
  async giveUp({ command, source, reading }: Using<"source" | "command" | "reading">): Promise<void> {
    if (!(await reopen(command, source))) throw new Refusal("sealed", SEALED);
    reading.freeze &&= { ...reading.freeze, deadline: 0 };
    this.state = "not ours";
  }

  /** With `databases`, the leader's seal is the point of no return for all. */
  async awaitPeers({ servers }: Using<"servers">, { deadline }: Proof): Promise<void> {
    const { peers } = this.invocation;
    await peers?.meetToSeal(deadline, servers.source.signal);
    this.mustFinish = true;
    await peers?.awaitLeader();
  }

  /** The point of no return. */
  async seal({ source, reading }: Using<"source" | "reading">, { deadline: sealedFreeze }: Proof): Promise<void> {
    this.mustFinish = true;
    const now = await seal(source, sealedFreeze);
    if (now === null) throw freezeExpired();
    reading.freeze = { now, sealedAt: now, sealedFreeze, deadline: NEVER, frozen: true, readAt: performance.now() };
    await this.noteSeal();
  }

  /** Also one that an earlier command or attempt made. */
  async noteSeal(): Promise<void> {
    [this.state, this.mustFinish] = ["sealed", true];
    this.invocation.peers?.noteSeal();
    await announce(this.invocation, "sealed");
  }

  /** The application is served again. A signal that was put off counts now. */
  noteSwitch(): void {
    this.mustFinish = false;
    if (this.invocation.signal.aborted) this.stopping.abort();
  }

  /** While a server is out of reach, and will have been for so long by the end of the next try. */
  async outlast(milliseconds: number): Promise<void> {
    if (!this.isHeld || milliseconds < this.invocation.plan.wait.writers) return;
    const lifted = await this.lift().catch(() => undefined);
    if (lifted === false) await this.noteSeal();
    if (!lifted) return;
    this.noteEnd();
    this.invocation.emit({ type: "warning", code: "freeze-lifted", message: LIFTED });
  }

  /** The source takes writes again. A signal that was put off for a seal counts now. */
  noteEnd(): void {
    if (!this.isHeld) return;
    [this.state, this.mustFinish] = ["lifted", false];
    if (this.invocation.signal.aborted) this.stopping.abort();
  }

  /** Lifts the freeze, so that the application does not wait for the deadline, and adds to the error how things stand. */
  async release(error: Error, { keepsFreeze = false, exclusive = false }): Promise<Error> {
    if (this.state === "sealed" && error instanceof ConnectionLost) return error.advising(SEALED);
    if (this.state === "lifted" && error instanceof ConnectionLost) return error.advising(LIFTED);
    const lacksTarget = error instanceof Unreachable && error.side === "target";
    if (!this.isHeld && lacksTarget && exclusive && !error.lasting && (await this.liftAbandoned()))
      return error.advising(LIFTED);
    if (error instanceof Unreachable && error.side === "source" && error.isGone) await this.tellOfCopy(error);
    const leavesFreeze = error instanceof Declined || lacksTarget;
    if (!this.isHeld) return leavesFreeze ? this.tellOfFreeze(error) : error;
    const byItself = say`the ${SOURCE} takes writes again by itself at the freeze's deadline`;
    if (error instanceof Interruption && keepsFreeze && !this.invocation.peers?.hasFailed())
      return error.advising(say`The ${SOURCE} is still frozen. Unless you go on, ${byItself}.`);

    try {
      if (!(await this.lift())) return asFailure(error).advising(SEALED);
      if (error instanceof FreezeExpired) return error;
      return asFailure(error).advising(LIFTED);
    } catch (failure) {
      if (!(failure instanceof Failure)) throw failure;
      return asFailure(error).advising(say`The freeze could not be lifted. Unless it was sealed, ${byItself}.`);
    }
  }

  private async tellOfCopy(error: Unreachable): Promise<void> {
    const record = await withSide(this.invocation, "target", readRecord).catch(() => undefined);
    if (!record || record.back || record.rehearsal || !hasFinished(record, "bulk-copy")) return;
    const without = lastResort("go-live", "--without-source");
    error.advising(
      record.phase === "go-live"
        ? say`The target has gone live. If the source is lost for good, ${lastResort("cleanup")} ends the migration. After a rollback, ${without} must come first.`
        : say`If the source is lost for good, ${without} makes the target usable as it stands.`,
    );
  }

  /** A freeze that no command is at work on, and that this one cannot take further since the target is lost. */
  private liftAbandoned(): Promise<boolean> {
    const lift = async (source: Connection): Promise<boolean> =>
      (await readSourceNotes(source)) !== undefined &&
      (await peekFreeze(source)).frozen &&
      (await tryLockRunner(source)) &&
      reopen(this.invocation, source);
    return withSide(this.invocation, "source", lift).catch(() => false);
  }

  /** A freeze is not lifted for a mistake in the target's address or password, nor by a command that only looks. */
  private async tellOfFreeze(error: Declined | Unreachable): Promise<Error> {
    const look = async (source: Connection): Promise<FreezeState | undefined> =>
      (await readSourceNotes(source)) && peekFreeze(source);
    const freezeState = this.invocation.isRollback
      ? undefined
      : await withSide(this.invocation, "source", look).catch(() => undefined);
    if (!freezeState?.frozen) return error;
    if (freezeState.sealedAt !== null)
      return error instanceof Unreachable && error.isGone
        ? error.advising(say`The source is sealed. ${WITHOUT_TARGET}`)
        : error;
    const until = timeOfDay(new Date(freezeState.deadline).toJSON());
    const way =
      error instanceof Declined
        ? say`To finish the cutover: ${rcdml("run")}`
        : say`To give up the move, and lift the freeze now: ${lastResort("abort")}`;
    return error.advising(say`The ${SOURCE} is frozen, and refuses writes until ${until}. ${way}`);
  }

  private lift(): Promise<boolean> {
    return withSide(this.invocation, "source", (source) => reopen(this.invocation, source));
  }
}

/** If `work` fails with the freeze held, that is lifted. If it ends so, the freeze is left for the next command. */
export async function withFreeze<Result>(
  invocation: Invocation,
  options: { keepsFreeze?: boolean; exclusive?: boolean },
  work: (freeze: Freeze) => Promise<Result>,
): Promise<Result> {
  const freeze = new Freeze(invocation);
  if (invocation.signal.aborted) freeze.interrupt();
  invocation.signal.addEventListener("abort", freeze.interrupt);
  try {
    const result = await work(freeze);
    if (freeze.isHeld) await announce(invocation, "handover");
    return result;
  } catch (error) {
    throw await freeze.release(asError(error), options).finally(() => announce(invocation, "failure"));
  } finally {
    invocation.signal.removeEventListener("abort", freeze.interrupt);
  }
}

async function announce({ features }: Command, news: News): Promise<void> {
  for (const feature of features.all) await feature.hear?.(news);
}

/** Lifts the freeze, and lets paused clients back onto the source. Returns false, and does nothing, if it is sealed. */
export async function reopen(command: Command, source: Connection): Promise<boolean> {
  if (command.peers && !(await command.peers.lift(source, command))) return false;
  if (!(await liftFreeze(source))) return false;
  for (const feature of command.features.all) await feature.release?.(command, source);
  return true;
}

export async function liftForCopy(
  migration: Using<"source" | "emit" | "command" | "facts" | "freeze" | "reading">,
): Promise<void> {
  if (migration.facts.guard !== "frozen") return;
  await migration.freeze.giveUp(migration);
  migration.emit({
    type: "warning",
    code: "freeze-lifted",
    message: say`The freeze is lifted for the copy. The ${SOURCE} is taking writes again.`,
  });
}

/** If the recorded freeze has ended, the record goes back to where Downtime is due. Returns the stage. */
export async function noteExpiry(migration: Using<"stored" | "emit" | "save" | "stage">): Promise<Stage> {
  const { stage, stored } = migration;
  if (!stored?.downtime || !(stage.is === "syncing" || (stage.is === "frozen" && stage.due === "downtime")))
    return stage;
  await migration.save({ ...BACK_TO_SYNCING, expired: true });
  migration.emit({
    type: "warning",
    code: "freeze-expired",
    message: say`The last freeze has ended without ${GO_LIVE}, so the ${SOURCE} is taking writes, and downtime is due again.`,
  });
  return stage;
}
