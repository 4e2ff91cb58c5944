import pg from "pg";
import { POOL_NAME } from "../../freeze/moved-notices.js";
import { migrationName } from "../../plan/names.js";
import { atHome, HOME } from "../../postgres/sql/home.js";
import { AS_JSON, isTargetOf, readStanding, type Standing, type Wanted } from "./standing.js";

export type Side = "source" | "target";

/** Where statements are to go. */
export interface Direction {
  side: Side;
  /** A write there would be refused. */
  frozen: boolean;
  /** It is about to be opened, and its sessions ended. */
  opening: boolean;
  /** The source is sealed, and the pool's target is not the database that it moved to; or the two are swapped. */
  astray?: true;
}

export const WRONG_TARGET =
  "SwitchingPool's target is not the database that rcdml moves its source to, or the two are swapped. Correct that, and restart.";

/** In milliseconds: how long a look may take, and between two looks of an idle process. */
const [PATIENCE, IDLE] = [5000, 1000];
/** The target is sampled only while it is less than this many milliseconds behind. */
const MOST_LAG = 5000;

/** Finds out from the two databases which of them is in use, on one connection of its own to each. */
export class Router {
  direction: Direction | undefined;
  /** How often the side has changed. */
  switches = 0;
  /** The target has been copied, and is being kept in sync. It is looked for only if `watchesSync`. */
  isTargetInSync = false;
  private readonly pools: Record<Side, pg.Pool>;
  private readonly seen: Partial<Record<Side, Standing>> = {};
  /** The `performance.now()` by which each side's latest freeze is known to have begun. */
  private readonly freezes: Partial<Record<Side, { deadline: number | null; begunBy: number }>> = {};
  private readonly timer: NodeJS.Timeout;
  /** When the last look that has ended began. */
  private lookedAt = -Infinity;
  private looking: Promise<void> | undefined;
  private ticking = false;
  /** A seal or a notice on the source that has been found not to lead to the target. */
  private undone: number | string | undefined;
  /** The migration whose target the pool's has been found to be, or not to be. */
  private readonly verdicts = new Map<string, boolean>();
  /** The migration whose state the source has, once that is known not to be filling it from the target. */
  private filledElsewhere: string | undefined;
  private targetHome = 0;
  private warnedOf: string | undefined;

  constructor(
    configs: Record<Side, pg.PoolConfig>,
    private readonly options: { name: string | undefined; watchesSync: boolean; onSwitch: (side: Side) => void },
  ) {
    const open = (config: pg.PoolConfig): pg.Pool =>
      new pg.Pool({
        ...config,
        application_name: POOL_NAME,
        max: 1,
        min: 0,
        idleTimeoutMillis: 3 * IDLE,
        allowExitOnIdle: true,
        connectionTimeoutMillis: Math.min(config.connectionTimeoutMillis || PATIENCE, PATIENCE),
        query_timeout: PATIENCE,
      }).on("error", () => undefined);
    this.pools = { source: open(configs.source), target: open(configs.target) };
    this.timer = setInterval(() => void this.tick(), IDLE).unref();
  }

  /** A direction that is at most `age` milliseconds old. A busy process renews it ahead of time, and so never waits. */
  async recent(age: number): Promise<Direction> {
    const now = performance.now();
    if (this.direction && this.isSettled) return this.direction;
    // A seal can only come out of a freeze.
    const direction = await this.since(this.direction?.frozen ? now : now - age);
    if (now - this.lookedAt >= age / 2) void this.since(now - age / 2);
    return direction;
  }

  /** A direction from a look that began at `time` or later. If the databases do not answer, the last one stands. */
  async since(time: number): Promise<Direction> {
    while (this.lookedAt < time || !this.direction)
      await (this.looking ??= this.look().finally(() => (this.looking = undefined)));
    return this.direction;
  }

  /** If that side is sealed: the `performance.now()` from which no statement that was sent there can have written. */
  shutSince(side: Side): number | undefined {
    const standing = this.seen[side];
    return standing?.frozen && standing.sealedAt !== null ? this.freezes[side]?.begunBy : undefined;
  }

  async end(): Promise<void> {
    clearInterval(this.timer);
    await this.looking?.catch(() => undefined);
    await Promise.all(Object.values(this.pools).map((pool) => pool.end()));
  }

  private get wanted(): Wanted {
    const { name } = this.options;
    return { name: name === undefined ? undefined : migrationName({ name }, ""), seen: this.seen.source };
  }

  /** The migration is over, so only the idle looks are needed. */
  private get isSettled(): boolean {
    const { side, opening, frozen } = this.direction ?? {};
    return side === "target" && !opening && !frozen && this.seen.target?.plain === true;
  }

  private async tick(): Promise<void> {
    if (this.ticking) return;
    this.ticking = true;
    try {
      const { side } = await this.since(performance.now() - IDLE / 2);
      this.isTargetInSync =
        side === "source" && (await this.tryTarget()) && this.options.watchesSync && (await this.readLag()) < MOST_LAG;
    } catch {
      this.isTargetInSync = false;
    }
    this.ticking = false;
  }

  /** While the source is being moved, says whether the target is the right one, and warns once if it is not. */
  private async tryTarget(): Promise<boolean> {
    const id = this.seen.source?.sourceOf;
    if (!id) return false;
    if (this.verdicts.get(id)) return true;
    const problem = await readStanding(this.pools.target, this.wanted, undefined).then(
      (target) => {
        this.targetHome = target.home;
        return isTargetOf(id, target) ? undefined : WRONG_TARGET;
      },
      // The target's sessions are ended when switch.hosts makes it read-only.
      (error: pg.DatabaseError) =>
        error.code === "57P01" ? "" : `SwitchingPool cannot use its target: ${error.message}`,
    );
    if (problem === undefined) this.verdicts.set(id, true);
    else if (problem && this.warnedOf !== id) {
      this.warnedOf = id;
      process.emitWarning(problem, { code: "RCDML_WRONG_TARGET" });
    }
    return problem === undefined;
  }

  /** Once the migration is cleaned up, nothing tells any more, and the last verdict stands. */
  private async isAstray(target: Standing): Promise<boolean> {
    const id = this.seen.source?.sourceOf ?? [...this.verdicts.keys()].at(-1);
    if (id === undefined) return false;
    if (this.verdicts.get(id) || isTargetOf(id, target)) this.verdicts.set(id, true);
    // `cleanup` may have come between the two looks.
    else if ((await this.read("source").catch(() => undefined))?.sourceOf === id) this.verdicts.set(id, false);
    return this.verdicts.get(id) === false;
  }

  /** Its source is being filled from its target. One that has gone live may well be the source of the next move. */
  private async isSwapped({ targetOf, sourceOf }: Standing): Promise<boolean> {
    if (targetOf === null || sourceOf !== null || targetOf === this.filledElsewhere) return false;
    const target = await this.read("target").catch(() => undefined);
    if (target?.sourceOf === targetOf && target.sealedAt === null) return true;
    this.filledElsewhere = targetOf;
    return false;
  }

  private async readLag(): Promise<number> {
    const { source } = this.seen;
    if (!source || source.plain || source.sealedAt !== null) return Infinity;
    const view = atHome(`${HOME}.in_sync`, this.targetHome);
    const text = `select pg_catalog.to_json(extract(epoch from merged_at) * 1000) as at from ${view}`;
    const { rows } = await this.pools.target.query<{ at: number | null }>({ text, types: AS_JSON });
    return source.now - (rows[0]?.at ?? 0);
  }

  private async look(): Promise<void> {
    const [began, before] = [performance.now(), this.direction];
    try {
      this.direction = await this.findBearing();
    } catch (error) {
      if (!before) throw error;
    }
    this.lookedAt = began;
    if (!before || !this.direction || before.side === this.direction.side) return;
    this.switches++;
    this.options.onSwitch(this.direction.side);
  }

  /** It tries again because the switch may end the session, more than once, and `cleanup` may drop what is being read. */
  private async read(side: Side, tries = 4): Promise<Standing> {
    let standing: Standing;
    try {
      standing = await readStanding(this.pools[side], this.wanted, this.seen[side]?.sealedAt);
    } catch (error) {
      if (tries === 1 || /timeout|ECONNREFUSED|^(28|3D)/.test(`${(error as pg.DatabaseError).code} ${String(error)}`))
        throw error;
      return this.read(side, tries - 1);
    }
    const { frozen, deadline, sealedAt, now, learnedAt } = standing;
    if (frozen) {
      const known = this.freezes[side]?.deadline === deadline ? this.freezes[side].begunBy : Infinity;
      this.freezes[side] = { deadline, begunBy: Math.min(known, learnedAt - (now - (sealedAt ?? now))) };
    }
    return (this.seen[side] = standing);
  }

  private async findBearing(): Promise<Direction> {
    if (this.direction?.side === "target") return this.followSeal();
    let source: Standing;
    try {
      source = await this.read("source");
    } catch (error) {
      const target = await this.read("target").catch(() => undefined);
      if (target?.movedHere && !isRolledBack(target)) return bearingOf("target", target);
      throw error;
    }
    // The login is then no part of the pause.
    if (source.frozen && source.sealedAt === null && !this.direction?.frozen)
      this.pools.target.query("").catch(() => undefined);
    const sign = source.sealedAt ?? source.movedAway;
    if (await this.isSwapped(source)) return { side: "source", frozen: true, opening: false, astray: true };
    if (sign === null) return { side: "source", frozen: source.frozen, opening: false };
    if (sign === this.undone) return bearingOf("source", source);
    if (source.sealedAt !== null) return this.followSeal();
    const target = await this.read("target");
    if (target.movedHere === sign) return bearingOf("target", target);
    this.undone = sign;
    return bearingOf("source", source);
  }

  /** The source has been sealed. So it is the target, unless there has been a rollback. */
  private async followSeal(): Promise<Direction> {
    const target = await this.read("target").catch(() => undefined);
    if (target?.plain && target.movedAway !== null) {
      const source = await this.read("source");
      if (source.movedHere === target.movedAway) return bearingOf("source", source);
    }
    if (target && (await this.isAstray(target))) {
      if (this.seen.source?.frozen) return { side: "target", frozen: true, opening: false, astray: true };
    } else if (target && !isRolledBack(target)) return bearingOf("target", target);
    // Nothing but a rollback unseals a source while it has the rollback's state.
    const source = target || this.direction?.side === "target" ? await this.read("source") : this.seen.source;
    if (!source || (!target && (source.frozen || !source.hasState || source.sealedAt === null)))
      return { side: "target", frozen: true, opening: false };
    this.undone = source.sealedAt ?? undefined;
    return bearingOf("source", source);
  }
}

function isRolledBack({ sealedAt, leadsBack }: Standing): boolean {
  return sealedAt !== null && leadsBack;
}

function bearingOf(side: Side, { frozen, closed }: Standing): Direction {
  return { side, frozen, opening: closed };
}
