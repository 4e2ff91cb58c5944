import pg from "pg";
import type { Compass, Side } from "./compass.js";
import { isPlainRead, mayCommitMidway } from "./statements.js";
import { isOpen, type WaitingRoom } from "./waiting-room.js";

/** What the clients of one pool share. */
export interface Switchboard {
  pools: Record<Side, pg.Pool>;
  compass: Compass;
  room: WaitingRoom;
  maxStaleMillis: number;
  /** The errors with which the move has cut work short, and after which nothing of it can have committed. */
  interruptions: WeakSet<object>;
  /** Runs a read on the target, if it is chosen for that and works there. */
  sample: (send: Send, isRead: () => boolean) => Promise<pg.QueryResult | undefined>;
}

export type Send = (client: pg.PoolClient) => Promise<pg.QueryResult>;
type Query = string | pg.QueryConfig | pg.QueryArrayConfig;

const [READ_ONLY, TERMINATED] = ["25006", "57P01"];

function ignore(): void {}

/**
 * One session. Outside a transaction, a statement that the move cuts short waits and is sent again, and the session
 * follows to the other side, without its settings. Inside one, the error is thrown.
 */
export class SwitchingClient {
  /** Set once the move has cut one of its transactions short. */
  interruption: Error | undefined;
  private held: { side: Side; client: pg.PoolClient; broken: boolean; onError: () => void } | undefined;
  /** Statements go one after another, as on any client. */
  private turn: Promise<unknown> = Promise.resolve();
  private released = false;

  constructor(private readonly board: Switchboard) {}

  /** As `pg`'s, but that it takes no callback. A cursor or a stream is passed on as it is, and is never repeated. */
  query<Submitted extends pg.Submittable>(cursor: Submitted): Submitted;
  query<Row extends unknown[]>(
    query: pg.QueryArrayConfig,
    values?: readonly unknown[],
  ): Promise<pg.QueryArrayResult<Row>>;
  query<Row extends pg.QueryResultRow>(
    query: string | pg.QueryConfig,
    values?: readonly unknown[],
  ): Promise<pg.QueryResult<Row>>;
  query(query: Query | pg.Submittable, values?: readonly unknown[]): pg.Submittable | Promise<pg.QueryResult> {
    if (this.released) throw new Error("This client has been released.");
    if (typeof query !== "string" && "submit" in query) {
      if (!this.held) throw new Error("This client is waiting for the move, and cannot open a cursor.");
      return this.held.client.query(query);
    }
    const result = this.turn.then(() => this.run(query, values as unknown[] | undefined));
    this.turn = result.catch(ignore);
    return result;
  }

  /** With `true` or an error, the connection is closed. So is one that is still in a transaction. */
  release(destroy?: boolean | Error): void {
    this.released = true;
    void this.turn.then(() => this.letGo(Boolean(destroy) || this.inTransaction));
  }

  /** Takes a connection to the side that is in use, unless it has one. */
  async connect(since: number = performance.now()): Promise<void> {
    const { compass, room, pools, maxStaleMillis } = this.board;
    for (;;) {
      const { side, opening } = await compass.recent(maxStaleMillis);
      if (side === this.held?.side && !this.held.broken && !opening) return;
      this.letGo();
      if (opening) await room.wait(since);
      else {
        const client = await pools[side].connect();
        const held = { side, client, broken: false, onError: () => void (held.broken = true) };
        client.on("error", held.onError);
        this.held = held;
      }
    }
  }

  private get inTransaction(): boolean {
    return this.held !== undefined && this.held.client.getTransactionStatus() !== "I";
  }

  private letGo(destroy = false): void {
    const { held } = this;
    this.held = undefined;
    // The pool listens again only to a connection that it keeps.
    if (held && !destroy && !held.broken) held.client.off("error", held.onError);
    held?.client.release(destroy || held.broken);
  }

  private async run(query: Query, values: unknown[] | undefined): Promise<pg.QueryResult> {
    const { compass, room, sample } = this.board;
    const text = typeof query === "string" ? query : query.text;
    // pg writes its callback into the object that it is given.
    const send = (client: pg.PoolClient): Promise<pg.QueryResult> =>
      client.query(typeof query === "string" ? query : { ...query }, values);
    if (this.inTransaction) return this.attempt(send, text);
    const since = performance.now();
    const sampled = await sample(send, () => isPlainRead(text));
    if (sampled) return sampled;
    // It cannot be sent twice, so it is not sent into a freeze.
    if (mayCommitMidway(text) && !isOpen(await compass.since(since))) await this.wait(since);
    for (;;) {
      await this.connect(since);
      try {
        return await this.attempt(send, text);
      } catch (error) {
        if (error !== this.interruption) throw error;
        this.interruption = undefined;
        // A failed transaction may be open, and its connection of no use.
        this.letGo(/\b(begin|start\s+transaction)\b/i.test(text));
        await room.wait(since);
      }
    }
  }

  private wait(since: number): Promise<void> {
    this.letGo();
    return this.board.room.wait(since);
  }

  private async attempt(send: Send, text: string): Promise<pg.QueryResult> {
    const { held } = this;
    if (!held) throw new Error("This client has no connection.");
    const sentAt = performance.now();
    try {
      return await send(held.client);
    } catch (error) {
      const { code, severity } = error as pg.DatabaseError;
      const lost = code === TERMINATED || (held.broken && severity === undefined);
      held.broken ||= lost || severity === "FATAL";
      if (
        error instanceof Error &&
        !mayCommitMidway(text) &&
        (await this.isInterruption(error, held.side, { lost, sentAt }))
      ) {
        this.board.interruptions.add(error);
        this.interruption = error;
      }
      throw error;
    }
  }

  /**
   * The guard's refusal is one. So is a session that is lost after its side was sealed, since every writer had ended by then:
   * as the server says by ending it, or as the clock shows.
   */
  private async isInterruption(
    error: Error,
    side: Side,
    { lost, sentAt }: { lost: boolean; sentAt: number },
  ): Promise<boolean> {
    const { compass } = this.board;
    const { code, where = "" } = error as pg.DatabaseError;
    if (code === READ_ONLY && where.includes("rcdml.guard()")) return true;
    if (code !== READ_ONLY && !lost) return false;
    await compass.since(performance.now());
    const sealedBy = compass.sealedBy(side);
    return sealedBy !== undefined && (code === READ_ONLY || code === TERMINATED || sentAt >= sealedBy);
  }
}
