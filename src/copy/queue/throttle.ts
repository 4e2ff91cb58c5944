import { EventEmitter, once } from "node:events";
import { setTimeout as sleep } from "node:timers/promises";
import { asError } from "../../errors.js";
import type { Emit } from "../../events.js";
import type { Plan } from "../../plan/plan.js";
import { counted } from "../../plan/quantities.js";
import { explainFewerJobs } from "../../plan/sizing.js";
import type { Connection } from "../../postgres/connect/connection.js";
import { readRoom, type Room, tightest } from "../../postgres/connect/room.js";
import type { Server } from "../../postgres/connect/server.js";
import type { Side } from "../../postgres/connect/sqlstate.js";
import type { Servers, Sides } from "../../postgres/connect/workers.js";
import { SnapshotExpired } from "../../postgres/wal/snapshot.js";
import { countWorkerSets, readControls } from "../../state/controls.js";
import { rcdml, say } from "../../words.js";
import { LatencyGovernor } from "./latency.js";

/** Resolves when this many more bytes may be read. */
export type Pace = (bytes: number) => Promise<void>;

/** What the throttle are on, as the operator is told. */
export type Work = "copy" | "comparison" | "purge";

/** Its two connections must be free for as long as the throttle are on. */
export interface Throttled extends Sides {
  servers: Servers;
  plan: Pick<Plan, "jobs" | "throttle">;
  emit: Emit;
  /** It is a `worker`, which has its own number of jobs, and not the runner. */
  guest?: boolean;
  work?: Work;
  /** The state may be gone, and the operator's controls with it. */
  isStateless?: boolean;
  /** The `performance.now()` from which the snapshot that is being read is to be given up. */
  expiresAt?: number;
}

const TICK = 100;

/** The number of jobs that the operator was last told there is no room for. */
const refused = new WeakMap<Server, number>();

const polled = new WeakSet<Connection>();

/** Whether a throttle is on, and keeps this connection to the target and its fellow busy. */
export function isPolled(target: Connection): boolean {
  return polled.has(target);
}

/** Runs `work` under the operator's controls and the plan's throttles. */
export async function withThrottle<Result>(
  throttled: Throttled,
  work: (throttle: Throttle) => Promise<Result>,
): Promise<Result> {
  const { servers, source, target } = throttled;
  // The latency and the connections that count are those of the server which is read.
  if (source.name !== servers.source.name)
    return servers.source.withConnection("probe", (standby) => withThrottle({ ...throttled, source: standby }, work));
  const throttle = new Throttle(throttled);
  await throttle.look();
  const ended = new AbortController();
  const looking = (async (): Promise<void> => {
    while (await sleep(TICK, true, { signal: ended.signal }).catch(() => false)) await throttle.look();
  })().catch((error: unknown) => throttle.fail(asError(error)));
  polled.add(target);
  try {
    return await work(throttle);
  } finally {
    polled.delete(target);
    ended.abort();
    await looking;
  }
}

export class Throttle {
  readonly guest: boolean;
  /** The plan sets a throttle. */
  readonly throttles: boolean;
  private wanted: number;
  private room: Room | undefined;
  /** The processes that share the rate. */
  private workerSets = 1;
  private paused = false;
  /** Whether the source's latency allows reading during this tick. */
  private open = true;
  private looked = false;
  private readonly freeAt = { source: 0, target: 0 };
  private failure: Error | undefined;
  private readonly ticks = new EventEmitter().setMaxListeners(0);
  private readonly governor: LatencyGovernor | undefined;

  constructor(private readonly throttled: Throttled) {
    const { jobs, throttle } = throttled.plan;
    this.wanted = jobs;
    this.guest = throttled.guest ?? false;
    this.throttles = (throttle.rate ?? throttle.latency) !== undefined;
    this.governor =
      throttle.latency === undefined
        ? undefined
        : new LatencyGovernor(throttle.latency, throttled.emit, throttled.work ?? "copy");
  }

  /** As many as are wanted, if that leaves the application room to log in. */
  get jobs(): number {
    const { wanted, room } = this;
    const { servers, emit } = this.throttled;
    if (!room || room.jobs >= wanted) return wanted;
    if (refused.get(servers.target) !== wanted) {
      const { problem, fix } = explainFewerJobs(room, wanted);
      emit({ type: "warning", code: "connection-limit", message: say`${problem} ${fix}` });
      refused.set(servers.target, wanted);
    }
    return room.jobs;
  }

  get expired(): boolean {
    return performance.now() >= (this.throttled.expiresAt ?? Infinity);
  }

  /** A paused chunk stands still where it is, until its snapshot expires. Time spent idle earns no burst. Each side has the whole rate. */
  readonly pace = async (bytes: number, side: Side = "source"): Promise<void> => {
    const { rate } = this.throttled.plan.throttle;
    if (rate !== undefined) {
      this.freeAt[side] =
        Math.max(this.freeAt[side], performance.now() - 50) + ((bytes * this.workerSets) / rate) * 1000;
      for (const dueAt = this.freeAt[side]; dueAt > performance.now() && !this.failure;)
        await this.throttled.servers.source.sleep(Math.min(TICK, dueAt - performance.now()));
    }
    await this.until(() => (this.paused ? this.expired : this.open && !this.governor?.isOverdue));
    if (this.paused) throw new SnapshotExpired();
  };

  /** Waits while the work is paused, and says whether that has outlasted the snapshot. */
  async pausedTooLong(): Promise<boolean> {
    await this.until(() => !this.paused || this.expired);
    return this.paused;
  }

  whilePaused(): Promise<void> {
    return this.until(() => !this.paused);
  }

  async look(): Promise<void> {
    const { source, target, plan, emit, work = "copy" } = this.throttled;
    const [controls, open, ...rooms] = await Promise.all([
      this.throttled.isStateless ? { paused: false, jobs: null } : readControls(target),
      this.governor?.allows(source) ?? true,
      readRoom(source),
      readRoom(target),
    ]);
    this.room = tightest(rooms);
    const [paused, jobs] = [controls.paused, (this.guest ? null : controls.jobs) ?? plan.jobs];
    if (plan.throttle.rate !== undefined) this.workerSets = Math.max(1, await countWorkerSets(target));
    if (paused && !this.paused)
      emit({
        type: "warning",
        code: "suspended",
        message: say`The ${work} is suspended. To go on, run: ${rcdml("resume")}`,
      });
    if (!paused && this.paused) emit({ type: "note", code: "resumed", message: `The ${work} is resumed.` });
    if (this.looked && jobs !== this.wanted && jobs <= this.room.jobs)
      emit({ type: "note", code: "workers", message: `Working with ${counted(jobs, "job")}.` });
    [this.paused, this.wanted, this.open, this.looked] = [paused, jobs, open, true];
    this.ticks.emit("tick");
  }

  fail(error: Error): void {
    this.failure = error;
    this.ticks.emit("tick");
  }

  private async until(free: () => boolean): Promise<void> {
    while (!this.failure && !free()) await once(this.ticks, "tick");
    if (this.failure) throw this.failure;
  }
}
