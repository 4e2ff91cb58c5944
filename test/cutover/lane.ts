import type { ThrowawayServer } from "../../src/postgres/programs/throwaway.js";
import { startServer } from "../support/move.js";
import type { Case } from "./cases.js";
import { Rig } from "./rig.js";
import { type Direction, Trial } from "./trial.js";
import type { WayName } from "./ways.js";

/** Two servers of its own, since a transaction that a silence leaves open would hold up the slots of other migrations. */
export class Lane {
  rig: Rig | undefined;

  private constructor(private readonly servers: ThrowawayServer[]) {}

  static async start() {
    const settings = { shared_buffers: "16MB", autovacuum: "off" };
    return new Lane(await Promise.all([0, 1].map((side) => startServer(15, settings, side))));
  }

  /** A migration in which that is due: the present one, if it can be. */
  async reach(way: WayName, direction: Direction, { untried = false } = {}) {
    let { rig } = this;
    if (rig?.name !== way || !(rig.due === direction ? !(untried && rig.tried) : rig.due === "cutover")) {
      this.rig = undefined;
      await rig?.remove();
      this.rig = rig = await Rig.start(this.servers, way);
    }
    if (rig.due !== direction) await new Trial(rig).run();
    return rig;
  }

  /** Prefers a case that needs no new migration, and then one that leaves the least to do. The pause comes first. */
  take(cases: Case[]) {
    const { name, due } = this.rig ?? {};
    const inPause = cases.filter(({ strike }) => strike.stretch === "pause");
    const open = inPause.length > 0 ? inPause : cases;
    const next =
      open.find(({ way, direction }) => way === name && direction === due) ??
      open.find(({ way }) => way === name && due === "cutover") ??
      open.find(({ direction }) => direction === "cutover") ??
      open[0];
    return next && cases.splice(cases.indexOf(next), 1)[0];
  }

  async remove() {
    await this.rig?.remove();
    await Promise.all(this.servers.map((server) => server.remove()));
  }
}
