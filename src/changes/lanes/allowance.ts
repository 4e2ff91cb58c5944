import { LatencyGovernor } from "../../copy/queue/latency.js";
import type { Emit } from "../../events.js";
import type { Plan } from "../../plan/plan.js";
import type { Connection } from "../../postgres/connect/connection.js";
import { readRoom } from "../../postgres/connect/room.js";
import { readControls } from "../../state/controls.js";

/** Unless the operator names a number of jobs. */
const MOST_LANES = 32;

const WAITING_FOR_DISK = `
  select count(*) from pg_stat_activity
  where pid = any ($1) and (wait_event_type = 'IO' and wait_event !~* '^wal' or wait_event ~* '^buffer_?io$')`;

export interface Brakes {
  plan: Pick<Plan, "jobs" | "namesJobs" | "throttle">;
  emit: Emit;
  /** For `throttle.latency`. */
  source: () => Promise<Connection>;
}

/** How many lanes may work. The brakes take away all but one: a merge that stood still would let the source's WAL pile up. */
export class Allowance {
  /** What the operator and the target's free connections allow. */
  most = 1;
  private wanted = 0;
  private open = true;
  /** The `performance.now()` at which `throttle.rate` has caught up with what was merged. */
  private freeAt = 0;
  private readonly governor: LatencyGovernor | undefined;

  constructor(
    private readonly target: Connection,
    private readonly brakes: Brakes,
  ) {
    const { latency } = brakes.plan.throttle;
    this.governor = latency === undefined ? undefined : new LatencyGovernor(latency, brakes.emit, "merge");
  }

  get lanes(): number {
    const braked = !this.open || this.governor?.isOverdue || this.freeAt > performance.now();
    return braked ? 1 : Math.min(this.most, Math.round(this.wanted));
  }

  /** A lane that waits for the disk costs no processor, so each of those makes room for more. */
  async look(pids: number[]): Promise<void> {
    const { target, governor } = this;
    const { plan, source } = this.brakes;
    const [controls, room, waiting, open] = await Promise.all([
      readControls(target),
      readRoom(target),
      target.value<number>(WAITING_FOR_DISK, [pids]),
      governor ? source().then((connection) => governor.allows(connection)) : true,
    ]);
    const named = controls.jobs ?? (plan.namesJobs ? plan.jobs : undefined);
    const called = named ?? plan.jobs + 2 * waiting;
    this.most = controls.paused ? 1 : Math.min(named ?? MOST_LANES, room.jobs);
    this.wanted = Math.max(called, pids.length === 0 ? this.wanted : 0.8 * this.wanted + 0.2 * called);
    this.open = open;
  }

  merged(bytes: number): void {
    const { rate } = this.brakes.plan.throttle;
    if (rate !== undefined) this.freeAt = Math.max(this.freeAt, performance.now() - 100) + (1000 * bytes) / rate;
  }
}
