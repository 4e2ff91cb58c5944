import { isDeepStrictEqual } from "node:util";
import { learnBothWays } from "../catalog/renames.js";
import { leftOutBy, type Scope, scopeOf } from "../catalog/source.js";
import { acceptSource } from "../changes/continuity.js";
import { Intake } from "../changes/intake.js";
import type { Code } from "../codes.js";
import { type Failure, Refusal } from "../errors.js";
import type { Count, Emit, Part, Step } from "../events.js";
import { commitMarker } from "../freeze/freeze-state.js";
import { type Facts, factsOf, readBothServers, type Reading } from "../lifecycle/facts.js";
import { tooEarly } from "../lifecycle/refusals.js";
import { type Stage, stageOf } from "../lifecycle/stage.js";
import { finishing } from "../lifecycle/transitions.js";
import { shortName } from "../plan/names.js";
import type { Plan, TenantPlan, Transform } from "../plan/plan.js";
import type { Address } from "../postgres/connect/address.js";
import type { Connection } from "../postgres/connect/connection.js";
import type { Side } from "../postgres/connect/sqlstate.js";
import { givingWay, type ReadTables, type Servers, type Sides } from "../postgres/connect/workers.js";
import { leavingOut } from "../postgres/sql/identifiers.js";
import { notingUserPath } from "../postgres/sql/index-expressions.js";
import type { Lsn } from "../postgres/wal/lsn.js";
import { pairInZone } from "../preflight/time-zone.js";
import { type Action, journalEntry } from "../state/journal.js";
import {
  hasFinished,
  type MigrationRecord,
  type Phase,
  type RecordChanges,
  type Selection,
  type Unchecked,
  updateRecord,
} from "../state/record.js";
import type { SourceNotes } from "../state/source-notes.js";
import type { Table, TablePair } from "../state/tables.js";
import { rcdml, say, type Text } from "../words.js";
import type { Features, Peers, TenantRows } from "./features.js";
import type { Freeze } from "./freeze.js";
import { type Door, locate, type Search } from "./opening/locate.js";

/** What lasts from one attempt at a command to the next, when a connection has been lost in between. */
export interface Command {
  plan: Plan;
  emit: Emit;
  /** Asks the operator, once, and throws unless the answer is yes. */
  confirm: (question: Text) => Promise<void>;
  /** Refuses now if that question would go unanswered later. */
  requireAnswerable: (question: Text) => void;
  features: Features;
  peers?: Peers | undefined;
  /** Where rows are read, if not on the source itself. */
  standby?: Address | undefined;
  /** Only in a rehearsal: the name of its scratch database, which is then the target. */
  scratch?: string;
  /** It has only the source, which stands in for the target too. This says why, for a migration that needs one. */
  lacksTarget?: Failure | undefined;
  /** It works on the rollback, whose source is the operator's target. */
  isRollback?: boolean;
  /** It is `repair`, which goes on where the source and the target have parted. */
  repairs?: boolean;
  /** Is told of the tables that are to be copied whole after the first copy, for a redo or a schema change. */
  onCopiedWhole?: (tables: Table[]) => void;
}

const UNSAID = { schemas: { exclude: [] }, extensions: { exclude: [] }, owners: {}, grants: "keep" };

/** Changes whenever the target's tables may have. */
function copyOf(record: MigrationRecord | undefined): string {
  return `${record?.schemaLsn} ${record?.reloads} ${record?.revisions}`;
}

/** The SET statements for every connection of a migration. */
export function settingsFor(selection: Selection, { rehearsal }: { rehearsal?: boolean }): string {
  return leavingOut(leftOutBy(selection, { rehearsing: rehearsal })) + notingUserPath(selection.session?.searchPath);
}

/** One attempt at a command: its connections, and what both servers know of the migration. */
export class Migration implements Sides {
  readonly source: Connection;
  readonly target: Connection;
  /** What both servers held at the last `load`, with this command's changes since. */
  reading: Reading = { record: undefined, notes: undefined, freeze: undefined, rehearsal: undefined, back: undefined };
  /** How far `verify` is, while it runs. */
  comparing: Count | undefined;
  /** From just before the freeze on, and only where a foreign key leads to a table that does not move. Merges add to it. */
  unchecked: Unchecked | undefined;
  /** The source's definitions are known to be the copied ones up to this position. */
  checkedTo: Lsn = 0n;
  /** A rehearsal is timing what would be the freeze. */
  isAsIfFrozen = false;
  private tenantRows: TenantRows | undefined;
  private search: Search = {};
  private isLocated: boolean;
  private behind: Promise<unknown> = Promise.resolve();
  private running: Intake | undefined;
  private accepted: Promise<void> | undefined;
  private paired: Map<number, TablePair> | undefined;

  constructor(
    readonly command: Invocation,
    readonly servers: Servers,
    sides: Sides,
    readonly freeze: Freeze,
  ) {
    this.source = sides.source;
    this.target = sides.target;
    // A rollback is in the homes of the migration that was opened first.
    this.isLocated = command.isRollback === true;
  }

  get plan(): Plan {
    return this.command.plan;
  }

  get emit(): Emit {
    return this.command.emit;
  }

  /** Undefined until `replicate` has begun. */
  get stored(): MigrationRecord | undefined {
    return this.reading.record;
  }

  get notes(): SourceNotes | undefined {
    return this.reading.notes;
  }

  get facts(): Facts {
    return factsOf(this.reading, this.plan, this.servers.source.started);
  }

  /** A freeze may expire between two looks at this. */
  get stage(): Stage {
    return stageOf(this.facts);
  }

  get record(): MigrationRecord {
    if (!this.stored)
      throw new Refusal(
        "out-of-order",
        "There is no migration on this target.",
        say`Start one with: ${rcdml("replicate")}`,
      );
    return this.stored;
  }

  /** Which tables move, and under which name. Once replication has started, that is the state's word and not the plan's. */
  get scope(): Scope {
    const { name = "", reserved, tenant, tables } = this.notes ?? this.reading.back?.notes ?? {};
    const plan = name ? { ...this.plan, tenant, ...(tenant && { name: shortName(name), tables }) } : this.plan;
    return (
      this.stored ??
      (reserved && { name, selection: reserved.selection }) ??
      scopeOf(plan, this.servers.source.address.dbname)
    );
  }

  /** The plan's. If it is silent, those that are in force. */
  get transforms(): Transform[] {
    return this.plan.transforms ?? this.stored?.selection.transforms ?? [];
  }

  get features(): Features {
    const { features } = this.command;
    return this.tenant ? { ...features, all: features.tenant.features } : features;
  }

  /** Only if it moves a tenant. */
  get tenant(): TenantRows | undefined {
    return this.scope.selection.tenant && (this.tenantRows ??= this.command.features.tenant.rowsOf(this));
  }

  get hasTransforms(): boolean {
    return this.transforms.length > 0 || (this.record.selection.transforms ?? []).length > 0;
  }

  /** The target is, or is to be, a copy of the operator's, and has not been brought up to date. */
  get isAdopting(): boolean {
    return this.stored ? this.stored.selection.adopted?.pending !== undefined : this.notes?.reserved !== undefined;
  }

  get isClone(): boolean {
    return this.record.selection.schema === "clone";
  }

  /** The operator has not asked for a stop at each schema change. */
  get mayFollowSchema(): boolean {
    return (this.plan.ddl ?? this.scope.selection.ddl) !== "stop";
  }

  /** And the target's definitions are ours to change. */
  get followsSchema(): boolean {
    if (!this.stored) return false;
    const { planned, back, selection } = this.stored;
    return back ? selection.tracked === true : planned && this.mayFollowSchema && this.isClone && !this.hasTransforms;
  }

  /** Inside the freeze, the application is best served by getting done: no new connection, and no second try. */
  readonly readTables: ReadTables = (name, work) =>
    this.freeze.isHeld ? work(this) : givingWay(this.servers, { purpose: "reader", name }, work);

  /** A failure in the background ends whatever the command is waiting for. */
  get intake(): Intake {
    return (this.running ??= new Intake(this.servers, this.record, this.acceptSource(), this));
  }

  get hasIntake(): boolean {
    return this.running !== undefined;
  }

  /** No marker may be committed before this. */
  acceptSource(): Promise<void> {
    return (this.accepted ??= acceptSource(this.servers, this.record));
  }

  /** Returns a position that every commit so far lies before. */
  async mark(): Promise<Lsn> {
    await this.acceptSource();
    return commitMarker(this.source);
  }

  /** For work that takes all the jobs. The slot is read while another database has them. */
  inTurn<Result>(work: () => Promise<Result>): Promise<Result> {
    const { peers } = this.command;
    if (peers && this.hasFinished("replicate") && this.stage.is === "copying") this.intake.follow();
    return peers ? peers.inTurn(work, this.servers.source.signal) : work();
  }

  accepts(code: Code): boolean {
    return (this.plan.accept ?? this.scope.selection.accept ?? []).some((each) => each === code);
  }

  step(step: Step): void {
    this.emit({ type: "step", step });
  }

  hasFinished(phase: Phase): boolean {
    return this.stored !== undefined && hasFinished(this.stored, phase);
  }

  /** For a command that only reads or steers, and so has no rule of its own. */
  requireFinished(phase: Phase, wanted: string): void {
    if (!this.hasFinished(phase)) throw tooEarly(this.stage, wanted, phase);
  }

  requireSameSelection(): void {
    const { schema, tables, plugin, extract, timezone, tenant } = this.plan;
    const who = (named?: TenantPlan): unknown => [named?.table, named?.keys.toSorted()];
    const [{ selection }, planned] = [this.scope, this.stored?.planned];
    const otherSchema =
      schema !== undefined &&
      (typeof schema === "object" ? typeof selection.schema !== "object" : schema !== selection.schema);
    const changed = Object.entries({
      schema: otherSchema && planned,
      tenant: tenant && !isDeepStrictEqual(who(tenant), who(selection.tenant)),
      tables: tables && !selection.tenant && !isDeepStrictEqual(tables, selection.tables),
      ...Object.fromEntries(
        (["schemas", "extensions", "owners", "grants"] as const).map((key) => [
          key,
          this.plan[key] && !isDeepStrictEqual(this.plan[key], selection[key] ?? UNSAID[key]),
        ]),
      ),
      plugin: plugin && plugin !== selection.plugin,
      timezone: timezone && selection.timezone !== null && timezone !== (selection.timezone ?? "UTC"),
      extract: extract !== undefined && selection.extract === undefined && planned,
    }).find(([, differs]) => differs);
    if (!changed) return;
    throw new Refusal(
      "plan-changed",
      `The plan's ${changed[0]} differs from what this migration started with, and cannot change now.`,
      say`Put it back, or run ${rcdml("abort")} and start again.`,
    );
  }

  /** Once its homes are known, this costs nothing. */
  async locate(search: Search = this.search): Promise<void> {
    const { source, target, servers, command } = this;
    this.search = { removing: search.removing };
    const door = (side: Side): Door => ({ server: servers[side], connection: this[side] });
    const doors = { source: door("source"), ...(target !== source && { target: door("target") }) };
    this.isLocated ||= await locate({ ...command, database: servers.source.address.dbname }, doors, search);
  }

  async load({ runner = false } = {}): Promise<void> {
    const before = this.stored;
    await this.locate();
    this.reading = await readBothServers(this, { ...this.command, runner });
    const { stored } = this;
    if (copyOf(stored) !== copyOf(before)) this.paired = undefined;
    if (!this.servers.target.address.renames) await learnBothWays(this, this.scope.selection);
    const settings = settingsFor(this.scope.selection, {
      rehearsal: this.command.scratch !== undefined || stored?.rehearsal,
    });
    await Promise.all(
      (["source", "target"] as const).map((side) => this.servers[side].configure(settings, this[side])),
    );
  }

  async save(changes: RecordChanges): Promise<void> {
    const saving = updateRecord(this.target, changes);
    if (this.freeze.isHeld || this.isAsIfFrozen) this.meanwhile(saving);
    else await saving;
    Object.assign(this.record, changes, { phaseMs: { ...this.record.phaseMs, ...changes.phaseMs } });
  }

  /** Inside the freeze, a write to the target is not waited for, but shares the next round trip. It must have been sent. */
  meanwhile(write: Promise<unknown>): void {
    this.behind = Promise.all([this.behind, write]);
    this.behind.catch(() => undefined);
  }

  /** Before the seal, and before the command ends: all those writes have succeeded. */
  async settle(): Promise<void> {
    await this.behind;
  }

  /** Tells `status` who has begun this. Call it outside a transaction. It waits for nothing, so it adds nothing to the pause. */
  sign(what: Action): void {
    if ((this.stored?.format ?? 0) >= 3)
      this.meanwhile(this.target.run(`set local synchronous_commit = off; ${journalEntry(what)}`));
  }

  /** Returns what `end` and `finish` take. */
  begin(part: Part): number {
    this.sign(part);
    this.emit({ type: "began", part, migration: this.stored?.id });
    return performance.now();
  }

  async end(part: Part, began: number, changes: RecordChanges = {}): Promise<void> {
    const milliseconds = Math.round(performance.now() - began);
    await this.save({ ...changes, phaseMs: { [part]: milliseconds } });
    this.emit({ type: "ended", part, milliseconds, migration: this.record.id });
  }

  finish(phase: Phase, began: number, changes: RecordChanges = {}): Promise<void> {
    return this.end(phase, began, { ...changes, ...finishing(phase) });
  }

  /** Read once, since the target's tables do not change between copies. */
  async pairs({ reread = false } = {}): Promise<Map<number, TablePair>> {
    if (reread || !this.paired) this.paired = await pairInZone(this.servers, this.target, this.record, this.plan);
    return this.paired;
  }

  forgetPairs(): void {
    this.paired = undefined;
  }

  async stopIntake(): Promise<void> {
    await this.running?.stop();
    this.running = undefined;
  }

  close(reason?: Error): void {
    this.servers.source.close(reason);
    this.servers.target.close(reason);
  }
}

/** The parts of a migration that a function uses. One that needs many, as to merge or to follow a schema change, takes the whole. */
export type Using<Parts extends keyof Migration> = Pick<Migration, Parts>;

export interface Invocation extends Command {
  addresses: Record<Side, Address>;
  /** Its number of jobs takes the place of one that `rcdml jobs` set earlier. */
  setsJobs?: boolean;
  /** Aborted by Ctrl-C. */
  signal: AbortSignal;
}
