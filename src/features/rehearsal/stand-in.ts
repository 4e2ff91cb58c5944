import type { Fence, Frozen } from "../../cutover/participant.js";
import { Refusal } from "../../errors.js";
import { afterWriters, type Writable } from "../../freeze/writers.js";
import type { Using } from "../../migration/migration.js";
import { type Mark, markWithToken } from "../../migration/syncing/catch-up.js";
import type { Sides } from "../../postgres/connect/workers.js";
import { readDoubted } from "../../state/tables.js";
import { say } from "../../words.js";

/** Makes the guard's round trips, while the source goes on taking writes. With no guard, a rehearsal could not freeze it even by mistake. */
export class StandIn implements Fence {
  constructor(
    private readonly migration: Sides & Using<"plan" | "emit" | "intake" | "isAsIfFrozen" | "mark">,
    private readonly tables: Writable,
  ) {}

  install(): Promise<void> {
    return Promise.resolve();
  }

  waitForWriters(): Promise<void> {
    const { source, plan, emit } = this.migration;
    return afterWriters(source, this.tables, plan.wait.writers, () => Promise.resolve()).catch((error: unknown) => {
      if (!(error instanceof Refusal)) throw error;
      emit({
        type: "warning",
        code: "would-stop",
        message: say`The real run would have stopped here. ${error.problem}`,
      });
    });
  }

  async freeze(): Promise<Frozen> {
    const { migration } = this;
    const mark = (): Promise<Mark> => markWithToken(migration);
    migration.isAsIfFrozen = true;
    const marker = await afterWriters(migration.source, this.tables, migration.plan.wait.writers, mark).catch(
      (error: unknown) => (error instanceof Refusal ? mark() : Promise.reject(error as Error)),
    );
    return { deadline: 0, marker };
  }

  async look<Found>(read: () => Promise<Found>): Promise<{ marker: Mark; found: Found }> {
    const [found, marker] = await Promise.all([read(), markWithToken(this.migration)]);
    return { marker, found };
  }

  async requireHeld({ position }: Mark): Promise<void> {
    await Promise.all([readDoubted(this.migration.target), this.migration.intake.findsNothingBefore(position)]);
  }

  /** A commit on the source stands in for it. */
  async seal(): Promise<void> {
    await this.migration.mark();
    this.migration.isAsIfFrozen = false;
  }
}
