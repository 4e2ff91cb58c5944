import type { EventEmitter } from "node:events";
import type pg from "pg";
import { ANY_HOME } from "../../postgres/sql/home.js";
import type { Callback, Statement } from "./calls.js";
import { Channels } from "./channels.js";
import type { Interruptions } from "./interruptions.js";
import { type Router, type Side, WRONG_TARGET } from "./router.js";
import { type Send, Session, type Status } from "./session.js";
import { SessionState } from "./session-state.js";
import { type Nature, natureOf } from "./statements.js";
import { Stream } from "./stream.js";
import { isOpen, SwitchingError, type WaitingRoom } from "./waiting-room.js";

/** What the clients of one pool share. */
export interface Switchboard {
  pools: Record<Side, pg.Pool>;
  /** For each connection, how often the side had changed when it was opened. */
  generations: WeakMap<pg.PoolClient, number>;
  /** The connections that the server or the network has ended. */
  failed: WeakSet<pg.PoolClient>;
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
const RELEASED = "This client has been released.";

function ignore(): void {}

/** The guard's. Inside a function it has a code that no WHEN OTHERS can swallow. */
function isRefusal(error: unknown): error is pg.DatabaseError {
  const { code = "", where = "" } = error as pg.DatabaseError;
  return [READ_ONLY, ASSERT_FAILURE].includes(code) && new RegExp(`${ANY_HOME}\\.guard\\(\\)`).test(where);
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
  /** Statements go one after another, as on any client. This is the end of the last. */
  turn: Promise<unknown> = Promise.resolve();
  private held: Session | undefined;
  private readonly state = new SessionState();
  private readonly channels = new Channels();
  /** What has been set on its client, and the texts of its named statements. */
  private readonly configuring: ((client: pg.PoolClient) => void)[] = [];
  private readonly texts = new Map<string, string>();
  /** Its holder has closed it, so nothing more of its work may be sent. */
  private readonly closing = new AbortController();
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

  query(statement: Statement | Stream): Promise<pg.QueryResult> {
    if (this.released) return Promise.reject(new Error(RELEASED));
    return this.inTurn(() => this.run(statement instanceof Stream ? (statement.statement ?? statement) : statement));
  }

  submit(submittable: pg.Submittable, callback?: Callback<pg.QueryResult>): void {
    const stream = new Stream(submittable, callback);
    stream.finish(this.query(stream));
  }

  configure(change: (client: pg.PoolClient) => void): void {
    this.configuring.push(change);
    if (this.held) change(this.held.client);
  }

  release(destroy?: boolean | Error): void {
    if (this.released) return;
    this.released = true;
    if (destroy) {
      if (!this.isOver) this.held?.client.once("end", () => this.holder?.emit("end"));
      this.close();
      this.letGo(destroy);
    }
    const leave = (): void => {
      this.letGo();
      this.board.sessions.delete(this);
      this.board.onReleased();
    };
    if (this.pending === 0) leave();
    else void this.turn.then(leave);
  }

  async end(): Promise<void> {
    if (this.released) throw new Error(RELEASED);
    if (this.isOver) return;
    this.close();
    await this.held?.client.end();
    this.holder?.emit("end");
  }

  /** A session that listens or holds a lock may send no statement for hours, so it does not wait for one to learn of a switch. */
  async follow(): Promise<void> {
    if (!this.isLeftBehind || !(this.channels.any || this.state.isTied)) return;
    if (this.pending > 0 || this.inTransaction || this.released || this.isOver) return;
    const moved = this.inTurn(() => this.connect().catch((error: unknown) => this.fail(error)));
    // The others wait for those that listen.
    if (this.channels.any) await moved;
  }

  /** Takes a connection to the side that is in use, unless it has one. */
  async connect(since: number = performance.now()): Promise<Session> {
    const { router, room, maxStaleMillis } = this.board;
    for (;;) {
      const { side, opening, astray } = await router.recent(maxStaleMillis);
      if (astray) throw new SwitchingError("RCDML_WRONG_TARGET", WRONG_TARGET);
      if (side === this.held?.side && this.held.switches === router.switches && !opening) return this.held;
      await this.state.review(this.held);
      this.closing.signal.throwIfAborted();
      if (this.state.isTied)
        throw this.cutShort("The database has moved, and this session's state could not go with it.");
      // One from before a switch may be read-only for good, or about to be ended.
      this.letGo(true);
      if (opening) await room.wait(since, this.closing.signal);
      else await this.take(side);
    }
  }

  private get isLeftBehind(): boolean {
    return this.held !== undefined && this.held.switches !== this.board.router.switches;
  }

  private close(): void {
    this.isOver = this.state.isPinned = true;
    this.closing.abort(new Error("Client was closed and is not queryable"));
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
    if (!this.isLeftBehind || this.state.isTied) this.fail(error);
  }

  private fail(error: unknown): void {
    if (this.isOver) return;
    this.isOver = true;
    // It could be given neither its connection nor its channels back.
    this.state.isPinned ||= !this.held;
    process.nextTick(() => {
      if (this.holder?.listenerCount("error")) this.holder.emit("error", error);
      this.holder?.emit("end");
    });
  }

  private async take(side: Side): Promise<void> {
    const { router, pools, generations, failed, following } = this.board;
    const { switches } = router;
    // Or a NOTIFY from this session could come before the LISTEN of another.
    if (!this.channels.any) await following;
    try {
      const client = await pools[side].connect();
      if (failed.has(client)) return client.release(true);
      if (!generations.has(client)) generations.set(client, switches);
      const session: Session = new Session(client, side, generations.get(client) ?? switches, {
        notice: (notice) => this.holder?.emit("notice", notice),
        notification: (notification) => this.holder?.emit("notification", notification),
        error: (error) => void this.onLost(session, error),
      });
      [this.held, this.latest] = [session, client];
      this.closing.signal.throwIfAborted();
      for (const change of this.configuring) change(client);
      // Or lastval() would give it the key of whoever had this connection before.
      if (this.hasRun) await session.send((fresh) => fresh.query("discard sequences"));
      for (const setting of this.state.settings) await session.send(setting);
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

  private async run(statement: Statement | Stream): Promise<pg.QueryResult> {
    const stream = statement instanceof Stream ? statement : undefined;
    const { name, text = name && this.texts.get(name) }: Statement = statement;
    if (name && text) this.texts.set(name, text);
    const within = this.held?.inTransaction ? this.held : undefined;
    const nature = natureOf(text ?? "", within !== undefined);
    // pg writes its callback into the object that it is given.
    const send: Send = (client) =>
      stream?.send(client, (error) => this.noteRefusal(error, nature)) ??
      client.query({ ...statement, text } as pg.QueryConfig);
    this.channels.mayHaveChanged ||= nature.listens && this.isLent;
    this.hasCommitted ||= nature.commitsMidway && nature.commits;
    this.state.expect(nature);
    const result = await (within ? this.runWithin(within, send, nature) : this.runAlone(send, nature, !stream));
    // The application has caught the refusal, and would take this for a commit.
    if (within && this.doom && nature.commits && result.command === "ROLLBACK") throw this.doom;
    if (!within) this.doom = undefined;
    this.hasRun = true;
    this.hasCommitted ||= nature.commits;
    this.state.record(nature, within || stream ? undefined : send, this.inTransaction);
    if (this.held && this.channels.mayHaveChanged)
      await this.channels.readFrom(this.held).catch(() => (this.state.isPinned = true));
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

  /** A stream is not `repeatable`, since its owner hears the answer as it comes. */
  private async runAlone(send: Send, nature: Nature, repeatable: boolean): Promise<pg.QueryResult> {
    const { router, sample, maxStaleMillis } = this.board;
    const since = performance.now();
    const isUntouched = !this.state.isTied && this.state.settings.length + this.configuring.length === 0;
    const sampled = repeatable && nature.isPlainRead && isUntouched && (await sample(send));
    if (sampled) return sampled;
    for (;;) {
      const session = await this.connect(since);
      // The one cannot be sent twice, and the other would not be refused. So neither is sent into a freeze.
      const isCareful = nature.commitsMidway || nature.draws;
      const age = isCareful && !(repeatable && nature.onlyDraws) ? 0 : maxStaleMillis;
      if ((isCareful || (nature.begins && this.isLent)) && !(await this.takesWrites(session, age))) {
        await this.wait(since);
        continue;
      }
      try {
        const result = await this.attempt(session, send, nature);
        if (!repeatable || !nature.onlyDraws || (await this.takesWrites(session, 0))) return result;
      } catch (error) {
        if (!repeatable) throw error;
        if (nature.isPlainRead && session.lost && !this.state.isTied && session.switches !== router.switches)
          return this.readAgain(send, since, error);
        if (error !== this.interruption) throw error;
        await this.state.review(session);
        this.closing.signal.throwIfAborted();
        if (this.state.isTied) throw error;
        this.interruption = undefined;
      }
      await this.wait(since);
    }
  }

  /** For a query that the switch has ended. It may call a function that writes, so this time it is not let write. */
  private async readAgain(send: Send, since: number, lost: unknown): Promise<pg.QueryResult> {
    this.interruption = undefined;
    const session = await this.connect(since);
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
    if (!this.state.isTied && !goesOnListening) this.letGo(this.state.settings.length > 0);
    return this.board.room.wait(since, this.closing.signal);
  }

  private async attempt(session: Session, send: Send, nature: Nature): Promise<pg.QueryResult> {
    try {
      return await session.send(send, nature.commits);
    } catch (error) {
      this.noteRefusal(error, nature);
      if (
        error instanceof Error &&
        !isRefusal(error) &&
        !nature.commitsMidway &&
        (await this.isShutOut(error, session))
      )
        this.note(error);
      throw error;
    }
  }

  private noteRefusal(error: unknown, { commitsMidway }: Nature): void {
    if (!isRefusal(error)) return;
    error.code = READ_ONLY;
    if (!commitsMidway) this.note(error);
  }

  /** A session that is lost on a sealed side is interrupted too, unless it may have committed before that freeze. */
  private async isShutOut(error: Error, { side, lost, doubtedSince }: Session): Promise<boolean> {
    const { router } = this.board;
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
    if (this.isLeftBehind || !this.held) this.board.interruptions.leftBehind.set(interruption, this.latest);
    return (this.interruption = this.doom = interruption);
  }
}
