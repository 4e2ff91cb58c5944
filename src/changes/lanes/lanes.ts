import { setTimeout as sleep } from "node:timers/promises";
import type { Connection } from "../../postgres/connect/connection.js";
import { type Server, Unreachable } from "../../postgres/connect/server.js";
import type { Allowance } from "./allowance.js";

/** Between two looks at the allowance, in milliseconds. */
const TICK = 100;

export type Task = (lane: Connection) => Promise<void>;

/** Further connections to the target, which take one task after another. They stay open from one batch to the next. */
export class Lanes {
  /** The most that have worked at once. */
  most = 0;
  private readonly connections = new Map<number, Connection>();
  /** The first place that the target had no connection for. */
  private refusedAt = Infinity;

  constructor(
    private readonly server: Server,
    private readonly allowance: Allowance,
  ) {}

  /** Until `next` has no more, or no lane can connect. `next` is told how many lanes there are. */
  async run(next: (lanes: number) => Task | undefined): Promise<void> {
    const working = new Map<number, Promise<void>>();
    const errors: unknown[] = [];
    const over = new AbortController();
    const wanted = (): number => (over.signal.aborted ? 0 : Math.min(this.allowance.lanes, this.refusedAt));
    const fail = (error: unknown): void => {
      errors.push(error);
      over.abort();
    };
    const work = async (place: number): Promise<void> => {
      const lane = this.connections.get(place) ?? (await this.connect(place));
      while (lane && place < wanted()) {
        this.most = Math.max(this.most, place + 1);
        const task = next(wanted());
        if (task) await task(lane);
        else over.abort();
      }
    };
    const hire = (): void => {
      for (let place = 0; place < wanted(); place++) {
        if (working.has(place)) continue;
        const leave = (): void => void working.delete(place);
        working.set(place, work(place).catch(fail).then(leave));
      }
    };
    const looking = async (): Promise<void> => {
      while (await sleep(TICK, true, { signal: over.signal }).catch(() => false)) {
        await this.allowance.look([...this.connections.values()].map(({ pid }) => pid));
        hire();
      }
    };

    hire();
    const looked = looking().catch(fail);
    while (working.size > 0) await Promise.all(working.values());
    over.abort();
    await looked;
    if (errors.length > 0) throw errors[0];
  }

  close(): void {
    for (const connection of this.connections.values()) connection.close();
    this.connections.clear();
    this.refusedAt = Infinity;
  }

  private async connect(place: number): Promise<Connection | undefined> {
    try {
      const connection = await this.server.connect("lane");
      this.connections.set(place, connection);
      return connection;
    } catch (error) {
      if (!(error instanceof Unreachable)) throw error;
      this.refusedAt = Math.min(this.refusedAt, place);
      return undefined;
    }
  }
}
