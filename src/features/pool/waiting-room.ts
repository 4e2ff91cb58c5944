import { setTimeout as sleep } from "node:timers/promises";
import type { Bearing, Compass } from "./compass.js";

/** A statement was not run, because the freeze went on for too long or too many were waiting. */
export class SwitchingError extends Error {
  override readonly name = "SwitchingError";

  constructor(
    readonly code: "RCDML_QUEUE_FULL" | "RCDML_WAIT_TIMEOUT" | "RCDML_ENDED",
    message: string,
  ) {
    super(`${message} Nothing of it was written.`);
  }
}

interface Waiter {
  giveUpAt: number;
  resolve: () => void;
  reject: (error: Error) => void;
}

/** Between two looks while somebody is waiting, in milliseconds. */
const INTERVAL = 10;

export function isOpen({ frozen, opening }: Bearing): boolean {
  return !frozen && !opening;
}

/** Where statements wait, holding no connection, until a side takes writes. They leave in the order in which they came. */
export class WaitingRoom {
  private readonly waiters: Waiter[] = [];
  private watching = false;

  constructor(
    private readonly compass: Compass,
    private readonly limits: { maxWaiting: number; maxWaitMillis: number },
  ) {}

  get count(): number {
    return this.waiters.length;
  }

  /** `since` is when the statement was first tried. */
  wait(since: number): Promise<void> {
    const { maxWaiting, maxWaitMillis } = this.limits;
    if (this.count >= maxWaiting) {
      const message = `The database is moving, and ${maxWaiting} statements are waiting already (maxWaiting).`;
      return Promise.reject(new SwitchingError("RCDML_QUEUE_FULL", message));
    }
    return new Promise((resolve, reject) => {
      this.waiters.push({ resolve, reject, giveUpAt: since + maxWaitMillis });
      if (!this.watching) void this.watch();
    });
  }

  end(): void {
    for (const { reject } of this.waiters.splice(0))
      reject(new SwitchingError("RCDML_ENDED", "The pool was ended while this statement waited."));
  }

  private async watch(): Promise<void> {
    for (this.watching = true; this.count > 0;) {
      await sleep(INTERVAL);
      const bearing = await this.compass.since(performance.now());
      const now = performance.now();
      const message = `The database is moving, and has taken no write for ${this.limits.maxWaitMillis} ms (maxWaitMillis).`;
      for (const waiter of this.waiters.splice(0)) {
        if (now >= waiter.giveUpAt) waiter.reject(new SwitchingError("RCDML_WAIT_TIMEOUT", message));
        else if (isOpen(bearing)) waiter.resolve();
        else this.waiters.push(waiter);
      }
    }
    this.watching = false;
  }
}
