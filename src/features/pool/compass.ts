import pg from "pg";
import { AS_JSON, readStanding, type Standing } from "./standing.js";

export type Side = "source" | "target";

/** Where statements are to go. */
export interface Bearing {
  side: Side;
  /** A write there would be refused. */
  frozen: boolean;
  /** It is about to be opened, and its sessions ended. */
  opening: boolean;
}

/** In milliseconds: how long a look may take, and between two looks of an idle process. */
const [PATIENCE, IDLE] = [5000, 1000];
/** The target is sampled only while it is less than this many milliseconds behind. */
const MOST_LAG = 5000;

/** Finds out from the two databases which of them is in use, on one connection of its own to each. */
export class Compass {
  bearing: Bearing | undefined;
  private readonly pools: Record<Side, pg.Pool>;
  private readonly seen: Partial<Record<Side, Standing>> = {};
  private readonly timer: NodeJS.Timeout;
  /** When the last look that has ended began. */
  private lookedAt = -Infinity;
  private looking: Promise<void> | undefined;
  /** The time of a seal on the source that a rollback has undone. */
  private undone: number | undefined;
  private synced = { at: -Infinity, is: false };

  constructor(
    configs: Record<Side, pg.PoolConfig>,
    private readonly onSwitch: (side: Side) => void,
  ) {
    const open = (config: pg.PoolConfig): pg.Pool =>
      new pg.Pool({
        ...config,
        max: 1,
        min: 0,
        allowExitOnIdle: true,
        connectionTimeoutMillis: PATIENCE,
        query_timeout: PATIENCE,
      }).on("error", () => undefined);
    this.pools = { source: open(configs.source), target: open(configs.target) };
    this.timer = setInterval(() => void this.since(performance.now() - IDLE).catch(() => undefined), IDLE).unref();
  }

  /** A bearing that is at most `age` milliseconds old. A busy process renews it ahead of time, and so never waits. */
  async recent(age: number): Promise<Bearing> {
    const now = performance.now();
    if (this.bearing?.side === "target" && !this.bearing.opening && this.seen.target?.plain) return this.bearing;
    // A seal can only come out of a freeze.
    if (!this.bearing || this.bearing.frozen || now - this.lookedAt >= age) return this.since(now);
    if (now - this.lookedAt >= age / 2) this.since(now - age / 2).catch(() => undefined);
    return this.bearing;
  }

  /** A bearing from a look that began at `time` or later. If the databases do not answer, the last one stands. */
  async since(time: number): Promise<Bearing> {
    while (this.lookedAt < time || !this.bearing)
      await (this.looking ??= this.look().finally(() => (this.looking = undefined)));
    return this.bearing;
  }

  /** The `performance.now()` by which that side had been sealed, if it is known to be. */
  sealedBy(side: Side): number | undefined {
    const { sealedAt = null, frozen = false, now = 0, learnedAt = 0 } = this.seen[side] ?? {};
    return sealedAt === null || !frozen ? undefined : learnedAt - (now - sealedAt);
  }

  /** Whether the target has been copied, and is being kept in sync. It answers from what it last found, and never waits. */
  isTargetInSync(): boolean {
    const at = performance.now();
    if (at - this.synced.at > IDLE) {
      this.synced = { at, is: this.synced.is && at - this.synced.at < 2 * IDLE };
      const text = "select pg_catalog.to_json(extract(epoch from merged_at) * 1000) as at from rcdml.in_sync";
      void this.pools.target.query<{ at: number | null }>({ text, types: AS_JSON }).then(
        ({ rows }) => (this.synced.is = (this.seen.source?.now ?? Infinity) - (rows[0]?.at ?? 0) < MOST_LAG),
        () => (this.synced.is = false),
      );
    }
    return this.synced.is;
  }

  async end(): Promise<void> {
    clearInterval(this.timer);
    await Promise.all(Object.values(this.pools).map((pool) => pool.end()));
  }

  private async look(): Promise<void> {
    const [began, before] = [performance.now(), this.bearing];
    try {
      // The switch may have ended the first one's session.
      this.bearing = await this.findBearing().catch(() => this.findBearing());
    } catch (error) {
      if (!before) throw error;
    }
    this.lookedAt = began;
    if (before && this.bearing && before.side !== this.bearing.side) this.onSwitch(this.bearing.side);
  }

  private async findBearing(): Promise<Bearing> {
    const read = async (side: Side): Promise<Standing> =>
      (this.seen[side] = await readStanding(this.pools[side], this.seen[side]?.sealedAt));
    if (this.bearing?.side !== "target") {
      const { sealedAt, frozen, closed } = await read("source");
      if (sealedAt === null) return { side: "source", frozen, opening: false };
      if (sealedAt === this.undone) return { side: "source", frozen, opening: closed };
    }
    // If the target does not answer, reads must not go on with a source that is out of date.
    const target = await read("target").catch((error: unknown) => {
      if (this.bearing?.side === "source" && this.seen.source?.frozen) return undefined;
      throw error;
    });
    if (!target || target.sealedAt === null)
      return { side: "target", frozen: target?.frozen ?? true, opening: target?.closed ?? false };
    const { sealedAt, frozen, closed } = await read("source");
    this.undone = sealedAt ?? undefined;
    return { side: "source", frozen, opening: closed };
  }
}
