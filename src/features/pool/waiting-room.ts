import { setTimeout as sleep } from "node:timers/promises";
import type { Direction, Router } from "./router.js";

/** A statement was not run, because of the move. */
export class SwitchingError extends Error {
  override readonly name = "SwitchingError";

  constructor(
    readonly code:
      "RCDML_QUEUE_FULL" | "RCDML_WAIT_TIMEOUT" | "RCDML_ENDED" | "RCDML_SESSION_LOST" | "RCDML_WRONG_TARGET",
    message: string,
  ) {
    super(`${message} Nothing of it was written.`);
  }
}

/** In milliseconds. It outlasts a freeze that expires at the default `downtime.max`. */
export const DEFAULT_WAIT: number = 6 * 60_000;
/** Between two looks while somebody is waiting, in milliseconds. */
const INTERVAL = 10;
/** The longest that a timer can be set for. */
const FOREVER = 2 ** 31 - 1;

export function isOpen({ frozen, opening }: Direction): boolean {
  return !frozen && !opening;
}

/** Where statements wait, holding no connection, until a side takes writes. They leave in the order in which they came. */
export class WaitingRoom {
  private readonly waiters = new Set<(error?: Error) => void>();
  private watching = false;
  private ended = false;

  constructor(
    private readonly router: Router,
    private readonly limits: { maxWaiting: number; maxWaitMillis: number },
  ) {}

  get count(): number {
    return this.waiters.size;
  }

  /** `since` is when the statement was first tried. */
  async wait(since: number, signal?: AbortSignal): Promise<void> {
    signal?.throwIfAborted();
    const { maxWaiting, maxWaitMillis } = this.limits;
    if (this.ended) throw ended();
    if (this.count >= maxWaiting) {
      const message = `The database is moving, and ${maxWaiting} statements are waiting already (maxWaiting).`;
      throw new SwitchingError("RCDML_QUEUE_FULL", message);
    }
    return new Promise((resolve, reject) => {
      const abort = (): void => leave(signal?.reason as Error);
      const leave = (error?: Error): void => {
        clearTimeout(timer);
        signal?.removeEventListener("abort", abort);
        this.waiters.delete(leave);
        if (error) reject(error);
        else resolve();
      };
      const message = `The database is moving, and has taken no write for ${maxWaitMillis} ms (maxWaitMillis).`;
      const timer = setTimeout(
        () => leave(new SwitchingError("RCDML_WAIT_TIMEOUT", message)),
        Math.max(0, Math.min(FOREVER, since + maxWaitMillis - performance.now())),
      );
      signal?.addEventListener("abort", abort);
      this.waiters.add(leave);
      if (!this.watching) void this.watch();
    });
  }

  end(): void {
    this.ended = true;
    this.waiters.forEach((leave) => leave(ended()));
  }

  private async watch(): Promise<void> {
    for (this.watching = true; this.count > 0;) {
      await sleep(INTERVAL);
      const direction = await this.router.since(performance.now());
      if (isOpen(direction) || direction.astray) this.waiters.forEach((leave) => leave());
    }
    this.watching = false;
  }
}

function ended(): SwitchingError {
  return new SwitchingError("RCDML_ENDED", "The pool was ended while this statement waited.");
}
