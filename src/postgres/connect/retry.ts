import { Busy, ConnectionLost, type Failure, Outpaced, TableRewritten } from "../../errors.js";
import { hasCode, SnapshotGone, SQLSTATE } from "./sqlstate.js";

/** The failures that another try may cure. Of a schema change, only the catalogs can tell. */
export const passes = {
  connection: (error: unknown): error is Failure => error instanceof ConnectionLost && error.code !== "cannot-connect",
  /** For a follower, which nobody is there to start again. It tries for ever, at the pace of its passes. */
  deploy: (error: unknown): error is Failure => error instanceof Busy || error instanceof Outpaced,
  lock: (error: unknown): boolean => hasCode(error, SQLSTATE.lockNotAvailable, SQLSTATE.deadlock),
  rewrite: (error: unknown): error is TableRewritten => error instanceof TableRewritten,
  cancellation: (error: unknown): error is SnapshotGone => error instanceof SnapshotGone,
  slot: (error: unknown): boolean => hasCode(error, SQLSTATE.objectInUse),
  /** A relation that goes after its name was looked up cannot be opened, which counts as an internal error. */
  removal: (error: unknown): boolean =>
    hasCode(error, SQLSTATE.undefinedTable, SQLSTATE.unknownSchema)
      ? error.message.includes("rcdml")
      : hasCode(error, SQLSTATE.deadlock, SQLSTATE.internalError),
};

/**
 * Work is given up once it has failed `fewest` times in a row, and for as long as the plan's `wait` allows: one long
 * setback is no sign that it is hopeless. The pause after each doubles from the first to the last, in milliseconds.
 */
const POLICY = {
  connection: { fewest: 1, pause: [250, 5000] },

  tableLock: { fewest: 1, pause: [100, 1000] },
  sequenceLock: { fewest: 1, pause: [50, 50] },
  givingWay: { fewest: 10, pause: [50, 1000] },
  rewrite: { fewest: 10, pause: [0, 0] },
  cancellation: { fewest: 10, pause: [0, 0] },
  // Work that fails with no further change, and the following itself.
  schemaChange: { fewest: 6, pause: [0, 0] },
  regrouping: { fewest: 3, pause: [0, 0] },
  overtaking: { fewest: 2, pause: [0, 0] },
  // A killed reader's backend needs a moment to go.
  slot: { fewest: 250, pause: [20, 20] },
  // `cleanup` drops up to four sets of our objects, and a slow look can meet each of them.
  removal: { fewest: 5, pause: [0, 0] },
} as const;

/** The failures in a row of one piece of work. */
export class Setbacks {
  count = 0;
  /** When the first was. */
  since = 0;

  constructor(
    private readonly kind: keyof typeof POLICY,
    private readonly patience = 0,
  ) {}

  /** Counts one more, and says whether to try again. */
  bear(): boolean {
    if (this.count++ === 0) this.since = Date.now();
    return this.areFew || this.timeLeft > 0;
  }

  /** The work has got further. */
  forget(): void {
    this.count = 0;
  }

  get areFew(): boolean {
    return this.count < POLICY[this.kind].fewest;
  }

  get timeLeft(): number {
    return this.since + this.patience - Date.now();
  }

  get pause(): number {
    const [first, last] = POLICY[this.kind].pause;
    return Math.min(first * 2 ** Math.min(this.count - 1, 16), last);
  }
}
