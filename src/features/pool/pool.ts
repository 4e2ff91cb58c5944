// What `rcdml/pg` exports. This folder loads no package but `pg`.
import { EventEmitter } from "node:events";
import pg from "pg";
import { type Switchboard, SwitchingClient, refuseCallback } from "./client.js";
import { Router, type Side } from "./router.js";
import type { Send } from "./session.js";
import { WaitingRoom } from "./waiting-room.js";

export type { SwitchingClient } from "./client.js";
export type { Side } from "./router.js";
export { SwitchingError } from "./waiting-room.js";

/** Any other option is `pg.Pool`'s, and holds for both sides. */
export interface SwitchingPoolOptions extends Omit<pg.PoolConfig, "connectionString"> {
  /** A connection string, or the options for `pg.Pool` that differ on that side. */
  source: string | pg.PoolConfig;
  target: string | pg.PoolConfig;
  /** How many statements may wait for a freeze to end. The default is 1,000. */
  maxWaiting?: number;
  /** How long each may wait. The default is a minute. */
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
  /** A read has tried the target. With an error, it is then sent to the source. */
  sample: [outcome: { milliseconds: number; error?: Error }];
  /** An idle connection has failed, and is replaced. Nobody has to listen. */
  error: [error: Error];
}

/** How long a read may try the target, in milliseconds. */
const SAMPLE_PATIENCE = 5000;

const LEFT_OPEN =
  "This query left a transaction open, which is rolled back: the next would get another connection. Use transaction() or connect().";

/** A pool of connections to whichever of two databases is in use, which holds writes while rcdml moves from one to the other. */
export class SwitchingPool extends EventEmitter<SwitchingPoolEvents> {
  static {
    // Drizzle knows a pool by this name, which a minifier would change, and would then send BEGIN as a plain query.
    Object.defineProperty(this, "name", { value: "SwitchingPool" });
  }

  private readonly board: Switchboard;
  private readonly sampling: pg.Pool;
  private readonly isSampled: () => boolean;

  constructor(options: SwitchingPoolOptions) {
    super();
    const {
      source,
      target,
      maxWaiting = 1000,
      maxWaitMillis = 60_000,
      maxStaleMillis = 100,
      sampleReads = 0,
      ...common
    } = options;
    for (const [name, value] of Object.entries({ source, target }))
      if (!value) throw new TypeError(`SwitchingPool needs ${name}: a connection string, or options for pg.Pool.`);
    // It would win over a side's own host and port.
    if ("connectionString" in common)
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
    const open = (config: pg.PoolConfig): pg.Pool =>
      new pg.Pool(config)
        .on("connect", (client) => this.emit("connect", client))
        .on("error", (error) => void (this.listenerCount("error") > 0 && this.emit("error", error)));
    const router = new Router(configs, {
      watchesSync: sampleReads !== 0,
      onSwitch: (side) => process.nextTick(() => this.emit("switch", side)),
    });
    this.sampling = open({ ...configs.target, min: 0, connectionTimeoutMillis: 1000, query_timeout: SAMPLE_PATIENCE });
    this.isSampled = typeof sampleReads === "function" ? sampleReads : (): boolean => Math.random() < sampleReads;
    this.board = {
      router,
      maxStaleMillis,
      pools: { source: open(configs.source), target: open(configs.target) },
      generations: new WeakMap(),
      room: new WaitingRoom(router, { maxWaiting, maxWaitMillis }),
      interruptions: new WeakSet(),
      sample: (send) => this.sample(send),
    };
  }

  /** Undefined until the first statement. */
  get side(): Side | undefined {
    return this.board.router.direction?.side;
  }

  /** How many statements and transactions are waiting for a freeze to end. */
  get waitingCount(): number {
    return this.board.room.count;
  }

  /** As `pg.Pool`'s, but that it takes no callback. */
  query<Row extends unknown[]>(
    query: pg.QueryArrayConfig,
    values?: readonly unknown[],
  ): Promise<pg.QueryArrayResult<Row>>;
  query<Row extends pg.QueryResultRow>(
    query: string | pg.QueryConfig,
    values?: readonly unknown[],
  ): Promise<pg.QueryResult<Row>>;
  query(query: string | pg.QueryConfig, values?: readonly unknown[], ...more: unknown[]): Promise<pg.QueryResult> {
    refuseCallback(values, ...more);
    const client = new SwitchingClient(this.board);
    return client
      .query(query, values)
      .then((result) => (client.inTransaction ? Promise.reject(new Error(LEFT_OPEN)) : result))
      .finally(() => client.release());
  }

  /** For a library that takes a pool. Put its transactions inside `retry`. */
  connect(...none: never[]): Promise<SwitchingClient> {
    refuseCallback(...none);
    const client = new SwitchingClient(this.board, true);
    return client.connect().then(() => client);
  }

  /** Runs `work` in a transaction. If the move cuts that short, `work` is run again, so it must do nothing else that cannot be repeated. */
  transaction<Result>(work: (client: SwitchingClient) => Promise<Result>): Promise<Result> {
    return this.retry(async () => {
      const client = new SwitchingClient(this.board);
      await client.query("begin").catch((error: unknown) => {
        client.release();
        throw error;
      });
      try {
        const result = await work(client);
        // `work` may have caught it.
        if (client.interruption) throw client.interruption;
        if ((await client.query("commit")).command !== "COMMIT")
          throw new Error("The transaction was rolled back, because a statement in it had failed.");
        return result;
      } catch (error) {
        const cause = client.interruption ?? error;
        await client.query("rollback").catch(() => undefined);
        if (client.hasCommitted && client.interruption) this.board.interruptions.delete(cause as Error);
        throw cause;
      } finally {
        client.release();
      }
    });
  }

  /** Runs `work`, which is one transaction on this pool, and again after the freeze if that has cut it short. */
  async retry<Result>(work: () => Promise<Result>): Promise<Result> {
    for (let since: number | undefined; ;) {
      try {
        return await work();
      } catch (error) {
        if (!this.isInterruption(error)) throw error;
        await this.board.room.wait((since ??= performance.now()));
      }
    }
  }

  async end(): Promise<void> {
    const { room, router, pools } = this.board;
    room.end();
    await Promise.all([router.end(), this.sampling.end(), pools.source.end(), pools.target.end()]);
  }

  /** A library may have wrapped it in an error of its own. */
  private isInterruption(error: unknown, depth = 0): boolean {
    if (!(error instanceof Error) || depth > 10) return false;
    return this.board.interruptions.has(error) || this.isInterruption(error.cause, depth + 1);
  }

  private async sample(send: Send): Promise<pg.QueryResult | undefined> {
    if (this.side !== "source" || !this.board.router.isTargetInSync || !this.isSampled()) return undefined;
    const began = performance.now();
    let client: pg.PoolClient | undefined;
    let result: pg.QueryResult | undefined;
    let error: Error | undefined;
    const ignore = (): void => undefined;
    try {
      client = (await this.sampling.connect()).on("error", ignore);
      await client.query(`begin read only; set local statement_timeout = ${SAMPLE_PATIENCE}`);
      result = await send(client);
      await client.query("rollback");
      client.off("error", ignore);
    } catch (thrown) {
      error = thrown as Error;
    }
    client?.release(error);
    this.emit("sample", { milliseconds: performance.now() - began, ...(error && { error }) });
    return result;
  }
}
