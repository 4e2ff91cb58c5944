// A program of its own: see `Watchdog`.
import { setTimeout as sleep } from "node:timers/promises";
import { asError } from "../../errors.js";
import { liftFreeze, readFreeze, unseal } from "../../freeze/freeze-state.js";
import type { Address } from "../../postgres/connect/address.js";
import type { Connection } from "../../postgres/connect/connection.js";
import { Server } from "../../postgres/connect/server.js";
import { messages } from "../../processes/detached.js";
import { tryLockRunner, unlockRunner } from "../../state/runner-lock.js";
import { readSourceNotes } from "../../state/source-notes.js";
import { closeDatabase, openDatabase } from "./hosts.js";
import { forgetPause, readPause, resumeOntoSource } from "./pause.js";
import type { Briefing, News } from "./watchdog.js";
import { Poolers } from "./poolers.js";

/** In milliseconds: between looks; for a server, or for rcdml's own switch, to answer; and for either to come back. */
const [INTERVAL, SILENCE, GRACE] = [100, 2000, 600_000];
/** How long after the deadline clients are let go, whatever the source says or does not say. */
const BACKSTOP = 500;

async function connected(address: Address, work: (connection: Connection) => Promise<unknown>): Promise<void> {
  const server = new Server("source", { ...address, connect_timeout: undefined }, SILENCE);
  await server.withConnection("watchdog", work).finally(() => server.close());
}

class Watch {
  sealed = false;
  /** No command will finish what this one began. */
  abandoned = false;
  dueAt: number;
  private readonly poolers: Poolers;

  constructor(private readonly briefing: Briefing) {
    this.poolers = new Poolers(briefing.poolers);
    this.dueAt = performance.now() + briefing.milliseconds;
  }

  get overdue(): boolean {
    return performance.now() >= this.dueAt;
  }

  /** Resolves once the source has said where clients belong, and they are there. */
  async keep(): Promise<void> {
    for (;;) {
      try {
        return await connected(this.briefing.source, async (source) => {
          while (!(await this.settle(source))) await sleep(INTERVAL);
        });
      } catch {
        await sleep(5 * INTERVAL);
      }
    }
  }

  /** With the source out of reach or stuck, clients go on as far as we know. If it is sealed after all, it refuses their writes. */
  async backstop(): Promise<void> {
    while (performance.now() < this.dueAt + BACKSTOP) await sleep(INTERVAL);
    // If the seal is only learned of meanwhile, clients may have been let go without being pointed.
    const [giveUpAt, knewSeal] = [performance.now() + GRACE, this.sealed];
    while (performance.now() < giveUpAt && !(await this.letGo().catch(() => false))) await sleep(5 * INTERVAL);
    if (!knewSeal) await sleep(GRACE);
  }

  /** Says whether there is nothing more to do. */
  private async settle(source: Connection): Promise<boolean> {
    if (!(await readSourceNotes(source))) return this.letGo();
    if ((await readPause(source)) !== this.briefing.pause) return true;
    const freezeState = await readFreeze(source);
    this.sealed ||= freezeState.sealedAt !== null;
    if (!freezeState.frozen) return resumeOntoSource(source, this.poolers, this.briefing.pause);
    if (!this.sealed && !this.abandoned) return false;

    // A command that is at work is left to it, until the time is up.
    const alone = await tryLockRunner(source);
    if (!alone && !(this.sealed && this.overdue)) return false;
    if ((await readPause(source)) !== this.briefing.pause) return true;
    if (this.sealed) {
      await this.letGo();
      await forgetPause(source);
      return true;
    }
    if (await liftFreeze(source)) for (const other of this.briefing.others) await connected(other.source, liftFreeze);
    await unlockRunner(source);
    return false;
  }

  /** Of several PgBouncers, one that could not be pointed is tried again, so that they all end on one side. */
  private async letGo(): Promise<true> {
    const { routes, others, back, hosts } = this.briefing;
    const all = [this.briefing, ...others];
    const openTarget = async (): Promise<void> => {
      for (const { source, target } of hosts ? all : []) {
        await connected(source, closeDatabase);
        await connected(target, openDatabase);
      }
    };
    let failure: Error | undefined;
    try {
      for (const { target } of this.sealed && back ? all : []) await connected(target, unseal);
      if (this.sealed) await this.poolers.point(routes).finally(openTarget);
    } catch (error) {
      // An error is better for a client than no answer.
      if (!this.overdue) throw error;
      failure = asError(error);
    }
    await this.poolers.resume();
    if (failure && routes.length > 1) throw failure;
    return true;
  }
}

async function serve(): Promise<void> {
  const told = messages<Briefing | News>();
  const next = async (): Promise<Briefing | News | undefined> => (await told.next()).value;
  process.stdout.write("ready\n");
  const briefing = await next();
  if (typeof briefing !== "object") return;
  const watch = new Watch(briefing);
  let relieved = false;
  // Whoever sends this may follow it with a kill, so a freeze that no command is at work on is ended now.
  process.on("SIGTERM", () => (watch.abandoned = true));

  const listen = async (): Promise<void> => {
    let news;
    while ((news = await next()) === "sealed")
      [watch.sealed, watch.dueAt] = [true, Math.min(watch.dueAt, performance.now() + SILENCE + briefing.beforeSwitch)];
    if (news === "done") return;
    watch.abandoned ||= news === undefined;
    relieved = true;
    await new Promise(() => undefined);
  };
  const stand = async (): Promise<void> => {
    while (!relieved && !watch.overdue) await sleep(10);
    await watch.keep();
  };
  await Promise.race([listen(), stand(), watch.backstop()]);
}

// Not "rcdml …": whoever kills a hung rcdml by its name must not kill this too.
process.title = "pause-watchdog";
for (const signal of ["SIGTERM", "SIGHUP", "SIGINT"]) process.on(signal, () => undefined);
await serve();
process.exit(0);
