import { Outpaced } from "../../errors.js";
import type { Eviction } from "../locks/lock-watch.js";
import type { Server } from "./server.js";

/** One long wait behind the application is no sign that the work is hopeless, however much time it took. */
const FEWEST_TRIES = 10;

/** Counts how often each piece of work has given way without getting done. A piece is named as in `copy public.orders`. */
export class Patience {
  private readonly setbacks = new Map<string, { since: number; tries: number }>();

  constructor(private readonly server: Server) {}

  /** Returns when it is time for the next try, or refuses. */
  async gaveWay(work: string, { waiter }: Eviction): Promise<void> {
    const { patience, onGivingWay } = this.server.courtesy;
    const setback = this.setbacks.get(work) ?? { since: Date.now(), tries: 0 };
    this.setbacks.set(work, setback);
    const who = `pid ${waiter.pid}${waiter.name && `, ${waiter.name}`}`;
    if (++setback.tries === 1)
      onGivingWay(`The application (${who}) needed a lock that was taken to ${work}. That work will be done again.`);
    if (setback.tries >= FEWEST_TRIES && Date.now() - setback.since >= patience) {
      throw new Outpaced(
        `Cannot ${work} without making the application wait: it needed the lock ${setback.tries} times in a row (last: ${who}).\n` +
          "It was never kept waiting, and what is finished is kept. Pause whatever truncates, alters or locks tables, " +
          "or raise wait.transactions, then run the same command again.",
      );
    }
    await this.server.sleep(Math.min(25 * 2 ** setback.tries, 1000));
  }

  finished(work: string): void {
    this.setbacks.delete(work);
  }
}
