import type { ThrowawayServer } from "../../src/postgres/programs/throwaway.js";
import { dropDatabases, type Move, stage } from "../support/move.js";
import { TABLES, type Write } from "./application.js";
import { Network } from "./network.js";
import type { Direction } from "./trial.js";
import { type Way, type WayName, WAYS } from "./ways.js";

/** One migration, which is struck again and again until it has been rolled back. */
export class Rig {
  /** What can be tried next. */
  due: Direction | undefined = "cutover";
  /** What is due has been tried before. */
  tried = false;
  /** What has been run, for the report of a failure. */
  readonly log: string[] = [];
  readonly writes: Write[] = [];

  private constructor(
    readonly name: WayName,
    readonly move: Move,
    readonly network: Network,
    readonly way: Way,
  ) {}

  static async start(servers: ThrowawayServer[], name: WayName) {
    const plan = { schema: "existing", rollback: true, jobs: 1 };
    const move = await stage(servers, { setup: TABLES, targetSetup: TABLES, plan });
    const network = new Network();
    for (const side of ["source", "target"] as const) {
      const port = await network.front(side, move[side].server.port);
      move.env[`RCDML_${side.toUpperCase()}`] =
        `postgres://postgres@127.0.0.1:${port}/${move[side].name}?sslmode=disable`;
    }
    const rig = new Rig(name, move, network, await WAYS[name](move, network));
    move.setPlan({ switch: rig.way.plan });
    await move.rcdml("run --until bulk-copy").catch(async (error: unknown) => {
      await rig.remove();
      throw error;
    });
    return rig;
  }

  async remove() {
    await this.move.close();
    await this.way.remove?.();
    this.network.close();
    await dropDatabases(this.move);
  }
}
