import { asError } from "../errors.js";
import type { Connection } from "../postgres/connect/connection.js";
import type { Server } from "../postgres/connect/server.js";
import { hasCode, SQLSTATE } from "../postgres/connect/sqlstate.js";
import { Evicted, LockWatch } from "../postgres/locks/lock-watch.js";
import { later, type Lsn, parseLsn } from "../postgres/wal/lsn.js";
import { advanceSlot, readSlot, type Slot } from "../postgres/wal/slots.js";
import { MOST_MESSAGES, readBacklog } from "./backlog.js";
import { type Decoder, ReadAgain } from "./change.js";
import { Condition } from "./condition.js";
import { EARLY_PIECES, RAISE_DECODING_MEMORY, STREAM_EARLY } from "./decoding-memory.js";
import { Density } from "./density.js";
import { LaterPart } from "./later-part.js";
import type { OutputPlugin } from "./plugin.js";
import { Reassembler } from "./reassembler.js";
import { claimSlot, FAR, rereadBytes } from "./slot-health.js";
import { SlotReader } from "./slot-reader.js";
import type { Stager } from "./stager.js";
import { HEAR_DEBUG } from "./wal2json-options.js";

/** What is asked of a feed, at any moment. */
export interface Demand {
  /** Somebody is waiting for this position. */
  wanted: Lsn;
  following: boolean;
}

class Stopped extends Error {}

/** When a COPY last had to give way. For so many milliseconds, the replication protocol takes its place, which holds no snapshot. */
const gaveWayAt = new WeakMap<Server, number>();
const LENGTH_OF_DEPLOY = 600_000;

/** Reads the slot into a stager: over the replication protocol, and as a COPY where that is far behind in many small changes. */
export class Feed {
  private readonly changed: Condition;
  private readonly density: Density;
  private stopping = false;
  private mayCopy = true;
  /** Whether a batch may be decoded in two parts. A large transaction would lie across them. */
  private mayDivide = true;
  /** A transaction that one batch could not hold is left to the replication protocol, which has to get beyond this position. */
  private cutAt: Lsn | undefined;
  private tail: { reader: SlotReader; decoder: Decoder; resume: () => void } | undefined;

  constructor(
    private readonly server: Server,
    private readonly slot: { name: string; plugin: OutputPlugin },
    private readonly stager: Stager,
    private readonly demand: Demand,
    private readonly onProgress: () => void,
  ) {
    this.changed = new Condition(server.signal);
    this.density = new Density(stager.received);
  }

  /** Until `stop`. */
  async run(): Promise<void> {
    if (!(await this.isNeeded())) return;
    const { server, stager, slot } = this;
    await server
      .withConnection("feed", async (source) => {
        for (let copying = false; await this.isNeeded();) {
          const found = await claimSlot(source, slot.name, stager.staged);
          const logEnd = (found.confirmed ?? 0n) + BigInt(found.lagBytes);
          const end = (): Lsn => later(this.demand.wanted, this.demand.following ? logEnd : 0n);
          if (copying && this.isFarBehind(end())) copying = await this.givingWay((own) => this.copyBatch(own, end()));
          else {
            // This passes quickly over what the reader would decode again, and lets the slot start later.
            if (rereadBytes(found) > FAR) await advanceSlot(source, slot.name, stager.staged);
            // A transaction that was open at the last reading cannot be streamed up to where that ended, and would spill.
            const early = found.lagBytes > FAR && rereadBytes(found) < EARLY_PIECES;
            const memory = early ? [STREAM_EARLY] : rereadBytes(found) > FAR ? [RAISE_DECODING_MEMORY] : [];
            copying = await this.followTail(source, end, memory);
          }
        }
        if (!this.tail) await this.tellSlot(source);
      })
      .catch((error: unknown) => {
        if (!(error instanceof Stopped)) throw error;
      });
  }

  stop(): void {
    this.stopping = true;
    this.changed.ring();
  }

  /** Call it when the demand has changed. With `ask`, the source is asked how far it has got. */
  notice({ ask = false } = {}): void {
    if (ask) this.tail?.reader.acknowledge(true);
    this.changed.ring();
  }

  /** Call it when the stager has written something. */
  written(): void {
    this.tail?.reader.acknowledge();
    this.tail?.resume();
    this.changed.ring();
  }

  /** Throws `ReadAgain` unless all that the stager holds was understood rightly. */
  readonly confirm = async (): Promise<void> => this.tail?.decoder.confirm?.();

  private async isNeeded(): Promise<boolean> {
    await this.changed.until(() => this.stopping || this.demand.following || this.demand.wanted > this.stager.received);
    return !this.stopping;
  }

  private isFarBehind(end: Lsn): boolean {
    if (Date.now() - (gaveWayAt.get(this.server) ?? 0) < LENGTH_OF_DEPLOY) return false;
    // Under steady writes, each COPY decodes some WAL again, and its snapshot keeps the source from pruning pages.
    const far = this.demand.following ? 16 * FAR : FAR;
    return this.mayCopy && this.slot.plugin.readsBacklog && end - this.stager.received > far;
  }

  private reassembler(decoder: Decoder): Reassembler {
    const { stager } = this;
    return new Reassembler({
      take: (bytes, start, end) => stager.accept(decoder.parse(bytes, start, end)),
      reach: (position) => stager.advance(position),
      isFull: () => stager.isFull,
    });
  }

  private async tellSlot(source: Connection): Promise<void> {
    const found = await readSlot(source, this.slot.name);
    if (found && !found.active && (found.confirmed ?? 0n) < this.stager.staged)
      await advanceSlot(source, this.slot.name, this.stager.staged);
  }

  private async givingWay(copy: (source: Connection) => Promise<boolean>): Promise<boolean> {
    const { server } = this;
    try {
      return await LockWatch.evicting([server], "backlog", () => server.withConnection("backlog", copy));
    } catch (error) {
      if (!(error instanceof Evicted)) throw error;
      gaveWayAt.set(server, Date.now());
      throw new ReadAgain();
    }
  }

  /** Says whether another batch would be worth it. */
  private async copyBatch(source: Connection, end: Lsn): Promise<boolean> {
    const { stager, density, slot } = this;
    const most = Math.min(Number(slot.plugin.batchWal), Math.max(4 * FAR, Math.round(density.spacing * MOST_MESSAGES)));
    const upTo = end - stager.received > most ? stager.received + BigInt(most) : end;
    // Made after the end is known, so that no change is newer than what it knows of the tables.
    const decoder = await slot.plugin.decoder(source);
    const whole = this.reassembler(decoder);
    const take = (bytes: Buffer, start: number, finish: number): void => {
      density.count(finish - start);
      whole.take(bytes, start, finish);
    };
    const room = async (): Promise<void> => {
      for (this.onProgress(); stager.isFull || whole.isBehind; this.onProgress()) {
        await this.changed.until(() => this.stopping || !stager.isFull);
        if (this.stopping) throw new Stopped();
        whole.resume();
      }
    };
    const batch = { slot: slot.name, upTo, decoder };
    const divided = this.mayDivide && upTo - stager.received > 2 * FAR;
    const cut = divided ? stager.received + (upTo - stager.received) / 3n : upTo;
    const rest = divided ? new LaterPart(this.server, batch, cut) : undefined;
    try {
      if (await readBacklog(source, { ...batch, upTo: cut }, { take, room })) {
        whole.reach(cut);
        const reached = whole.holdsPieces ? undefined : await rest?.read({ take, room });
        if (reached) whole.reach(upTo);
        if (rest && reached === undefined) this.mayDivide = false;
      }
      this.onProgress();
      this.cutAt = whole.holdsPieces && (!rest || this.mayDivide) ? stager.received : undefined;
    } catch (error) {
      if (!hasCode(error, SQLSTATE.configurationLimitExceeded, SQLSTATE.diskFull) || !stager.isBetweenTransactions)
        throw error;
      this.mayCopy = false;
    } finally {
      rest?.close();
      whole.close();
    }
    // That reads the log once more, which only a further batch gains from.
    if (stager.received < end || this.demand.following) await this.tellSlot(source);
    density.judge(stager.received);
    return density.isHigh && this.cutAt === undefined;
  }

  /** Until `stop`, or until a COPY would be quicker, which it then says. */
  private async followTail(source: Connection, end: () => Lsn, setup: string[]): Promise<boolean> {
    const { stager, density, changed, slot } = this;
    const decoder = await slot.plugin.decoder(source);
    const whole = this.reassembler(decoder);
    const state: { failure?: Error; leaving?: boolean; left?: boolean; weighed: Lsn } = { weighed: 0n };
    const fail = (error: unknown): void => {
      state.failure ??= asError(error);
      changed.ring();
    };
    // Each batch decodes again from where the slot starts, which must be nearer than the end is.
    const weigh = (found: Slot | undefined): void =>
      void (state.leaving = found !== undefined && rereadBytes(found) < end() - stager.received);
    const isFree = (): boolean =>
      stager.isBetweenTransactions &&
      !whole.isBehind &&
      (this.cutAt === undefined || (stager.received > this.cutAt && !whole.holdsPieces));

    const reader: SlotReader = new SlotReader(
      this.server,
      {
        slot: slot.name,
        from: stager.received,
        options: decoder.options,
        setup: [...("streaming" in decoder.options ? setup : []), ...(decoder.hear ? [HEAR_DEBUG] : [])],
        pulse: 1000,
        unconverted: true,
      },
      {
        safe: () => stager.staged,
        onMessage: (bytes, position) => {
          whole.take(bytes);
          if (density.count(bytes.length) && position !== "0/0") {
            density.judge(parseLsn(position));
            if (density.isHigh && state.weighed < end() && this.isFarBehind(end())) {
              state.weighed = end();
              // A flood of messages would keep the answer waiting.
              reader.pause();
              readSlot(source, slot.name).then(weigh).then(resume, fail);
            }
          }
          state.leaving &&= this.isFarBehind(end());
          if (state.leaving && isFree()) {
            state.left = true;
            this.mayDivide &&= !whole.holdsPieces;
            reader.stop();
            changed.ring();
          } else if (stager.isFull) reader.pause();
          this.onProgress();
        },
        onKeepalive: (position) => {
          whole.reach(position);
          this.onProgress();
        },
        onNotice: decoder.hear,
        onFailure: fail,
      },
    );
    const resume = (): void => {
      whole.resume();
      if (!stager.isFull) reader.resume();
    };
    this.tail = { reader, decoder, resume };
    try {
      await changed.until(() => this.stopping || state.left === true || state.failure !== undefined);
      if (state.failure) throw state.failure;
      if (!state.left) return false;
      await decoder.confirm?.();
      this.tail = undefined;
      return true;
    } finally {
      reader.stop();
      whole.close();
    }
  }
}
