// What `rcdml/pg` exports. This folder loads no package but `pg`.
import { promisify } from "node:util";
import pg from "pg";
import { answer, type Callback, callbackAmong, isSubmittable, type Queries, readQuery } from "./calls.js";
import { clientOf, type SwitchingClient } from "./client.js";
import { Interruptions } from "./interruptions.js";
import { MovingSession, type Switchboard } from "./moving-session.js";
import { Router, type Side } from "./router.js";
import type { Send } from "./session.js";
import { DEFAULT_WAIT, WaitingRoom } from "./waiting-room.js";

export type { SwitchingClient } from "./client.js";
export type { Side } from "./router.js";
export { SwitchingError } from "./waiting-room.js";

/** Any other option is `pg.Pool`'s, and holds for both sides. */
export interface SwitchingPoolOptions extends Omit<pg.PoolConfig, "connectionString"> {
  /** A connection string, or the options for `pg.Pool` that differ on that side. */
  source: string | pg.PoolConfig;
  target: string | pg.PoolConfig;
  /** Which migration to follow, where either database has several. */
  name?: string;
  /** How many statements may wait for a freeze to end. The default is 1,000. */
  maxWaiting?: number;
  /** How long each may wait. The default is six minutes, which is one more than the default `downtime.max`. */
  maxWaitMillis?: number;
  /** How long after a switch a read may still go to the side that was left. The default is 100; 0 costs a round trip each. */
  maxStaleMillis?: number;
  /** The share of plain reads that try the target before the switch, from 0 to 1; or a function that chooses each. */
  sampleReads?: number | (() => boolean);
}

export interface SwitchingPoolEvents {
  switch: [side: Side];
  /** A connection has been opened, to either side. */
  connect: [client: pg.PoolClient];
  acquire: [client: pg.PoolClient];
  release: [error: Error, client: pg.PoolClient];
  remove: [client: pg.PoolClient];
  /** A read has tried the target. With an error, it is then sent to the source. */
  sample: [outcome: { milliseconds: number; error?: Error }];
  /** An idle connection has failed, and is replaced. Nobody has to listen. */
  error: [error: Error, client: pg.PoolClient];
}

type Listening<This> = (<Name extends keyof SwitchingPoolEvents>(
  event: Name,
  listener: (...values: SwitchingPoolEvents[Name]) => void,
) => This) &
  ((...words: Parameters<pg.Pool["on"]>) => This);

type Connected = (
  error: Error | undefined,
  client: SwitchingClient | undefined,
  done: SwitchingClient["release"],
) => void;

/** How long a read may try the target, in milliseconds. */
const SAMPLE_PATIENCE = 5000;

const LEFT_OPEN =
  "This query left a transaction open, which is rolled back: the next would get another connection. Use transaction() or connect().";

const TAKEN_FOR_OPTIONS =
  "A library has taken this SwitchingPool for a pool's options, as Prisma does if it has another copy of pg. Make `npm ls pg` show one version.";

function refuseAsOptions(): never {
  throw new TypeError(TAKEN_FOR_OPTIONS);
}

/** A pool of connections to whichever of two databases is in use, which holds writes while rcdml moves from one to the other. */
export class SwitchingPool extends pg.Pool {
  static {
    // With another copy of pg, Drizzle knows a pool only by this name, which a minifier would change.
    Object.defineProperty(this, "name", { value: "SwitchingPool" });
    // The types of pg have these as properties, which a class may not override with getters.
    for (const name of ["totalCount", "idleCount", "expiredCount", "waitingCount"] as const)
      Object.defineProperty(this.prototype, name, {
        configurable: true,
        get(this: SwitchingPool): number {
          const held = name === "waitingCount" ? this.board.room.count : 0;
          return this.pools.reduce((sum, pool) => sum + pool[name], held);
        },
      });
    this.prototype.query = function (this: SwitchingPool, ...words: unknown[]) {
      return answer(this.queryOnce(words), callbackAmong(words));
    } as Queries;
  }

  declare query: Queries;
  declare on: Listening<this>;
  declare ending: boolean;
  declare ended: boolean;
  private readonly board: Switchboard;
  private readonly sampling: pg.Pool;
  private readonly isSampled: () => boolean;

  constructor(options: SwitchingPoolOptions) {
    super({ Client: options.Client });
    const {
      source,
      target,
      name,
      maxWaiting = 1000,
      maxWaitMillis = DEFAULT_WAIT,
      maxStaleMillis = 100,
      sampleReads = 0,
      ...common
    } = options;
    for (const [side, value] of Object.entries({ source, target }))
      if (!value) throw new TypeError(`SwitchingPool needs ${side}: a connection string, or options for pg.Pool.`);
    // It would win over a side's own host and port.
    if ((common as pg.PoolConfig).connectionString)
      throw new TypeError("SwitchingPool takes no connectionString. Give one as source, and one as target.");
    for (const [name, value] of Object.entries({ maxWaiting, maxWaitMillis, maxStaleMillis }))
      if (!(value >= 0)) throw new TypeError(`SwitchingPool's ${name} must be a number from 0 up.`);
    if (typeof sampleReads !== "function" && !(sampleReads >= 0 && sampleReads <= 1))
      throw new TypeError("SwitchingPool's sampleReads must be a number from 0 to 1, or a function.");

    const configOf = (given: string | pg.PoolConfig): pg.PoolConfig => ({
      ...common,
      ...(typeof given === "string" ? { connectionString: given } : given),
    });
    const configs = { source: configOf(source), target: configOf(target) };
    const failed = new WeakSet<pg.PoolClient>();
    const open = (config: pg.PoolConfig): pg.Pool => {
      // A switch may end a connection before whoever asked for it can listen, and an error that nobody hears ends the process.
      const pool = new pg.Pool(config).on("connect", (client) => client.on("error", () => failed.add(client)));
      for (const event of ["connect", "acquire", "release", "remove", "error"] as const)
        pool.on(event, (...values: unknown[]) => void (this.listenerCount(event) > 0 && this.emit(event, ...values)));
      return pool;
    };
    const router = new Router(configs, {
      name,
      watchesSync: sampleReads !== 0,
      onSwitch: (side) => {
        this.board.following = Promise.all([...this.board.sessions].map((session) => session.follow()));
        process.nextTick(() => this.emit("switch", side));
      },
    });
    this.sampling = open({ ...configs.target, min: 0, connectionTimeoutMillis: 1000, query_timeout: SAMPLE_PATIENCE });
    this.isSampled = typeof sampleReads === "function" ? sampleReads : (): boolean => Math.random() < sampleReads;
    this.board = {
      router,
      maxStaleMillis,
      pools: { source: open(configs.source), target: open(configs.target) },
      generations: new WeakMap(),
      failed,
      sessions: new Set(),
      onReleased: () => undefined,
      following: Promise.resolve(),
      room: new WaitingRoom(router, { maxWaiting, maxWaitMillis }),
      interruptions: new Interruptions(),
      sample: (send) => this.sample(send),
    };
    Object.defineProperties(this, {
      options: { get: () => this.board.pools[this.side ?? "source"].options },
      // As an option, pg calls this for a socket. Without it, that library would write to the default database.
      stream: { enumerable: true, value: refuseAsOptions },
    });
  }

  /** Undefined until the first statement. */
  get side(): Side | undefined {
    return this.board.router.direction?.side;
  }

  /** Put the transactions of such a client inside `retry`. */
  override connect(): Promise<SwitchingClient>;
  override connect(callback: Connected): void;
  override connect(callback?: Connected): Promise<SwitchingClient> | undefined {
    return answer(
      this.lend(),
      callback && ((error, client) => callback(error as Error, client, (destroy) => client?.release(destroy))),
    );
  }

  /** Runs `work` in a transaction. If the move cuts that short, `work` is run again, so it must do nothing else that cannot be repeated. */
  transaction<Result>(work: (client: SwitchingClient) => Promise<Result>): Promise<Result> {
    return this.retry(async () => {
      const session = this.openSession();
      await session.query({ text: "begin" }).catch((error: unknown) => {
        session.release();
        throw error;
      });
      try {
        // A stream ends before it is known whether the move has cut it short.
        const result = await Promise.resolve(work(clientOf(session))).finally(() => session.turn);
        // `work` may have caught it.
        if (session.interruption) throw session.interruption;
        if ((await session.query({ text: "commit" })).command !== "COMMIT")
          throw new Error("The transaction was rolled back, because a statement in it had failed.");
        return result;
      } catch (error) {
        const cause = session.interruption ?? error;
        await session.query({ text: "rollback" }).catch(() => undefined);
        if (session.hasCommitted && session.interruption) this.board.interruptions.delete(cause as Error);
        throw cause;
      } finally {
        session.release();
      }
    });
  }

  /** Runs `work`, which is one transaction on this pool, and again after the freeze if that has cut it short. */
  async retry<Result>(work: () => Promise<Result>): Promise<Result> {
    const { interruptions } = this.board;
    for (let since: number | undefined, stuck: object | undefined; ;) {
      try {
        return await work();
      } catch (error) {
        const interruption = interruptions.find(error);
        if (!interruption) throw error;
        const connection = interruptions.leftBehind.get(interruption);
        // `work` keeps to a client that cannot follow.
        if (connection && connection === stuck) {
          interruptions.delete(interruption);
          throw error;
        }
        stuck = connection;
        await this.board.room.wait((since ??= performance.now()));
      }
    }
  }

  /** It waits for the clients that are out. A statement that waits for a freeze to end fails. */
  override end(): Promise<void>;
  override end(callback: (error?: Error) => void): void;
  override end(callback?: (error?: Error) => void): Promise<void> | undefined {
    return answer(this.drain(), callback as Callback<void> | undefined);
  }

  private get pools(): pg.Pool[] {
    return [this.board.pools.source, this.board.pools.target, this.sampling];
  }

  private openSession(isLent?: boolean): MovingSession {
    if (this.ending) throw new Error("Cannot use a pool after calling end on the pool");
    return new MovingSession(this.board, isLent);
  }

  private async lend(): Promise<SwitchingClient> {
    const session = this.openSession(true);
    await session.connect().catch((error: unknown) => {
      session.release();
      throw error;
    });
    return clientOf(session);
  }

  private async queryOnce(words: unknown[]): Promise<pg.QueryResult> {
    const { query } = readQuery(words);
    const session = this.openSession();
    try {
      const result = await (isSubmittable(query)
        ? promisify(session.submit.bind(session))(query)
        : session.query(query));
      if (session.inTransaction) throw new Error(LEFT_OPEN);
      return result as pg.QueryResult;
    } catch (error) {
      session.release(error as Error);
      throw error;
    } finally {
      session.release();
    }
  }

  private async drain(): Promise<void> {
    if (this.ending) throw new Error("Called end on pool more than once");
    this.ending = true;
    const { board } = this;
    board.room.end();
    while (board.sessions.size > 0) await new Promise<void>((resolve) => (board.onReleased = resolve));
    await Promise.all([board.router, ...this.pools].map((each) => each.end()));
    this.ended = true;
  }

  private async sample(send: Send): Promise<pg.QueryResult | undefined> {
    if (this.side !== "source" || !this.board.router.isTargetInSync || !this.isSampled()) return undefined;
    const began = performance.now();
    let client: pg.PoolClient | undefined;
    let result: pg.QueryResult | undefined;
    let error: Error | undefined;
    try {
      client = await this.sampling.connect();
      await client.query(`begin read only; set local statement_timeout = ${SAMPLE_PATIENCE}`);
      result = await send(client);
      await client.query("rollback");
    } catch (thrown) {
      error = thrown as Error;
    }
    client?.release(error);
    this.emit("sample", { milliseconds: performance.now() - began, ...(error && { error }) });
    return result;
  }
}
