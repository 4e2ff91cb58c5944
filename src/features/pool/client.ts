import pg from "pg";
import { failUnsent } from "../../postgres/driver/client.js";
import { type Router, type Side, WRONG_TARGET } from "./router.js";
import { type Send, Session } from "./session.js";
import { type Nature, natureOf } from "./statements.js";
import { isOpen, SwitchingError, type WaitingRoom } from "./waiting-room.js";

/** What the clients of one pool share. */
export interface Switchboard {
  pools: Record<Side, pg.Pool>;
  /** For each connection, how often the side had changed when it was opened. */
  generations: WeakMap<pg.PoolClient, number>;
  router: Router;
  room: WaitingRoom;
  maxStaleMillis: number;
  /** The errors with which the move has cut work short, and after which nothing of it can have committed. */
  interruptions: WeakSet<object>;
  /** Runs a read on the target, if it is chosen for that and works there. */
  sample: (send: Send) => Promise<pg.QueryResult | undefined>;
}

type Query = string | pg.QueryConfig | pg.QueryArrayConfig;

const [READ_ONLY, ASSERT_FAILURE] = ["25006", "P0004"];
/** A session that has made more settings than this is not given them again. */
const MOST_SETTINGS = 100;

function ignore(): void {}

/** The guard's. Inside a function it has a code that no WHEN OTHERS can swallow. */
function isRefusal(error: unknown): error is pg.DatabaseError {
  const { code = "", where = "" } = error as pg.DatabaseError;
  return [READ_ONLY, ASSERT_FAILURE].includes(code) && where.includes("rcdml.guard()");
}

/** It would never be called. */
export function refuseCallback(...given: unknown[]): void {
  if (given.some((each) => typeof each === "function"))
    throw new TypeError("SwitchingPool takes no callback. Use the promise that it returns.");
}

/**
 * One session. Outside a transaction, a statement that the move cuts short waits and is sent again, and the session
 * follows to the other side with its settings. Inside one, or with a lock or the like to lose, the error is thrown.
 */
export class SwitchingClient {
  /** Set once the move has cut one of its transactions short. */
  interruption: Error | undefined;
  /** One of its transactions has committed, or may have. */
  hasCommitted = false;
  private held: Session | undefined;
  private readonly settings: Send[] = [];
  /** Its session holds something that another could not be given. */
  private isTied = false;
  /** Statements go one after another, as on any client. */
  private turn: Promise<unknown> = Promise.resolve();
  private released = false;
  /** One of its statements has succeeded. */
  private hasRun = false;

  /** The interruption that has failed the transaction that is open. */
  private doom: Error | undefined;

  constructor(
    private readonly board: Switchboard,
    /** Nobody is known to run its transactions again, so none is begun in a freeze. */
    private readonly isLent = false,
  ) {}

  get inTransaction(): boolean {
    return this.held?.inTransaction ?? false;
  }

  /** As `pg`'s, but that it takes no callback. A cursor or a stream is opened on the side that is in use, and never repeated. */
  query<Submitted extends pg.Submittable>(cursor: Submitted): Submitted;
  query<Row extends unknown[]>(
    query: pg.QueryArrayConfig,
    values?: readonly unknown[],
  ): Promise<pg.QueryArrayResult<Row>>;
  query<Row extends pg.QueryResultRow>(
    query: string | pg.QueryConfig,
    values?: readonly unknown[],
  ): Promise<pg.QueryResult<Row>>;
  query(
    query: Query | pg.Submittable,
    values?: readonly unknown[],
    ...more: unknown[]
  ): pg.Submittable | Promise<pg.QueryResult> {
    refuseCallback(values, ...more);
    if (this.released) throw new Error("This client has been released.");
    if (typeof query !== "string" && "submit" in query) {
      this.turn = this.turn.then(() => this.submit(query)).catch(ignore);
      return query;
    }
    const result = this.turn.then(() => this.run(query, values as unknown[] | undefined));
    this.turn = result.catch(ignore);
    return result;
  }

  /** With `true` or an error, the connection is closed. So is one that is still in a transaction. */
  release(destroy?: boolean | Error): void {
    this.released = true;
    void this.turn.then(() => this.letGo(Boolean(destroy)));
  }

  /** Takes a connection to the side that is in use, unless it has one. */
  async connect(since: number = performance.now()): Promise<void> {
    const { router, room, maxStaleMillis } = this.board;
    for (;;) {
      const { side, opening, astray } = await router.recent(maxStaleMillis);
      if (astray) throw new SwitchingError("RCDML_WRONG_TARGET", WRONG_TARGET);
      if (side === this.held?.side && this.held.switches === router.switches && !opening) return;
      if (this.isTied) throw this.cutShort("The database has moved, and this session's state could not go with it.");
      // One from before a switch may be read-only for good, or about to be ended.
      this.letGo(true);
      if (opening) await room.wait(since);
      else await this.take(side);
    }
  }

  private async submit(cursor: pg.Submittable): Promise<void> {
    try {
      if (!this.inTransaction) await this.connect();
      this.hasRun = true;
      (this.held as Session).client.query(cursor);
    } catch (error) {
      failUnsent(cursor, error);
    }
  }

  private async take(side: Side): Promise<void> {
    const { router, pools, generations } = this.board;
    const { switches } = router;
    try {
      const client = await pools[side].connect();
      if (!generations.has(client)) generations.set(client, switches);
      this.held = new Session(client, side, generations.get(client) ?? switches);
      // Or lastval() would give it the key of whoever had this connection before.
      if (this.hasRun) await this.held.send((fresh) => fresh.query("discard sequences"));
      for (const setting of this.settings) await this.held.send(setting);
    } catch (error) {
      this.letGo(true);
      if ((await router.since(performance.now())).side === side) throw error;
    }
  }

  private letGo(destroy = false): void {
    this.held?.release(destroy);
    this.held = undefined;
  }

  private async run(query: Query, values: unknown[] | undefined): Promise<pg.QueryResult> {
    const within = this.held?.inTransaction ? this.held : undefined;
    const nature = natureOf(typeof query === "string" ? query : query.text, within !== undefined);
    // pg writes its callback into the object that it is given.
    const send = (client: pg.PoolClient): Promise<pg.QueryResult> =>
      client.query(typeof query === "string" ? query : { ...query }, values);
    this.hasCommitted ||= nature.commitsMidway && nature.commits;
    const result = await (within ? this.runWithin(within, send, nature) : this.runAlone(send, nature));
    // The application has caught the refusal, and would take this for a commit.
    if (within && this.doom && nature.commits && result.command === "ROLLBACK") throw this.doom;
    if (!within) this.doom = undefined;
    this.hasRun = true;
    this.hasCommitted ||= nature.commits;
    if (nature.leaves === "settings" && !within && this.settings.length < MOST_SETTINGS) this.settings.push(send);
    else if (nature.leaves !== "nothing") this.isTied = true;
    return result;
  }

  private async runWithin(session: Session, send: Send, nature: Nature): Promise<pg.QueryResult> {
    const moving = (): Error => this.cutShort("The database is moving, and its sequences with it.");
    if (nature.draws && !(await this.takesWrites(session, this.board.maxStaleMillis))) throw moving();
    const result = await this.attempt(session, send, nature);
    if (nature.draws && !nature.commits && !(await this.takesWrites(session, 0))) throw moving();
    return result;
  }

  /** A key is sure to be carried to the other side only if its own still takes writes after it was drawn. */
  private async takesWrites({ switches }: Session, age: number): Promise<boolean> {
    const { router } = this.board;
    return isOpen(await router.recent(age)) && switches === router.switches;
  }

  private async runAlone(send: Send, nature: Nature): Promise<pg.QueryResult> {
    const { router, sample, maxStaleMillis } = this.board;
    const since = performance.now();
    const sampled = nature.isPlainRead && !this.isTied && this.settings.length === 0 && (await sample(send));
    if (sampled) return sampled;
    for (;;) {
      await this.connect(since);
      const session = this.held as Session;
      // The one cannot be sent twice, and the other would not be refused. So neither is sent into a freeze.
      const isCareful = nature.commitsMidway || nature.draws;
      const age = isCareful && !nature.onlyDraws ? 0 : maxStaleMillis;
      if ((isCareful || (nature.begins && this.isLent)) && !(await this.takesWrites(session, age))) {
        await this.wait(since);
        continue;
      }
      try {
        const result = await this.attempt(session, send, nature);
        if (!nature.onlyDraws || (await this.takesWrites(session, 0))) return result;
      } catch (error) {
        if (nature.isPlainRead && session.lost && !this.isTied && session.switches !== router.switches)
          return this.readAgain(send, since, error);
        if (error !== this.interruption || this.isTied) throw error;
        this.interruption = undefined;
      }
      await this.wait(since);
    }
  }

  /** For a query that the switch has ended. It may call a function that writes, so this time it is not let write. */
  private async readAgain(send: Send, since: number, lost: unknown): Promise<pg.QueryResult> {
    this.interruption = undefined;
    await this.connect(since);
    const session = this.held as Session;
    try {
      await session.send((client) => client.query("begin read only"));
      return await session.send(send);
    } catch (error) {
      throw (error as pg.DatabaseError).code === READ_ONLY ? lost : error;
    } finally {
      await session.client.query("rollback").catch(ignore);
    }
  }

  private wait(since: number): Promise<void> {
    // Its settings are not for whoever gets that connection next.
    if (!this.isTied) this.letGo(this.settings.length > 0);
    return this.board.room.wait(since);
  }

  private async attempt(session: Session, send: Send, nature: Nature): Promise<pg.QueryResult> {
    try {
      return await session.send(send, nature.commits);
    } catch (error) {
      if (isRefusal(error)) error.code = READ_ONLY;
      if (error instanceof Error && !nature.commitsMidway && (await this.isInterruption(error, session)))
        this.note(error);
      throw error;
    }
  }

  /** The guard's refusal is one. So is a session that is lost on a sealed side, unless it may have committed before that freeze. */
  private async isInterruption(error: Error, { side, lost, doubtedSince }: Session): Promise<boolean> {
    const { router } = this.board;
    if (isRefusal(error)) return true;
    if ((error as pg.DatabaseError).code !== READ_ONLY && !lost) return false;
    await router.since(performance.now());
    const shutSince = router.shutSince(side);
    return shutSince !== undefined && doubtedSince >= shutSince;
  }

  private cutShort(why: string): Error {
    return this.note(new SwitchingError("RCDML_SESSION_LOST", `${why} Release this client, and take another.`));
  }

  private note(interruption: Error): Error {
    this.board.interruptions.add(interruption);
    return (this.interruption = this.doom = interruption);
  }
}
