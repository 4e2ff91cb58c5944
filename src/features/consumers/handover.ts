import { attend, jobOf } from "../../cutover/plan-commands.js";
import { Failure, Interruption, Refusal } from "../../errors.js";
import type { Migration } from "../../migration/migration.js";
import type { ConsumerPlan } from "../../plan/plan.js";
import { formatDuration, listed } from "../../plan/quantities.js";
import type { Connection } from "../../postgres/connect/connection.js";
import { formatLsn } from "../../postgres/wal/lsn.js";
import { advanceSlot, describeInvalidation, dropSlot, readSlot, type Slot } from "../../postgres/wal/slots.js";
import { Shell } from "../../processes/shell.js";
import { asEvent } from "../../report/finding.js";
import type { Handover } from "../../state/record.js";
import { GO_LIVE, joined, rcdml, say, sentence, SOURCE, TARGET, type Text } from "../../words.js";
import { lineOf, pendingIn, saveState, wayOf } from "./handovers.js";
import { hasFoundReader, isReadToEnd, positionsOf } from "./slots.js";
import { byHand, GIVE_UP } from "./status.js";
import { disable, hasRoute, point, readSubscription, routeOf, withSubscriber } from "./subscription.js";

/** A subscriber starts a worker at most once in 5 s. One that has just been enabled gets this long, in milliseconds. */
const TO_CONNECT = 15_000;

/** After the switch: waits for each consumer to read all of its old slot, and starts it on the new one. It may run again. */
export async function handOver(migration: Migration): Promise<void> {
  const pending = pendingIn(migration.record);
  if (pending.length === 0) return;
  migration.freeze.noteSwitch();
  // Whoever switches by hand must not wait for this command to end.
  const unswitched =
    !migration.record.switched &&
    say`The plan has no switch. If you have not yet, point the application at the ${TARGET} now.`;
  if (unswitched)
    migration.emit({ type: "note", code: "handover", message: say`The ${TARGET} is live. ${unswitched}` });
  migration.step("handover.wait");
  const outcomes = await Promise.allSettled(pending.map((each) => new Transfer(migration, each).run()));
  const reasons = outcomes.flatMap((outcome, index) => {
    if (outcome.status === "rejected") throw outcome.reason;
    return outcome.value === undefined ? [] : say`- ${pending[index]?.slot ?? ""}: ${outcome.value}`;
  });
  if (reasons.length === 0) return;
  throw new Refusal(
    "handover",
    joined([say`The ${TARGET} is live, but not every consumer has been handed over.`, ...reasons, unswitched]),
    say`No change is lost. To go on, and wait up to ${formatDuration(migration.plan.wait.consumers)} more (wait.consumers), run: ${rcdml("go-live")}\n${GIVE_UP}`,
  );
}

/** One consumer's. Each method returns why it is not finished. */
class Transfer {
  private deadline: number;
  private readonly line: ConsumerPlan | undefined;

  constructor(
    private readonly migration: Migration,
    private readonly handover: Handover,
  ) {
    this.deadline = performance.now() + migration.plan.wait.consumers;
    this.line = lineOf(migration, handover.slot);
    if (this.line) handover.by = wayOf(this.line);
  }

  async run(): Promise<Text | undefined> {
    const { migration, handover, line } = this;
    const { source, target, servers, record, emit } = migration;
    const { slot } = handover;
    for (let pause = 20; ; pause = Math.min(1000, 1.5 * pause)) {
      const [old, fresh] = await Promise.all([readSlot(source, slot), readSlot(target, slot)]);
      if (handover.state === "moving" && hasFoundReader(fresh, record)) return this.finish({ arrived: true });
      if (!old) return this.finish({ arrived: false });
      if (!fresh || fresh.invalidated)
        return say`Its slot on the ${TARGET} is lost, so it needs a new copy of the rows.`;
      // A slot's position reaches the disk only at a checkpoint, so a crash can have set it back.
      const { start } = positionsOf(record);
      if (!fresh.active && (fresh.confirmed ?? 0n) < start) await advanceSlot(target, slot, start);
      if (handover.by === "hand") {
        await saveState(migration, [handover], "waiting");
        return void emit(asEvent(byHand(record, slot)));
      }
      if (!line) return `This command's plan does not have its ${handover.by}. Name the plan with --plan.`;
      if (handover.by === "subscriber" && hasFoundReader(fresh, record))
        return say`Its slot on the ${TARGET} has been read before the handover, so it may have skipped rows. Compare them.`;
      if (old.invalidated) return describeInvalidation(slot, old);

      const behind = isReadToEnd(old, record) ? undefined : this.describeLag(old);
      if (line.command !== undefined && !behind)
        return (await this.runCommand(line.command)) ?? this.finish({ arrived: true });
      const reason = line.subscriber === undefined ? behind : await this.trySubscriber(line.subscriber, behind);
      if (performance.now() >= this.deadline) return reason;
      await servers.source.sleep(pause);
    }
  }

  private describeLag({ active, confirmed }: Slot): Text {
    const end = formatLsn(positionsOf(this.migration.record).end);
    return say`It has confirmed its slot on the ${SOURCE} up to ${formatLsn(confirmed ?? 0n)} of ${end}${active ? "" : ", and is not connected"}.`;
  }

  private async runCommand(command: string): Promise<Text | undefined> {
    const { migration, handover } = this;
    const { plan, servers, record } = migration;
    await saveState(migration, [handover], "moving");
    migration.step("handover.command");
    const job = jobOf(command, plan, servers.target.address, record.back);
    const shell = new Shell({ ...job, variables: { ...job.variables, RCDML_SLOT: handover.slot } });
    const shown = { shownAt: servers.source.address, patience: plan.wait.silence };
    const failure = await attend("consumers.command", shell, migration, shown);
    if (failure instanceof Interruption) throw failure;
    return failure?.problem;
  }

  /** What goes wrong with a subscriber is no fault of the migration's, and may pass. */
  private async trySubscriber(url: string, behind: Text | undefined): Promise<Text> {
    try {
      return await withSubscriber(this.migration, url, (subscriber) => this.moveSubscription(subscriber, behind));
    } catch (error) {
      if (!(error instanceof Failure) || this.migration.servers.source.signal.aborted) throw error;
      return joined([sentence(error.problem), error.advice], " ");
    }
  }

  private async moveSubscription(subscriber: Connection, behind: Text | undefined): Promise<Text> {
    const { migration, handover, line } = this;
    const { servers, record, plan } = migration;
    const subscription = await readSubscription(subscriber, handover.slot);
    const { name, enabled, syncing } = subscription;
    if (handover.state === "waiting") {
      if (!enabled) return `The subscription ${name} is disabled. Enable it.`;
      if (behind) return say`${behind} If it does not catch up, look at the subscriber's log.`;
      if (syncing.length > 0) return `The subscription ${name} has not finished its first copy of ${listed(syncing)}.`;
    }
    const { host, port, dbname } = servers.target.address;
    const seen = record.back ? undefined : line;
    const route = handover.route ?? { host: seen?.host ?? host, port: seen?.port ?? port, dbname };
    // The route and the position change together, so one that has the route may have gone on from there.
    if (handover.state === "waiting" || !hasRoute(subscription, route)) {
      handover.former ??= routeOf(subscription);
      await saveState(migration, [handover], "moving");
      migration.step("handover.stop");
      await disable(subscriber, subscription);
      migration.step("handover.point");
      const limit = performance.now() + plan.wait.transactions;
      while (!(await point(subscriber, subscription, route, positionsOf(record).start))) {
        if (performance.now() > limit) return `The subscription ${name} is disabled, but its worker has not stopped.`;
        await servers.source.sleep(20);
      }
      migration.step("handover.start");
      this.deadline = Math.max(this.deadline, performance.now() + TO_CONNECT);
    }
    return say`The subscription ${name} points at the ${TARGET}, and has not connected. The subscriber's log says why. If it reaches that server by another address, give its line under consumers a host and a port.`;
  }

  /** The old slot would hold WAL, and be sent what a rollback merges. */
  private async finish({ arrived }: { arrived: boolean }): Promise<undefined> {
    const { migration, handover } = this;
    const { slot } = handover;
    migration.step("handover.release");
    await dropSlot(migration.source, slot);
    migration.step("handover.record");
    await saveState(migration, [handover], "done");
    if (arrived)
      migration.emit({ type: "note", code: "handover", message: say`The consumer ${slot} is on the ${TARGET}.` });
    else {
      const message = say`The slot ${slot} is gone from the ${SOURCE}, so its consumer is left to you. The one on the ${TARGET} has every change since ${GO_LIVE}, and keeps WAL until it is read or dropped.`;
      migration.emit({ type: "warning", code: "handover", message });
    }
    return undefined;
  }
}
