// A program of its own: see `Sentry`.
import { createInterface } from "node:readline";
import { setTimeout as sleep } from "node:timers/promises";
import type { Address } from "../postgres/address.js";
import type { Connection } from "../postgres/connection.js";
import { Server } from "../postgres/server.js";
import { tryLockRunner, unlockRunner } from "../state/runner-lock.js";
import { readSourceNotes } from "../state/source-notes.js";
import { liftFreeze, readLease, unseal } from "./lease.js";
import { Pooler } from "./pooler.js";
import type { Briefing, Farewell } from "./sentry.js";
import { forgetPause, readPause, resumeOntoSource } from "./traffic.js";

/** In milliseconds: between looks; for a server to answer; and for PgBouncer to come back, after the deadline. */
const [INTERVAL, SILENCE, GRACE] = [100, 2000, 60_000];

async function connected(address: Address, work: (connection: Connection) => Promise<void>): Promise<void> {
  const server = new Server("source", { ...address, connect_timeout: undefined }, SILENCE);
  await server.withConnection("sentry", work).finally(() => server.close());
}

class Watch {
  private readonly pooler: Pooler;
  private sealed = false;

  constructor(
    private readonly briefing: Briefing,
    private readonly dueAt: number,
    /** The command was killed, and meant to leave no freeze behind. */
    private readonly abandoned: boolean,
  ) {
    this.pooler = new Pooler(briefing.pooler);
  }

  private get overdue(): boolean {
    return performance.now() >= this.dueAt;
  }

  async keep(): Promise<void> {
    while (performance.now() < this.dueAt + GRACE) {
      try {
        return await connected(this.briefing.source, async (source) => {
          while (!(await this.settle(source))) await sleep(INTERVAL);
        });
      } catch {
        // With the source out of reach, clients go on where they were. If it is sealed after all, it refuses their writes.
        if (this.overdue && (await this.letGo().catch(() => false))) return;
        await sleep(INTERVAL);
      }
    }
  }

  /** Says whether there is nothing more to do. */
  private async settle(source: Connection): Promise<boolean> {
    if (!(await readSourceNotes(source))) return this.letGo();
    if ((await readPause(source)) !== this.briefing.pause) return true;
    const lease = await readLease(source);
    this.sealed = lease.sealedAt !== null;
    if (!lease.frozen) return resumeOntoSource(source, this.pooler, this.briefing.pause);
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
    await liftFreeze(source);
    await unlockRunner(source);
    return false;
  }

  private async letGo(): Promise<true> {
    const { route, unseal: other } = this.briefing;
    try {
      if (this.sealed && other) await connected(other, unseal);
      if (this.sealed) await this.pooler.point(route);
    } catch (error) {
      // An error is better for a client than no answer.
      if (!this.overdue) throw error;
    }
    await this.pooler.resume();
    return true;
  }
}

async function serve(): Promise<void> {
  const lines = createInterface(process.stdin)[Symbol.asyncIterator]();
  const next = async (): Promise<Briefing | Farewell | undefined> => {
    const line = await lines.next();
    return line.done ? undefined : (JSON.parse(line.value) as Briefing | Farewell);
  };
  process.stdout.write("ready\n");
  const briefing = await next();
  if (typeof briefing !== "object") return;
  const dueAt = performance.now() + briefing.milliseconds;
  const farewell = await Promise.race([next(), sleep(briefing.milliseconds, "late")]);
  if (farewell !== "done") await new Watch(briefing, dueAt, farewell === undefined).keep();
}

process.title = "rcdml sentry";
process.stdout.on("error", () => undefined);
await serve();
process.exit(0);
