import { Outpaced } from "../../errors.js";
import { describeWaiter, type Eviction } from "../locks/lock-watch.js";
import { Setbacks } from "./retry.js";
import type { Server } from "./server.js";

/** What a piece of work holds that the application may wait for: the words for that, and for the cause. */
const HELD = {
  lock: {
    needed: "needed a lock that was taken",
    next: "That work will be done again.",
    again: "needed the lock",
    cause: "truncates, alters or locks tables",
  },
  snapshot: {
    needed: "had to wait for the snapshot that was taken",
    next: "That work goes on in a new snapshot.",
    again: "needed the snapshot gone",
    cause: "builds indexes concurrently",
  },
};

/** Counts how often each piece of work has given way without getting done. A piece is named as in `copy public.orders`. */
export class Patience {
  private readonly setbacks = new Map<string, Setbacks>();

  constructor(
    private readonly server: Server,
    private readonly held: keyof typeof HELD = "lock",
  ) {}

  /** Returns when it is time for the next try, or refuses. */
  async gaveWay(work: string, eviction: Eviction): Promise<void> {
    const { patience, onGivingWay } = this.server.courtesy;
    const setbacks = this.setbacks.get(work) ?? new Setbacks("givingWay", patience);
    this.setbacks.set(work, setbacks);
    const [who, { needed, next, again, cause }] = [describeWaiter(eviction), HELD[this.held]];
    if (setbacks.count === 0) onGivingWay(`The application (${who}) ${needed} to ${work}. ${next}`);
    if (!setbacks.bear()) {
      throw new Outpaced(
        "outpaced",
        `Cannot ${work} without making the application wait: it ${again} ${setbacks.count} times in a row (last: ${who}).`,
        `It was never kept waiting, and what is finished is kept. Stop whatever ${cause}, ` +
          "or raise wait.transactions, then run the same command again.",
      );
    }
    await this.server.sleep(setbacks.pause);
  }

  finished(work: string): void {
    this.setbacks.delete(work);
  }
}
