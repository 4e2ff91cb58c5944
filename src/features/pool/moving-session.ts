import type { EventEmitter } from "node:events";
import type pg from "pg";
import { failUnsent } from "../../postgres/driver/client.js";
import type { Callback, Statement } from "./calls.js";
import { Channels } from "./channels.js";
import type { Interruptions } from "./interruptions.js";
import { type Router, type Side, WRONG_TARGET } from "./router.js";
import { type Send, Session, type Status } from "./session.js";
import { type Nature, natureOf } from "./statements.js";
import { isOpen, SwitchingError, type WaitingRoom } from "./waiting-room.js";

/** What the clients of one pool share. */
export interface Switchboard {
  pools: Record<Side, pg.Pool>;
  /** For each connection, how often the side had changed when it was opened. */
  generations: WeakMap<pg.PoolClient, number>;
  /** Those that have not let go of their connection for good. */
  sessions: Set<MovingSession>;
  /** One of them just has. */
  onReleased: () => void;
  /** Resolves once the idle sessions that listen have followed the last switch. */
  following: Promise<unknown>;
  router: Router;
  room: WaitingRoom;
  maxStaleMillis: number;
  interruptions: Interruptions;
  /** Runs a read on the target, if it is chosen for that and works there. */
  sample: (send: Send) => Promise<pg.QueryResult | undefined>;
}

const [READ_ONLY, ASSERT_FAILURE] = ["25006", "P0004"];
/** A session that has made more settings than this is not given them again. */
const MOST_SETTINGS = 100;

function ignore(): void {}

/** The guard's. Inside a function it has a code that no WHEN OTHERS can swallow. */
function isRefusal(error: unknown): error is pg.DatabaseError {
  const { code = "", where = "" } = error as pg.DatabaseError;
  return [READ_ONLY, ASSERT_FAILURE].includes(code) && where.includes("rcdml.guard()");
}

/**
 * One session. Outside a transaction, a statement that the move cuts short waits and is sent again, and the session
 * follows to the other side with its settings and channels. Inside one, or with a lock or the like to lose, the error is thrown.
 */
export class MovingSession {
  /** The client that the application has of it, which gets its events. */
  holder: EventEmitter | undefined;
  /** The connection that it has, or had last. */
  latest!: pg.PoolClient;
  /** Set once the move has cut one of its transactions short. */
  interruption: Error | undefined;
  /** One of its transactions has committed, or may have. */
  hasCommitted = false;
  private held: Session | undefined;
  private readonly settings: Send[] = [];
  private readonly channels = new Channels();
  /** What has been set on its client, and the texts of its named statements. */
  private readonly configuring: ((client: pg.PoolClient) => void)[] = [];
  private readonly texts = new Map<string, string>();
  /** Its session holds something that another could not be given. */
  private isTied = false;
  /** Statements go one after another, as on any client. */
  private turn: Promise<unknown> = Promise.resolve();
  private pending = 0;
  private released = false;
  /** Its holder has ended it, or has been told that it is lost. */
  private isOver = false;
  /** One of its statements has succeeded. */
  private hasRun = false;

  /** The interruption that has failed the transaction that is open. */
  private doom: Error | undefined;

  constructor(
    private readonly board: Switchboard,
    /** Nobody is known to run its transactions again, so none is begun in a freeze. */
    private readonly isLent = false,
  ) {
    board.sessions.add(this);
  }

  get status(): Status {
    return this.held?.status ?? "I";
  }

  get inTransaction(): boolean {
    return this.held?.inTransaction ?? false;
  }

  query(statement: Statement): Promise<pg.QueryResult> {
    this.requireUnreleased();
    return this.inTurn(() => this.run(statement));
  }

  /** A cursor or a stream is opened on the side that is in use, and never repeated. */
  submit(cursor: pg.Submittable, callback?: Callback<pg.QueryResult>): void {
    this.requireUnreleased();
    const { router, maxStaleMillis } = this.board;
    const send = (): void => {
      this.hasRun = true;
      (this.latest.query as (cursor: pg.Submittable, callback: unknown) => void)(cursor, callback);
    };
    // At once where that can be, since to close a cursor that has not been sent does nothing.
    const isInPlace = this.inTransaction || (this.held && !this.isLeftBehind && router.isRecent(maxStaleMillis));
    if (this.pending === 0 && isInPlace) return send();
    this.inTurn(async () => {
      if (!this.inTransaction) await this.connect();
      send();
    }).catch((error: unknown) => (callback ? callback(error) : failUnsent(cursor, error)));
  }

  configure(change: (client: pg.PoolClient) => void): void {
    this.configuring.push(change);
    if (this.held) change(this.held.client);
  }

  release(destroy?: boolean | Error): void {
    if (this.released) return;
    this.released = true;
    const leave = (): void => {
      if (destroy && !this.isOver) this.held?.client.once("end", () => this.holder?.emit("end"));
      this.letGo(destroy);
      this.board.sessions.delete(this);
      this.board.onReleased();
    };
    if (this.pending === 0) leave();
    else void this.turn.then(leave);
  }

  async end(): Promise<void> {
    this.requireUnreleased();
    if (this.isOver) return;
    this.isOver = this.isTied = true;
    await this.held?.client.end();
    this.holder?.emit("end");
  }

  /** A session that listens or holds a lock may send no statement for hours, so it does not wait for one to learn of a switch. */
  async follow(): Promise<void> {
    if (!this.isLeftBehind || !(this.channels.any || this.isTied)) return;
    if (this.pending > 0 || this.inTransaction || this.released || this.isOver) return;
    await this.inTurn(() => this.connect().catch((error: unknown) => this.fail(error)));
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

  private get isLeftBehind(): boolean {
    return this.held !== undefined && this.held.switches !== this.board.router.switches;
  }

  private requireUnreleased(): void {
    if (this.released) throw new Error("This client has been released.");
  }

  private inTurn<Result>(work: () => Promise<Result>): Promise<Result> {
    this.pending++;
    const result = this.turn.then(work).finally(() => {
      if (--this.pending > 0) return;
      void this.follow();
      if (this.holder?.listenerCount("drain")) process.nextTick(() => this.holder?.emit("drain"));
    });
    this.turn = result.catch(ignore);
    return result;
  }

  /** A connection that the switch has ended is no failure, since the session goes on at the other side. */
  private async onLost(session: Session, error: Error): Promise<void> {
    if (!this.holder) return;
    await this.board.router.since(performance.now());
    if (this.held !== session || this.released) return;
    if (!this.isLeftBehind || this.isTied) this.fail(error);
  }

  private fail(error: unknown): void {
    if (this.isOver) return;
    this.isOver = true;
    // It could be given neither its connection nor its channels back.
    this.isTied ||= !this.held;
    process.nextTick(() => {
      if (this.holder?.listenerCount("error")) this.holder.emit("error", error);
      this.holder?.emit("end");
    });
  }

  private async take(side: Side): Promise<void> {
    const { router, pools, generations, following } = this.board;
    const { switches } = router;
    // Or a NOTIFY from this session could come before the LISTEN of another.
    if (!this.channels.any) await following;
    try {
      const client = await pools[side].connect();
      if (!generations.has(client)) generations.set(client, switches);
      const session: Session = new Session(client, side, generations.get(client) ?? switches, {
        notice: (notice) => this.holder?.emit("notice", notice),
        notification: (notification) => this.holder?.emit("notification", notification),
        error: (error) => void this.onLost(session, error),
      });
      [this.held, this.latest] = [session, client];
      for (const change of this.configuring) change(client);
      // Or lastval() would give it the key of whoever had this connection before.
      if (this.hasRun) await session.send((fresh) => fresh.query("discard sequences"));
      for (const setting of this.settings) await session.send(setting);
      await this.channels.listenOn(session);
    } catch (error) {
      this.letGo(true);
      if ((await router.since(performance.now())).side === side) throw error;
    }
  }

  private letGo(destroy?: boolean | Error): void {
    this.held?.release(destroy);
    this.held = undefined;
  }

  private async run(statement: Statement): Promise<pg.QueryResult> {
    const { name, text = name && this.texts.get(name) } = statement;
    if (name && text) this.texts.set(name, text);
    const within = this.held?.inTransaction ? this.held : undefined;
    const nature = natureOf(text ?? "", within !== undefined);
    // pg writes its callback into the object that it is given.
    const send: Send = (client) => client.query({ ...statement, text } as pg.QueryConfig);
    this.channels.mayHaveChanged ||= nature.listens && this.isLent;
    this.hasCommitted ||= nature.commitsMidway && nature.commits;
    const result = await (within ? this.runWithin(within, send, nature) : this.runAlone(send, nature));
    // The application has caught the refusal, and would take this for a commit.
    if (within && this.doom && nature.commits && result.command === "ROLLBACK") throw this.doom;
    if (!within) this.doom = undefined;
    this.hasRun = true;
    this.hasCommitted ||= nature.commits;
    if (nature.leaves === "settings" && !within && this.settings.length < MOST_SETTINGS) this.settings.push(send);
    else if (nature.leaves !== "nothing") this.isTied = true;
    if (this.held && this.channels.mayHaveChanged)
      await this.channels.readFrom(this.held).catch(() => (this.isTied = true));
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
    const isUntouched = !this.isTied && this.settings.length + this.configuring.length === 0;
    const sampled = nature.isPlainRead && isUntouched && (await sample(send));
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
    const goesOnListening = this.channels.any && !this.held?.lost && !this.inTransaction;
    // Its settings are not for whoever gets that connection next.
    if (!this.isTied && !goesOnListening) this.letGo(this.settings.length > 0);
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
