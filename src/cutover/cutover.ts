import { readCatalogToken } from "../catalog/catalogs.js";
import { readTablesLeftBehind } from "../catalog/left-behind.js";
import { chooseTables } from "../catalog/source.js";
import { asError, Busy, ConnectionLost, Failure, Interruption } from "../errors.js";
import type { Step } from "../events.js";
import type { Writable } from "../freeze/writers.js";
import { verifyDoubtedTables } from "../migration/comparing/verify.js";
import type { Migration } from "../migration/migration.js";
import { catchUpUntilClose, QUICK_PASS, requireSameSchema } from "../migration/syncing/catch-up.js";
import { leaveFollower } from "../migration/syncing/follower.js";
import { lockAllowance } from "../postgres/locks/lock-table.js";
import { dropSlot } from "../postgres/wal/slots.js";
import { updateRecord } from "../state/record.js";
import { oidsOf } from "../state/tables.js";
import { carryingExtensionRows } from "../unreplicated/extension-rows.js";
import { carryingJobs } from "../unreplicated/jobs.js";
import { carryingLargeObjects } from "../unreplicated/large-objects.js";
import { carryingSequences } from "../unreplicated/sequences.js";
import { UnloggedTables } from "../unreplicated/unlogged.js";
import { refreshingViews } from "../unreplicated/views.js";
import { rcdml, say, TARGET } from "../words.js";
import { checkingConstraints } from "./constraints.js";
import { checkingSource, provingDefinitions } from "./definitions.js";
import { Guard } from "./fence.js";
import type { Fence, Keep, Keeping, Kept, Participant, Work } from "./participant.js";
import { Participants } from "./participants.js";

interface Cast {
  fence: Fence;
  participants: Participants;
}

/** One attempt's cutover: who has a part in it, and what they keep. The steps are in `steps.ts`. */
export class Cutover implements Keeping {
  kept: Kept;
  /** Those that need nothing from the catalogs, so that nothing there can keep them from switching. */
  readonly features: Participants;
  private cast: Promise<Cast> | undefined;

  constructor(
    readonly migration: Migration,
    private readonly StandIn?: new (migration: Migration, tables: Writable) => Fence,
  ) {
    const stands = ["this", "proved"].includes(migration.facts.recorded) && migration.stage.is !== "syncing";
    const { ahead, proved, jobs, sinceCrash, unchecked } = (stands && migration.record.downtime) || {};
    this.kept = { ahead, proved, jobs, sinceCrash };
    migration.unchecked ??= unchecked;
    this.features = new Participants(migration.features.all.flatMap((each) => each.participant?.(migration) ?? []));
  }

  readonly keep: Keep = async (changes) => {
    const { migration } = this;
    const { downtime } = migration.record;
    Object.assign(this.kept, changes);
    if (downtime) await migration.save({ downtime: { ...downtime, ...this.kept } });
  };

  /** It is read once, so that one command which does the whole cutover reads none of it inside the freeze. */
  read(): Promise<Cast> {
    return (this.cast ??= this.readCast());
  }

  /** Before a freeze. Nothing that was brought over for an earlier one counts. */
  async readAnew(): Promise<Cast> {
    const { migration } = this;
    migration.intake.follow();
    await requireSameSchema(migration);
    await verifyDoubtedTables(migration);
    [this.cast, this.kept] = [undefined, { proved: this.kept.proved, ahead: { unlogged: {} } }];
    return this.read();
  }

  /** A rehearsal shows the steps of its cutover as one. */
  step(step: Step): void {
    if (!this.migration.isAsIfFrozen) this.migration.step(step);
  }

  async caughtUpAround(work: Work): Promise<void> {
    await catchUpUntilClose(this.migration);
    const began = performance.now();
    await work();
    if (performance.now() - began > QUICK_PASS) await catchUpUntilClose(this.migration);
  }

  /** For work that needs a gap between the application's transactions. Its workers may leave none until they are stopped. */
  async clearingTheWay(work: Work): Promise<void> {
    try {
      await work();
    } catch (error) {
      if (!(error instanceof Busy) || this.migration.plan.hooks["before-freeze"] === undefined) throw error;
      await this.features.each("beforeFreeze");
      await work();
    }
  }

  /** So that nobody has to open it inside the freeze. With `staysFrozen`, a later command will seal the source. */
  async takeSlot({ staysFrozen }: { staysFrozen: boolean }): Promise<void> {
    const { migration } = this;
    if (staysFrozen) await leaveFollower(migration);
    // A new reader first decodes again from the slot's restart point.
    else if (await migration.intake.claim()) await catchUpUntilClose(migration);
  }

  /** After a proof that has failed. If the target is out of reach, the next command does it. */
  async closeTarget(): Promise<void> {
    const { target, record } = this.migration;
    if (!record.downtime) return;
    record.downtime = { ...record.downtime, carried: undefined };
    Object.assign(this.kept, { carried: undefined });
    await updateRecord(target, { downtime: record.downtime }).catch(() => undefined);
  }

  /** Does each piece of work, and only then throws the first failure. A lost connection ends it, since all is then tried again. */
  async despiteFailures(...works: Work[]): Promise<void> {
    const failures: Error[] = [];
    for (const work of works)
      await work().catch((error: unknown) => {
        if (endsAttempt(error)) throw error;
        failures.push(asError(error));
      });
    if (failures[0]) throw failures[0];
  }

  async doChores(): Promise<void> {
    const { migration } = this;
    const orWarn = (work: Work): Promise<void> =>
      work().catch((error: unknown) => {
        if (endsAttempt(error) || !(error instanceof Failure)) throw error;
        const message = say`${error.words}\nThe ${TARGET} is live. Remove the cause, then run: ${rcdml("go-live")}`;
        migration.emit({ type: "warning", code: "chore-failed", message });
      });
    migration.step("go-live.release");
    // Until Go Live is recorded, the next command may still need the slot.
    if (migration.stage.is === "sealed") return;
    await orWarn(() => migration.stopIntake().then(() => dropSlot(migration.source, migration.record.name)));
    await orWarn(async () => {
      for (const participant of (await this.read()).participants.all) await orWarn(async () => participant.chore?.());
    });
  }

  private async readCast(): Promise<Cast> {
    const { migration } = this;
    const { source, target, record, features, tenant } = migration;
    if (tenant) {
      const { writable, fence, participant } = tenant.cutover();
      const participants = [...this.features.all, participant, await provingDefinitions(migration, this)];
      return {
        fence: this.StandIn ? new this.StandIn(migration, writable) : fence,
        participants: new Participants(participants),
      };
    }
    const [chosen, derived, staying] = await Promise.all([
      chooseTables(source, record),
      features.transforms.read(target),
      readTablesLeftBehind(source, record.selection),
      // Each of these remembers what it had to ask first.
      ...[source, target].flatMap((side) => [readCatalogToken(side), lockAllowance(side)]),
    ]);
    const moving = [...chosen.tables, ...chosen.ancestors];
    const tables = { moved: moving, excluded: chosen.excluded, derived };
    const writable = { moving, staying: oidsOf(staying) };
    const others: (Participant | Promise<Participant>)[] = [
      checkingSource(migration, moving),
      carryingJobs(migration, this),
      carryingSequences(migration, tables),
      carryingExtensionRows(migration, this),
      carryingLargeObjects(migration, this),
      new UnloggedTables(migration, this, moving, writable.staying),
      refreshingViews(migration),
      provingDefinitions(migration, this),
      checkingConstraints(migration, derived),
    ];
    const participants = [...this.features.all, ...(await Promise.all(others.map(async (each) => each)))];
    return {
      fence: new (this.StandIn ?? Guard)(migration, writable),
      participants: new Participants(participants),
    };
  }
}

function endsAttempt(error: unknown): boolean {
  return error instanceof ConnectionLost || error instanceof Interruption;
}
