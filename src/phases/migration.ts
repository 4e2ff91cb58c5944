import { isDeepStrictEqual } from "node:util";
import type { Scope } from "../catalog/source.js";
import { pairTables } from "../catalog/target.js";
import { Intake } from "../changes/intake.js";
import type { SequenceCopier } from "../cutover/sequences.js";
import { Refusal } from "../errors.js";
import type { Emit, Step } from "../events.js";
import type { Plan } from "../plan/plan.js";
import type { Connection } from "../postgres/connection.js";
import type { Servers, Sides } from "../postgres/crew.js";
import {
  hasFinished,
  type MigrationRecord,
  type Phase,
  PHASES,
  readRecord,
  type RecordChanges,
  updateRecord,
} from "../state/record.js";
import { readSourceNotes, type SourceNotes } from "../state/source-notes.js";
import { readStoredTables, type Relation, type TablePair } from "../state/tables.js";

/** What lasts from one attempt at a command to the next, when a connection has been lost in between. */
export interface Command {
  plan: Plan;
  emit: Emit;
  /** Asks the operator, once, and throws unless the answer is yes. */
  confirm: (question: string) => Promise<void>;
  /** Set while this command is answerable for the freeze: if it fails, it lifts it. */
  ownsFreeze: boolean;
}

export interface Cutover {
  /** Every table through which a moved row can be written. */
  writable: Relation[];
  sequences: SequenceCopier;
}

/** One attempt at a command: its connections, and what both servers know of the migration. */
export class Migration implements Sides {
  readonly source: Connection;
  readonly target: Connection;
  /** Undefined until `replicate` has begun. */
  stored: MigrationRecord | undefined;
  notes: SourceNotes | undefined;
  /** Readied before the freeze, when one process does both. */
  cutover: Cutover | undefined;
  private running: Intake | undefined;
  private paired: Map<number, TablePair> | undefined;

  constructor(
    readonly command: Command,
    readonly servers: Servers,
    sides: Sides,
  ) {
    this.source = sides.source;
    this.target = sides.target;
  }

  get plan(): Plan {
    return this.command.plan;
  }

  get emit(): Emit {
    return this.command.emit;
  }

  get record(): MigrationRecord {
    if (!this.stored) throw new Refusal("There is no migration on this target.\nStart one with: rcdml replicate");
    return this.stored;
  }

  /** Which tables move, and under which name. Once replication has started, that is the state's word and not the plan's. */
  get scope(): Scope {
    if (this.stored) return this.stored;
    const {
      name = this.servers.source.address.dbname,
      schema = "clone",
      tables = { include: [], exclude: [] },
    } = this.plan;
    return {
      name: `rcdml_${name.toLowerCase().replace(/[^a-z0-9]/g, "_")}`.slice(0, 63),
      selection: { schema, tables },
    };
  }

  /** A failure in the background ends whatever the command is waiting for. */
  get intake(): Intake {
    return (this.running ??= new Intake(this.servers, this.record.name, (error) => this.close(error)));
  }

  step(step: Step): void {
    this.emit({ type: "step", step });
  }

  hasFinished(phase: Phase): boolean {
    return this.stored !== undefined && hasFinished(this.stored, phase);
  }

  /** The phase that is due, if any. */
  get due(): Phase | undefined {
    return PHASES.find((phase) => !this.hasFinished(phase));
  }

  requireFinished(phase: Phase, wanted: string): void {
    if (this.hasFinished(phase)) return;
    throw new Refusal(
      `It is too early for ${wanted}: ${phase} has not finished.\nNothing was changed. The command that is due is: rcdml ${this.due}`,
    );
  }

  requireSameSelection(): void {
    const { schema, tables } = this.plan;
    const { selection, planned } = this.record;
    const otherSchema =
      schema !== undefined &&
      (typeof schema === "object" ? typeof selection.schema !== "object" : schema !== selection.schema);
    if ((tables && !isDeepStrictEqual(tables, selection.tables)) || (otherSchema && planned)) {
      throw new Refusal(
        `The plan's ${otherSchema ? "schema" : "tables"} differs from what this migration started with, and cannot change now.\n` +
          `Put it back, or run rcdml abort and start again.`,
      );
    }
  }

  async load(): Promise<void> {
    [this.stored, this.notes] = await Promise.all([readRecord(this.target), readSourceNotes(this.source)]);
  }

  async save(changes: RecordChanges): Promise<void> {
    await updateRecord(this.target, changes);
    Object.assign(this.record, changes);
  }

  /** `began` is from `performance.now()`. */
  async finish(phase: Phase, began: number, changes: RecordChanges = {}): Promise<void> {
    await this.save({
      ...changes,
      phase,
      phaseMs: { ...this.record.phaseMs, [phase]: Math.round(performance.now() - began) },
    });
  }

  /** Read once, since the target's tables do not change between copies. */
  async pairs({ reread = false } = {}): Promise<Map<number, TablePair>> {
    if (reread || !this.paired) this.paired = await pairTables(this.target, await readStoredTables(this.target));
    return this.paired;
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
