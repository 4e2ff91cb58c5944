import { type ChildProcessByStdio, spawn } from "node:child_process";
import { once } from "node:events";
import type { Readable, Writable } from "node:stream";
import { fileURLToPath } from "node:url";
import { Failure } from "../../errors.js";
import type { PoolerPlan } from "../../plan/plan.js";
import type { Address } from "../../postgres/connect/address.js";
import type { Route } from "../../state/record.js";

/** It goes by a pipe, where no process list shows its passwords. */
export interface Briefing {
  source: Address;
  target: Address;
  /** Before clients are sent to the target, it must be unsealed in a rollback, and opened with `switch.hosts`. */
  back: boolean;
  hosts: boolean;
  poolers: PoolerPlan[];
  /** Where each is to point once the source is sealed. */
  routes: Route[];
  /** The pause's deadline on the source's clock, and how far off that is. */
  pause: number;
  milliseconds: number;
}

/** `handover`: the freeze is left standing for the next command. An end of input with neither that nor `done` is a kill. */
export type News = "sealed" | "handover" | "done";

/** A process that outlives rcdml, and lets PgBouncer's clients go on if rcdml does not. */
export class Watchdog {
  private constructor(private readonly child: ChildProcessByStdio<Writable, Readable, null>) {}

  /** Resolves once it is running. Until it is briefed it does nothing, and it goes when we go. */
  static async start(): Promise<Watchdog> {
    const program = fileURLToPath(new URL("../features/traffic/watchdog-program.js", import.meta.url));
    const child = spawn(process.execPath, [program], { detached: true, stdio: ["pipe", "pipe", "ignore"] });
    child.stdin.on("error", () => undefined);
    const started = await Promise.race([
      once(child.stdout, "data").then(() => true),
      once(child, "exit").then(() => false),
    ]).catch(() => false);
    if (started) return new Watchdog(child);
    throw new Failure(
      `Cannot start ${program}, which releases PgBouncer's clients if rcdml dies.\nNo client was held. Reinstall rcdml, then run the same command again.`,
    );
  }

  /** Resolves once the watchdog is sure to get it. */
  async tell(line: Briefing | News): Promise<void> {
    if (this.child.stdin.writableEnded) return;
    const written = await new Promise((resolve) =>
      this.child.stdin.write(`${JSON.stringify(line)}\n`, (error) => resolve(!error)),
    );
    if (line === "done" || line === "handover") this.child.stdin.end();
    if (written || line === "done" || line === "sealed") return;
    throw new Failure(
      "The process that releases PgBouncer's clients if rcdml dies has gone.\nRun the same command again.",
    );
  }
}
