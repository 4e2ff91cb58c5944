import { asError, CUT_OVER, Failure, Refusal } from "../../errors.js";
import type { PoolerPlan } from "../../plan/plan.js";
import { formatDuration, listed } from "../../plan/quantities.js";
import type { Route } from "../../state/record.js";
import { say, type Text } from "../../words.js";
import { ConsoleError } from "./admin-console.js";
import { adminOf, allOf, Pooler } from "./pooler.js";

/** All the PgBouncers in front of one database. What one of them fails to do does not keep the others from it. */
export class Poolers {
  readonly all: Pooler[];

  constructor(plans: PoolerPlan[]) {
    this.all = plans.map((plan) => new Pooler(plan));
  }

  /** Of several, says which one a text is about. */
  about({ plan }: Pooler, text: Text): Text {
    if (this.all.length === 1) return text;
    const { host, port } = adminOf(plan);
    return say`At ${host}:${port}: ${text}`;
  }

  pause(limit: number): Promise<void> {
    return this.each((pooler) =>
      pooler.pause(limit).catch(async (error: unknown) => {
        throw error instanceof ConsoleError && error.code === "pgbouncer-busy" ? await lingering(pooler, limit) : error;
      }),
    );
  }

  resume(): Promise<void> {
    return this.each((pooler) => pooler.resume());
  }

  /** One route for each. A file is rewritten first, so a PgBouncer that is down comes back on the right side. */
  point(routes: Route[]): Promise<void> {
    return this.each((pooler, index) => pooler.point(routes[index] as Route));
  }

  pointNewcomers(routes: Route[]): Promise<void> {
    return this.each((pooler, index) => pooler.pointNewcomers(routes[index] as Route));
  }

  removeProbes(): Promise<void> {
    return this.each((pooler) => pooler.removeProbe());
  }

  close(): void {
    this.all.forEach((pooler) => pooler.close());
  }

  private async each(work: (pooler: Pooler, index: number) => Promise<void>): Promise<void> {
    await allOf(
      this.all.map((pooler, index) =>
        work(pooler, index).catch((error: unknown) =>
          Promise.reject(error instanceof Failure ? error.restated(this.about(pooler, error.problem)) : asError(error)),
        ),
      ),
    );
  }
}

async function lingering(pooler: Pooler, limit: number): Promise<Refusal> {
  const clients = (await pooler.busyClients().catch(() => [])).map(({ name }) => name);
  return new Refusal(
    "pgbouncer-busy",
    `PgBouncer's PAUSE did not finish in ${formatDuration(limit)} (wait.writers)${clients.length > 0 ? `: it waits for ${listed(clients)}` : ""}.`,
    say`End that client's transaction or session, then run: ${CUT_OVER}`,
  );
}
