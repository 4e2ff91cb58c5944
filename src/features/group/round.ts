import { EventEmitter, once } from "node:events";
import { asFailure, CUT_OVER, type Failure, FreezeExpired, Interruption, Refusal } from "../../errors.js";
import type { Emit, Event } from "../../events.js";
import { peekFreeze } from "../../freeze/freeze-state.js";
import type { Peers } from "../../migration/features.js";
import type { Invocation } from "../../migration/migration.js";
import { say } from "../../words.js";
import type { Member, Roster } from "./members.js";
import { liftLeader } from "./standing.js";

/** Nothing is wrong, but the databases must begin their cutover again, together. */
export class StartOver extends Refusal {}

/** Each database would say these, and they are true of all. */
const SAID_ONCE = ["cutover", "ready", "finishing", "freeze-lifted", "freeze-expired"];

/**
 * One attempt at a command, on all the databases. Each runs it as it would alone; here they take turns, and wait for one another.
 * Before the seal the first failure stops them all, and after it none does.
 */
export class Round {
  private readonly failures: Failure[] = [];
  private readonly stopping = new AbortController();
  private readonly changes = new EventEmitter().setMaxListeners(0);
  private readonly arrivals = new Map<string, Set<Member>>();
  private readonly gone = new Set<Member>();
  private readonly shared = new Map<string, Promise<unknown>>();
  private readonly queue: Member[] = [];
  private isSealed = false;
  private isAnswered = false;
  private id: string | undefined;

  /** With `inStep`, no database connects again by itself. Without `atOnce`, they come one after another. */
  constructor(
    private readonly roster: Roster,
    private readonly how: { atOnce: boolean; inStep?: boolean },
  ) {
    this.id = roster.members[0]?.notes?.id;
  }

  /** The failure that has caused the others. */
  get failure(): Failure | undefined {
    const rank = (each: Failure): number =>
      [FreezeExpired, Interruption].findIndex((kind) => each instanceof kind) * 2 + (each instanceof StartOver ? 1 : 0);
    return this.failures.toSorted((a, b) => rank(a) - rank(b))[0];
  }

  /** Undefined if it has failed. */
  async run<Result>(member: Member, work: (invocation: Invocation) => Promise<Result>): Promise<Result | undefined> {
    const { invocation, database } = member;
    const signal = AbortSignal.any([invocation.signal, this.stopping.signal]);
    const [leader] = this.roster.members as [Member];
    // The leader asks, when it has said what the operator must know. A no stops the others.
    const confirm: Invocation["confirm"] = async (question) => {
      if (this.how.atOnce && member !== leader)
        await this.until(() => this.isAnswered || this.gone.has(leader) || signal.aborted);
      if (signal.aborted) throw new Interruption("interrupted", "Stopped.");
      await invocation.confirm(question);
      this.isAnswered = true;
      this.announce();
    };
    try {
      return await work({ ...invocation, signal, confirm, emit: this.emitFor(member), peers: this.peersOf(member) });
    } catch (error) {
      const failure = asFailure(error);
      const isOfAll = [Interruption, FreezeExpired].some((kind) => failure instanceof kind);
      this.fail(isOfAll || /^(declined|unconfirmed)$/.test(failure.code) ? failure : failure.within(`In ${database}`));
      return undefined;
    } finally {
      this.gone.add(member);
      this.announce();
    }
  }

  private fail(failure: Failure): void {
    this.failures.push(failure);
    // Once the leader is asked to seal, it must be heard out.
    if (this.how.atOnce && !this.hasMet("seal") && !this.isSealed) this.stopping.abort();
    this.announce();
  }

  private announce(): void {
    this.changes.emit("change");
  }

  private hasMet(point: string): boolean {
    return this.arrivals.get(point)?.size === this.roster.members.length;
  }

  private async until(isSo: () => boolean, signal?: AbortSignal): Promise<void> {
    for (;;) {
      signal?.throwIfAborted();
      if (isSo()) return;
      await once(this.changes, "change", { signal }).catch(() => undefined);
    }
  }

  private arrive(point: string, member: Member): () => boolean {
    const arrived = this.arrivals.get(point) ?? new Set();
    this.arrivals.set(point, arrived.add(member));
    const haveAll = (): boolean => this.roster.members.every((other) => arrived.has(other) || this.gone.has(other));
    if (haveAll()) this.announce();
    return haveAll;
  }

  private peersOf(member: Member): Peers {
    const { group, members } = this.roster;
    const [leader] = members as [Member];
    const meet: Peers["meet"] = (point, signal) => this.until(this.arrive(point, member), signal);
    const share = <Value>(what: string, find: () => Promise<Value>): Promise<Value> =>
      this.shared.set(what, this.shared.get(what) ?? find()).get(what) as Promise<Value>;
    return {
      group,
      meet,
      isInStep: this.how.inStep === true,
      others: members.filter((each) => each !== member).map(({ invocation }) => invocation.addresses),
      hasFailed: () => this.failure !== undefined && !(this.failure instanceof Interruption),
      share,
      inTurn: async (work, signal) => {
        this.queue.push(member);
        try {
          await this.until(() => this.queue[0] === member, signal);
          return await work();
        } finally {
          this.queue.splice(this.queue.indexOf(member), 1);
          this.announce();
        }
      },
      meetToSeal: async (deadline, signal) => {
        if ((await share("seal", () => Promise.resolve(deadline))) !== deadline) throw startOver();
        signal.throwIfAborted();
        await meet("seal", signal);
        if (!this.hasMet("seal")) throw startOver();
      },
      awaitLeader: async () => {
        await this.until(() => member === leader || this.isSealed || this.gone.has(leader));
        if (member !== leader && !this.isSealed) throw new Interruption("interrupted", "Stopped.");
      },
      noteSeal: () => {
        this.isSealed = true;
        this.announce();
      },
      lift: async (database, { isRollback }) => {
        const { deadline, frozen } = await peekFreeze(database);
        if (frozen && this.how.inStep && !this.failure && !member.invocation.signal.aborted) this.fail(startOver());
        const side = isRollback ? "target" : database.side;
        return member === leader || deadline === 0 || liftLeader(leader, side, database, deadline);
      },
    };
  }

  /** The screen and the history follow one database: the one whose turn it is, or else the leader. */
  private emitFor(member: Member): Emit {
    const { database, invocation } = member;
    const leads = member === this.roster.members[0];
    return (event: Event) => {
      const hasTurn = !this.how.atOnce || this.queue[0] === member;
      if ("message" in event) {
        if (!SAID_ONCE.includes("code" in event ? event.code : ""))
          invocation.emit({ ...event, database, message: say`In ${database}: ${event.message}` });
        else if (leads) invocation.emit(event);
      } else if (hasTurn || (leads && this.queue.length === 0)) {
        const run = "migration" in event && { migration: (this.id ??= event.migration) as string };
        invocation.emit({ ...event, ...run, ...(hasTurn && { database }) });
      }
    };
  }
}

function startOver(): StartOver {
  return new StartOver(
    "freeze-lifted",
    "The databases could not stay frozen together, as after a schema change in one of them.",
    say`They all take writes. Run: ${CUT_OVER}`,
  );
}
