import { readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { SwitchingPool } from "../../src/features/pool/pool.js";
import { Bouncer } from "../support/bouncer.js";
import type { Database } from "../support/database.js";
import type { Move } from "../support/move.js";
import { type Client, reconnecting } from "./application.js";
import type { Network } from "./network.js";

/** A way of switching, set up for one migration. */
export interface Way {
  /** The plan's `switch`. */
  plan?: Record<string, unknown>;
  connect(): Client;
  /** What the operator does on reading that this side is the one to use. */
  point?(side: Database): void;
  remove?(): Promise<void>;
}

export const WAYS = {
  async hand({ source }: Move): Promise<Way> {
    let inUse = source;
    return { connect: () => reconnecting(() => [inUse.url()]), point: (side) => (inUse = side) };
  },

  async command({ source, target, folder }: Move): Promise<Way> {
    const file = join(folder, "direction");
    writeFileSync(file, "back\n");
    return {
      plan: { command: 'echo "$RCDML_DIRECTION" > next && mv next direction' },
      connect: () => reconnecting(() => [(readFileSync(file, "utf8") === "forward\n" ? target : source).url()]),
    };
  },

  async pgbouncer({ source, target }: Move, network: Network): Promise<Way> {
    const bouncer = await Bouncer.start(source.server.port, source.name);
    const admin = `postgres://admin@127.0.0.1:${await network.front("console", bouncer.port)}/pgbouncer?sslmode=disable`;
    return {
      plan: { pgbouncer: { ...bouncer.plan, admin, host: "127.0.0.1", port: target.server.port } },
      connect: () => reconnecting(() => [bouncer.url()]),
      remove: () => bouncer.remove(),
    };
  },

  async hosts({ source, target }: Move): Promise<Way> {
    return { plan: { hosts: true }, connect: () => reconnecting(() => [target.url(), source.url()]) };
  },

  async pool({ source, target }: Move): Promise<Way> {
    return { connect: () => new SwitchingPool({ source: source.url(), target: target.url(), maxWaitMillis: 600_000 }) };
  },
};

export type WayName = keyof typeof WAYS;
export const WAY_NAMES = Object.keys(WAYS) as WayName[];
