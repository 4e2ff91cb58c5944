import { Failure } from "../../errors.js";
import type { PoolerPlan } from "../../plan/plan.js";
import type { Address } from "../../postgres/connect/address.js";
import { Detached } from "../../processes/detached.js";
import type { Route } from "../../state/record.js";

export interface Briefing {
  source: Address;
  target: Address;
  /** The databases that are sealed with this one. */
  others: Record<"source" | "target", Address>[];
  /** Before clients are sent to the target, it must be unsealed in a rollback, and opened with `switch.hosts`. */
  back: boolean;
  hosts: boolean;
  poolers: PoolerPlan[];
  /** Where each is to point once the source is sealed. */
  routes: Route[];
  /** The pause's deadline on the source's clock, and how far off that is. */
  pause: number;
  milliseconds: number;
  /** How long a hook may delay the switch. */
  beforeSwitch: number;
}

/** `handover`: the freeze is left standing for the next command. An end of input with neither that nor `done` is a kill. */
export type News = "sealed" | "handover" | "done";

/** A process that outlives rcdml, and lets PgBouncer's clients go on if rcdml does not. */
export class Watchdog {
  private relieved = false;

  private constructor(private readonly program: Detached<Briefing | News>) {}

  /** Resolves once it is running. Until it is briefed it does nothing, and it goes when we go. */
  static async start(): Promise<Watchdog> {
    const program = new Detached<Briefing | News>("features/traffic/watchdog-program");
    if (await program.ready) return new Watchdog(program);
    throw new Failure(
      "pgbouncer",
      `Cannot start ${program.path}, which releases PgBouncer's clients if rcdml dies.`,
      "No client was held. Reinstall rcdml, then run the same command again.",
    );
  }

  /** Resolves once the watchdog is sure to get it. */
  async tell(line: Briefing | News): Promise<void> {
    if (this.relieved) return;
    this.relieved = line === "done" || line === "handover";
    const written = await this.program.tell(line);
    if (written || line === "done" || line === "sealed") return;
    throw new Failure(
      "pgbouncer",
      "The process that releases PgBouncer's clients if rcdml dies has gone.",
      "Run the same command again.",
    );
  }
}
