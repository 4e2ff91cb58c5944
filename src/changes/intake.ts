import { asError } from "../errors.js";
import type { Connection } from "../postgres/connect/connection.js";
import { hasCode, SQLSTATE } from "../postgres/connect/sqlstate.js";
import { givingWay, type Servers } from "../postgres/connect/workers.js";
import { LOCK } from "../postgres/locks/advisory.js";
import { STAGING } from "../postgres/sql/home.js";
import { formatLsn, later, type Lsn, parseLsn } from "../postgres/wal/lsn.js";
import { readPieces } from "../state/pieces.js";
import { closeToOutsiders } from "../state/readers.js";
import type { MigrationRecord } from "../state/record.js";
import { claimStagingPosition, readStagingPosition } from "../state/staging.js";
import { ReadAgain } from "./change.js";
import { Condition } from "./condition.js";
import { Conversion, type Inlet } from "./conversion.js";
import { type Demand, Feed } from "./feed.js";
import type { Brakes } from "./lanes/allowance.js";
import { MergedAlready } from "./lanes/merged-already.js";
import { KNOWS_PIECES } from "./lanes/slot-ledger.js";
import { Spreader } from "./lanes/spreader.js";
import { type OutputPlugin, outputPlugin } from "./plugin.js";
import { isOversizedRow, oversizedRowFailure } from "./slot-health.js";
import { SpoolFailure } from "./spool.js";
import { Stager } from "./stager.js";
import { type Orders, type Pass, Writer } from "./writer.js";

/** Tells another process's intake which position somebody is waiting for, or asks it to let go of the slot. */
const [CHANNEL, YIELD] = [STAGING, "yield"];
/** Between two looks at the clock, or at another process's progress. In milliseconds. */
const [TICK, URGENT_TICK, IDLE_TICK] = [50, 3, 200];

/** Moves changes from the slot to the target, in the background. If another process already does, this one waits on it. */
export class Intake {
  /** Every transaction before it is in staging, or merged. */
  staged: Lsn = 0n;
  private readonly orders: Orders & Demand = {
    staging: 0n,
    wanted: 0n,
    pass: undefined,
    passedAt: 0,
    following: false,
  };
  /** Whether this process reads the slot. Undefined until that is known. */
  private reads: boolean | undefined;
  private wish: "claim" | "yield" | undefined;
  private stopping = false;
  private failure: Error | undefined;
  private reading: { stager: Stager; feed: Feed; writer: Writer } | undefined;
  /** Opened only if other roles can read staging, or for `throttle.latency`. */
  private reviewing: Promise<Connection> | undefined;
  /** For the work in the background, and for those who wait for it. */
  private readonly work: Condition;
  private readonly news: Condition;
  private readonly slot: { name: string; plugin: OutputPlugin };
  private readonly running: Promise<void>;

  constructor(
    private readonly servers: Servers,
    private readonly scope: Pick<MigrationRecord, "name" | "selection">,
    /** Nothing is read before it. */
    ready: Promise<void>,
    private readonly owner: Omit<Brakes, "source"> & { close: (error: Error) => void },
  ) {
    const { name, selection } = scope;
    this.slot = { name, plugin: outputPlugin(selection.plugin, name, servers.source.version) };
    [this.work, this.news] = [new Condition(servers.source.signal), new Condition(servers.source.signal)];
    this.running = ready
      .then(() => this.run())
      .catch((error: unknown) => {
        this.failure = asError(error);
        this.news.ring();
        if (!this.stopping) owner.close(this.failure);
      });
  }

  /** Keeps reading from now on, and not only while somebody waits. */
  follow(): void {
    this.orders.following = true;
    this.reading?.feed.notice();
  }

  /** Starts reading towards the position of a pass that is about to be asked for. */
  expect(position: Lsn): void {
    this.orders.passedAt = Date.now();
    this.want(position);
  }

  /** Resolves once every transaction before the position is staged. The position must be on the source's disk. */
  async reach(position: Lsn): Promise<void> {
    this.wantStaged(position);
    await this.until(() => this.staged >= position);
  }

  /** Merges straight from the slot, as far as that can be done. The pass's position must be on the source's disk. */
  async merge(pass: Pass): Promise<Pass["outcome"]> {
    Object.assign(pass, { outcome: undefined, begun: false });
    this.orders.pass = pass;
    this.want(pass.upTo);
    await this.until(() => pass.outcome !== undefined || this.reads === false);
    return (pass.outcome ??= "declined");
  }

  /** Waits until the slot has given all before the position, and says whether that is sure to be merged. If not, it may still be. */
  async findsNothingBefore(position: Lsn): Promise<boolean> {
    this.want(position);
    await this.until(() => this.reads === false || (this.reading?.stager.received ?? 0n) >= position);
    return this.reading?.writer.isQuiet ?? false;
  }

  async isReader(): Promise<boolean> {
    await this.until(() => this.reads !== undefined);
    return this.reads === true;
  }

  /** If another process reads the slot, asks to take its place. Says whether that has happened. */
  async claim(): Promise<boolean> {
    if (await this.isReader()) return false;
    this.wish = "claim";
    this.work.ring();
    await this.until(() => this.wish !== "claim");
    return this.reads ?? false;
  }

  /** Lets a write in hand finish, so that the slot hears of it. */
  async stop(): Promise<void> {
    this.stopping = true;
    this.work.ring();
    await this.running;
    (await this.reviewing?.catch(() => undefined))?.close();
  }

  private async until(condition: () => boolean): Promise<void> {
    await this.news.until(() => condition() || this.failure !== undefined);
    if (this.failure && !condition()) throw this.failure;
  }

  private wantStaged(position: Lsn): void {
    this.orders.staging = later(this.orders.staging, position);
    this.want(position);
  }

  private want(position: Lsn): void {
    this.orders.wanted = later(this.orders.wanted, position);
    this.reading?.feed.notice();
    this.work.ring();
  }

  private announce(staged: Lsn): void {
    this.staged = staged;
    this.news.ring();
  }

  private run(): Promise<void> {
    return this.servers.target.withConnection(`staging ${KNOWS_PIECES}`, async (target) => {
      target.client.on("notification", ({ payload = "" }) => this.hear(payload));
      const conversion = new Conversion(this.servers.source.encoding, target);
      while (await this.takeOver(target)) {
        while (!(await this.attempt(target, conversion))) await target.run("rollback");
        if (this.stopping) return;
        [this.reads, this.wish] = [false, undefined];
        await target.run(`rollback; unlisten ${CHANNEL}; select pg_advisory_unlock(${LOCK.staging})`);
        await this.servers.target.sleep(IDLE_TICK);
      }
    });
  }

  private hear(payload: string): void {
    if (/^[\dA-F]+\/[\dA-F]+$/.test(payload)) this.wantStaged(parseLsn(payload));
    if (payload !== YIELD || !this.reads) return;
    this.wish = "yield";
    this.work.ring();
  }

  private async takeOver(target: Connection): Promise<boolean> {
    const { orders } = this;
    while (!this.stopping) {
      const claiming = this.wish === "claim";
      const won = claiming
        ? await askForLock(target)
        : await target.value<boolean>(`select pg_try_advisory_lock(${LOCK.staging})`);
      this.reads = won;
      if (claiming || won) this.wish = undefined;
      this.news.ring();
      if (won) return true;
      const waiting = orders.staging > this.staged;
      const [{ lsn }] = await Promise.all([
        readStagingPosition(target),
        waiting && target.run("select pg_notify($1, $2)", [CHANNEL, formatLsn(orders.staging)]),
      ]);
      this.announce(lsn);
      if (this.wish !== "claim") await this.work.wait(orders.staging > lsn ? URGENT_TICK : IDLE_TICK);
    }
    return false;
  }

  /** Says whether it ended as it should. If not, it has learned something, and the slot is to be read again. */
  private async attempt(target: Connection, conversion: Conversion): Promise<boolean> {
    try {
      const [position, pieces, inlet] = await Promise.all([
        claimStagingPosition(target),
        readPieces(target, `select lsn from ${STAGING}.position`),
        conversion.open(),
        target.run(`listen ${CHANNEL}`),
        this.slot.plugin.prepare?.(target),
      ]);
      const keysOnly = this.scope.selection.tenant !== undefined;
      await this.write(target, inlet, new Stager(position, inlet.values, new MergedAlready(pieces), keysOnly));
      return true;
    } catch (error) {
      if (isOversizedRow(error))
        throw await givingWay(this.servers, { purpose: "reader", name: "find a row that is too large" }, ({ source }) =>
          oversizedRowFailure(source, this.slot.name),
        );
      if (!(error instanceof ReadAgain) && !this.slot.plugin.adapt(error) && !conversion.adapt(error)) throw error;
      if (error instanceof SpoolFailure) this.owner.emit({ type: "warning", code: error.code, message: error.words });
      return false;
    }
  }

  private async write(target: Connection, inlet: Inlet, stager: Stager): Promise<void> {
    const { orders, work } = this;
    const onProgress = (): void => {
      const arrived = orders.wanted > stager.staged && stager.received >= orders.wanted;
      if (arrived || stager.hasEnough) work.ring();
      if (arrived) this.news.ring();
    };
    const feed = new Feed(this.servers.source, this.slot, stager, orders, onProgress);
    const source = (): Promise<Connection> => (this.reviewing ??= this.servers.source.connect("readers"));
    const reviewReaders = (): Promise<void> => closeToOutsiders(target, source, this.scope);
    const spreader = new Spreader(this.servers.target, target, {
      plan: this.owner.plan,
      emit: this.owner.emit,
      source,
    });
    const writer = new Writer({ target, inlet, spreader, reviewReaders }, stager, feed, orders);
    this.reading = { stager, feed, writer };
    this.announce(stager.staged);
    let failure: Error | undefined;
    const feeding = feed.run().catch((error: unknown) => {
      failure = asError(error);
      work.ring();
    });
    try {
      for (let askedAt = Date.now(); !this.stopping && this.wish !== "yield";) {
        if (failure) throw failure;
        if (writer.isDue) {
          await writer.step();
          this.announce(stager.staged);
          continue;
        }
        // The server announces its position by itself whenever it runs out of WAL. This is for when it never does.
        if (orders.wanted > stager.received && Date.now() - askedAt >= TICK) {
          askedAt = Date.now();
          feed.notice({ ask: true });
        }
        await work.wait(TICK);
      }
    } finally {
      this.reading = undefined;
      await writer.finish();
      feed.stop();
      await feeding;
    }
  }
}

/** An intake of an earlier release does not answer. */
async function askForLock(target: Connection): Promise<boolean> {
  try {
    await Promise.all([
      target.run("select pg_notify($1, $2)", [CHANNEL, YIELD]),
      target.run(`set local lock_timeout = '2s'; select pg_advisory_lock(${LOCK.staging})`),
    ]);
    return true;
  } catch (error) {
    if (hasCode(error, SQLSTATE.lockNotAvailable)) return false;
    throw error;
  }
}
