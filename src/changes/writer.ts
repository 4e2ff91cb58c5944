import { setImmediate } from "node:timers/promises";
import { type PassResult, recordMerged } from "../apply/pass.js";
import type { Connection } from "../postgres/connect/connection.js";
import type { Lsn } from "../postgres/wal/lsn.js";
import type { TablePair } from "../state/tables.js";
import { ReadAgain } from "./change.js";
import type { Inlet } from "./conversion.js";
import { DirectMerge, type SlotBatch } from "./direct/merge.js";
import type { Feed } from "./feed.js";
import type { Spreader } from "./lanes/spreader.js";
import { COPY_HEADER, COPY_TRAILER } from "./staged-rows.js";
import type { Portion, Stager } from "./stager.js";

/** How long rows, and a bare position, may wait for a commit while nobody is waiting for them. In milliseconds. */
const [ROWS_LINGER, POSITION_LINGER] = [200, 1000];
/** For so long after a pass, changes stay in memory for the next. */
const BETWEEN_PASSES = 5000;

/** A request to merge straight from the slot, and what came of it. */
export interface Pass extends PassResult {
  upTo: Lsn;
  at: number | undefined;
  pairs: Map<number, TablePair>;
  /** Nothing else has written the target's state since the pass before. */
  uninterrupted: boolean;
  begun?: boolean;
  /** `behind`: staging has earlier changes. `declined`: the rest must be staged. */
  outcome?: "merged" | "behind" | "declined";
  /** It left dead rows in staging. */
  littered?: boolean;
  /** The most connections that it has merged on at once. */
  lanes: number;
}

/** What the intake's callers are waiting for. */
export interface Orders {
  /** The position that is to be staged. */
  staging: Lsn;
  pass: Pass | undefined;
  /** When a pass was last at work, or announced. */
  passedAt: number;
}

/** Writes what a stager holds, to staging or into the tables. It commits only at the end of a source transaction. */
export class Writer {
  private direct: DirectMerge | undefined;
  /** Where the start of a large transaction has gone. The rest must go the same way. */
  private begun: "staging" | "merge" | undefined;
  /** The batch that the target is merging while the next is made ready. */
  private merging: Promise<boolean> = Promise.resolve(true);
  private uncommitted = 0;
  private writtenAt = Date.now();

  constructor(
    /** The connection must hold the staging lock. */
    private readonly to: { target: Connection; inlet: Inlet; spreader: Spreader; reviewReaders: () => Promise<void> },
    private readonly stager: Stager,
    private readonly feed: Feed,
    private readonly orders: Orders,
  ) {}

  /** Whether `step` has something to do. */
  get isDue(): boolean {
    const { stager, pass } = this;
    const { staging } = this.orders;
    if (pass && this.begun !== "staging")
      return !pass.begun || !this.direct || stager.hasEnough || stager.received >= pass.upTo;
    if (staging > stager.staged && (stager.hasEnough || stager.received >= staging)) return true;
    if (pass) return stager.hasEnough || stager.received > stager.staged;
    if (!stager.hasEnough && stager.received === stager.staged) return false;
    const [now, rows] = [Date.now(), stager.hasEnough || stager.hasRows || this.begun !== undefined];
    if (rows && now - this.orders.passedAt < BETWEEN_PASSES) return false;
    return stager.hasEnough || now - this.writtenAt >= (rows ? ROWS_LINGER : POSITION_LINGER);
  }

  /** Whether all that has been received is merged. */
  get isQuiet(): boolean {
    return this.direct !== undefined && !this.stager.hasRows;
  }

  async step(): Promise<void> {
    const { pass, direct } = this;
    if (!pass || this.begun === "staging") await this.stage();
    else {
      pass.outcome = pass.begun && direct ? await this.merge(pass, direct) : await this.begin(pass);
      this.orders.passedAt = pass.outcome === "declined" ? 0 : Date.now();
    }
    this.writtenAt = Date.now();
    this.feed.written();
  }

  /** Resolves once nothing is being written. */
  async finish(): Promise<void> {
    await this.merging.catch(() => undefined);
    this.to.spreader.close();
  }

  private get pass(): Pass | undefined {
    const { pass } = this.orders;
    return pass?.outcome ? undefined : pass;
  }

  private async stage(): Promise<void> {
    const { stager, to } = this;
    to.spreader.close();
    const portion = stager.portion();
    const { rows, end } = portion;
    await Promise.all([end && this.feed.confirm(), rows.length > 0 && !this.begun && to.reviewReaders()]);
    const input = rows.length > 0 ? [COPY_HEADER, rows, COPY_TRAILER] : undefined;
    if (input) this.direct = undefined;
    const sql = `${this.begun ? "" : "begin;"} ${input ? `${stager.describeShapes()}; ${to.inlet.sql}` : ""}; ${end ? `${end.record}; commit` : ""}`;
    await to.target.script([{ sql, input }]);
    stager.drop(portion)();
    [stager.staged, this.begun] = end ? [end.position, undefined] : [stager.staged, "staging"];
  }

  private async begin(pass: Pass): Promise<Pass["outcome"]> {
    pass.begun = true;
    if (this.stager.staged >= pass.upTo) return "behind";
    if (!pass.uninterrupted || !this.direct)
      this.direct = await DirectMerge.open(this.to.target, this.to.spreader, pass.pairs);
    return this.direct ? undefined : "behind";
  }

  private async merge(pass: Pass, direct: DirectMerge): Promise<Pass["outcome"]> {
    const { stager } = this;
    const portion = stager.portion(pass.upTo);
    const last = portion.end?.position === pass.upTo;
    const batch = direct.prepare(portion, { last, urgent: pass.uninterrupted });
    if (portion.end) await this.feed.confirm();
    // The last batch is kept until it has committed, so that the slot is not read again inside the freeze if it is declined.
    const keeps = (last || !batch) && !this.begun;
    const release = keeps ? undefined : stager.drop(portion);
    this.begun = portion.end || keeps ? undefined : "merge";
    this.feed.written();

    const earlier = await this.merging;
    if (earlier) this.merging = this.apply(pass, direct, batch, portion).finally(release);
    this.merging.catch(() => undefined);
    // The batch must be on its way before the next is made ready, or the target would wait for that.
    if (earlier && batch && !last) return setImmediate(undefined);
    if (await this.merging) {
      if (keeps) stager.drop(portion)();
      return "merged";
    }
    [this.direct, this.merging, pass.outcome] = [undefined, Promise.resolve(true), "declined"];
    if (!earlier || !keeps || direct.lanes > 0) throw new ReadAgain();
    return "declined";
  }

  private async apply(
    pass: Pass,
    direct: DirectMerge,
    batch: SlotBatch | undefined,
    { end }: Portion,
  ): Promise<boolean> {
    const record =
      end && `${end.record}; ${recordMerged(end.position, end.position === pass.upTo ? pass.at : undefined)}`;
    if (!(await direct.apply(batch, record)) || !batch) return false;
    this.uncommitted += batch.changes;
    pass.tables = [...new Set([...pass.tables, ...batch.tables.map(({ pending }) => pending.oid)])];
    pass.littered ||= batch.tables.some(({ littered }) => littered);
    pass.lanes = Math.max(pass.lanes, direct.lanes);
    if (!end) return true;
    [pass.changes, this.uncommitted, this.stager.staged] = [pass.changes + this.uncommitted, 0, end.position];
    this.feed.written();
    return true;
  }
}
