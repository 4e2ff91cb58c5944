import {
  amend,
  asError,
  ConnectionLost,
  CUT_OVER,
  Declined,
  Failure,
  FreezeExpired,
  Interruption,
  Refusal,
} from "../errors.js";
import { freezeSource, type FreezeState, liftFreeze, readFreeze, seal, peekFreeze } from "../freeze/freeze-state.js";
import { timeOfDay } from "../plan/quantities.js";
import type { Connection } from "../postgres/connect/connection.js";
import { Unreachable } from "../postgres/connect/server.js";
import type { Downtime } from "../state/record.js";
import { readSourceNotes } from "../state/source-notes.js";
import type { Command, Invocation, Migration } from "./migration.js";
import { withSide } from "./opening/connect.js";

const SEALED = "\nThe source is sealed, and the target has every row. Finish with: rcdml go-live";

/** One command's hold on the freeze. It lasts across lost connections, and only this file changes it. */
export class Freeze {
  private state: "not ours" | "held" | "sealed" = "not ours";
  private begun: { migration: Migration; freezeState: FreezeState; askedAt: number } | undefined;

  constructor(private readonly invocation: Invocation) {}

  /** The application's writes are waiting for this command. */
  get isHeld(): boolean {
    return this.state === "held";
  }

  /** Holds PgBouncer's clients, if there is one. Returns the deadline that the freeze must then share, or has already. */
  async prepare(migration: Migration, freezeState: FreezeState): Promise<number | undefined> {
    this.takeOver();
    await migration.acceptSource();
    return freezeState.frozen ? freezeState.deadline : migration.features.traffic.pause(migration);
  }

  /** Stops the source's writes, and returns until when. */
  async begin(migration: Migration, deadline: number | undefined): Promise<number> {
    migration.step("downtime.freeze");
    const askedAt = performance.now();
    const freezeState = await freezeSource(migration.source, migration.plan.downtime.max, deadline);
    this.begun = { migration, freezeState, askedAt };
    return freezeState.deadline;
  }

  /** Of a freeze that these connections began, the clock tells enough: the seal fails if it has ended in any other way. */
  async read(migration: Migration): Promise<FreezeState> {
    const { freezeState, askedAt = 0 } = this.isHeld && this.begun?.migration === migration ? this.begun : {};
    return freezeState?.frozen && freezeState.now + performance.now() - askedAt < freezeState.deadline
      ? freezeState
      : readFreeze(migration.source);
  }

  /** For a freeze that an earlier command left standing. */
  takeOver(): void {
    this.state = "held";
  }

  /** Lets the source take writes again, for a command that goes on. */
  async giveUp({ command, source }: Migration): Promise<void> {
    if (!(await reopen(command, source))) throw new Refusal(SEALED.trim());
    this.state = "not ours";
  }

  /** The point of no return. Returns the source's time of it. */
  async seal({ source, features }: Migration, deadline: number): Promise<number> {
    const sealedAt = await seal(source, deadline);
    if (sealedAt === null) throw freezeExpired();
    this.state = "sealed";
    await features.traffic.announce("sealed");
    return sealedAt;
  }

  /** While a server is out of reach. PgBouncer would fail its waiting clients long before we gave up. */
  async outlast(milliseconds: number): Promise<void> {
    const { plan } = this.invocation;
    if (this.isHeld && plan.switch.pgbouncer && milliseconds >= plan.wait.writers)
      await this.lift().catch(() => undefined);
  }

  /** Lifts the freeze, so that the application does not wait for the deadline, and adds to the error how things stand. */
  async release(error: Error, { keepsFreeze = false }): Promise<Error> {
    if (this.state === "sealed" && error instanceof ConnectionLost) return amend(error, { after: SEALED });
    const leavesFreeze = error instanceof Declined || (error instanceof Unreachable && error.side === "target");
    if (!this.isHeld) return leavesFreeze ? this.tellOfFreeze(error) : error;
    const byItself = `the source takes writes again by itself at the freeze's deadline`;
    if (error instanceof Interruption && keepsFreeze)
      return amend(error, { after: `\nThe source is still frozen. Unless you go on, ${byItself}.` });

    try {
      if (!(await this.lift())) return amend(error, { after: SEALED });
      if (error instanceof FreezeExpired) return error;
      return amend(error, { after: "\nThe freeze is lifted: the source is taking writes again." });
    } catch (failure) {
      if (!(failure instanceof Failure)) throw failure;
      return amend(error, { after: `\nThe freeze could not be lifted. Unless it was sealed, ${byItself}.` });
    }
  }

  /** Another command's freeze is not ours to lift, since the target may be out of reach only from here. */
  private async tellOfFreeze(error: Error): Promise<Error> {
    const look = async (source: Connection): Promise<FreezeState | undefined> =>
      (await readSourceNotes(source)) && peekFreeze(source);
    const freezeState = this.invocation.isRollback
      ? undefined
      : await withSide(this.invocation, "source", look).catch(() => undefined);
    if (!freezeState?.frozen || freezeState.sealedAt !== null) return error;
    const until = timeOfDay(new Date(freezeState.deadline).toJSON());
    const way =
      error instanceof Declined
        ? "To finish the cutover: rcdml run"
        : "To give up the move, and lift the freeze now: rcdml abort";
    return amend(error, {
      after: `\nThe source is frozen, and refuses writes until ${until}. ${way}`,
    });
  }

  private lift(): Promise<boolean> {
    return withSide(this.invocation, "source", (source) => reopen(this.invocation, source));
  }
}

/** If `work` fails with the freeze held, that is lifted. If it ends so, the freeze is left for the next command. */
export async function withFreeze<Result>(
  invocation: Invocation,
  options: { keepsFreeze?: boolean },
  work: (freeze: Freeze) => Promise<Result>,
): Promise<Result> {
  const freeze = new Freeze(invocation);
  try {
    const result = await work(freeze);
    if (freeze.isHeld) await invocation.features.traffic.announce("handover");
    return result;
  } catch (error) {
    throw await freeze.release(asError(error), options);
  }
}

/** Lifts the freeze, and lets paused clients back onto the source. Returns false, and does nothing, if it is sealed. */
export async function reopen(command: Command, source: Connection): Promise<boolean> {
  if (!(await liftFreeze(source))) return false;
  await command.features.traffic.resume(command, source);
  return true;
}

export function freezeExpired(): FreezeExpired {
  return new FreezeExpired(
    "The freeze ended before Go Live, at downtime.max or after a failure.\nThe source is taking writes again, and nothing is lost. " +
      `Raise downtime.max if it was too short, then run: ${CUT_OVER}`,
  );
}

/** The recorded freeze, if it is still in force. If it has ended, the migration goes back to where Downtime is due. */
export async function standingDowntime(migration: Migration, freezeState: FreezeState): Promise<Downtime | undefined> {
  const { downtime } = migration.record;
  if (!downtime) return undefined;
  if (freezeState.frozen && freezeState.deadline === downtime.deadline) {
    migration.unchecked ??= downtime.unchecked;
    return downtime;
  }
  await migration.save({ phase: "bulk-copy", downtime: null, expired: true });
  migration.emit({
    type: "warning",
    message: "The last freeze has ended without Go Live, so the source is taking writes, and downtime is due again.",
  });
  return undefined;
}
