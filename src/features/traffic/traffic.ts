import type { Participant } from "../../cutover/participant.js";
import { asError, Failure } from "../../errors.js";
import { peekFreeze } from "../../freeze/freeze-state.js";
import { clockOf } from "../../lifecycle/facts.js";
import type { Feature, News } from "../../migration/features.js";
import type { Command, Migration, Using } from "../../migration/migration.js";
import { switchesTraffic } from "../../plan/plan.js";
import type { Connection } from "../../postgres/connect/connection.js";
import type { Server } from "../../postgres/connect/server.js";
import type { Connected } from "../../postgres/connect/workers.js";
import { asWarnings, blocker, type Finding, requireNoBlockers } from "../../report/finding.js";
import { type Route, saveRoute } from "../../state/record.js";
import { rcdml, say, sentence, SOURCE, TARGET } from "../../words.js";
import { ConsoleError } from "./admin-console.js";
import { checkPooler } from "./check-pooler.js";
import { checkHosts, keepTargetClosed, prepareHosts, switchHosts } from "./hosts.js";
import { clearTargetsMovedNotice, findsPool, leaveMovedNotices } from "./late-pools.js";
import { waitForOpenTransactions } from "./open-transactions.js";
import { forgetPause, notePause, readPause, resumeOntoSource } from "./pause.js";
import { rememberSwitch } from "./planned-switch.js";
import { Poolers } from "./poolers.js";
import { routesToTarget } from "./routes.js";
import { findSessionState, surveySource } from "./sessions.js";
import { checkSwitchCommand, runSwitchCommand } from "./switch-command.js";
import { Watchdog } from "./watchdog.js";

/** Sends one command's clients from the source to the target: by PgBouncer, by their list of hosts, by the plan's command, or by several. */
export class TrafficSwitch implements Feature {
  /** Stands by while PgBouncer is paused. It outlasts lost connections. */
  private watchdog: Watchdog | undefined;
  private readonly opened = new WeakMap<Server, Poolers>();

  async takeOver(migration: Migration, { removing }: { removing: boolean }): Promise<void> {
    if (!removing) {
      await rememberSwitch(migration);
      await keepTargetClosed(migration);
      if (!migration.tenant) await clearTargetsMovedNotice(migration);
    }
    if (migration.notes) await this.release(migration.command, migration.source);
  }

  participant(migration: Migration): Participant | undefined {
    if (migration.stored?.rehearsal) return undefined;
    let hasPool: boolean | undefined;
    const lookForPool = async (): Promise<undefined> => void (hasPool = await findsPool(migration));
    return {
      check: () => checkSwitchCommand(migration.plan),
      // Those who stay on a tenant's source are meant to.
      beforeQuestion: async () => (migration.tenant ? undefined : surveySource(migration)),
      // So that the look inside the freeze finds its plan made.
      ready: () => lookForPool().then(() => this.prepare(migration)),
      beforeFreeze: async () => {
        const poolers = this.poolers(migration);
        if (poolers) await waitForOpenTransactions(migration.source, poolers, migration.plan.wait.writers);
      },
      hold: () => this.pause(migration),
      sealed: lookForPool,
      switch: () => this.switch(migration, hasPool),
    };
  }

  async check(
    migration: Connected & Using<"stored" | "plan" | "emit" | "command" | "tenant">,
    { cutsOver }: { cutsOver: boolean },
  ): Promise<Finding[]> {
    const ofCommand = await checkSwitchCommand(migration.plan);
    const others = [...(await this.checkPoolers(migration)), ...(await checkHosts(migration))];
    return [
      // A rehearsal switches nothing, and may run on a host that is far from PgBouncer.
      ...(migration.command.scratch === undefined ? others : asWarnings(others)),
      ...(cutsOver ? ofCommand : asWarnings(ofCommand)),
      ...(migration.tenant ? [] : await findSessionState(migration)),
    ];
  }

  /** Everything that can fail is tried while clients are still being served. */
  private async prepare(migration: Migration): Promise<void> {
    await prepareHosts(migration);
    const poolers = this.poolers(migration);
    if (!poolers) return;
    migration.step("downtime.pooler");
    requireNoBlockers(await this.checkPoolers(migration));
    const former = poolers.all.map(({ file, plan }) => ({ ...file.route(), file: plan.file }));
    if (migration.record.hasRollback) await saveRoute(migration.source, former);
    // One at a time, since they may share a probe.
    for (const pooler of poolers.all) {
      if (await pooler.readsOurFile()) continue;
      requireNoBlockers([
        blocker(
          "pgbouncer",
          poolers.about(pooler, `A change to ${pooler.plan.file} does not reach PgBouncer on RELOAD.`),
          "%include that file in the [databases] section of pgbouncer.ini.",
        ),
      ]);
    }
    await this.watchdog?.tell("done");
    this.watchdog = await Watchdog.start();
  }

  private async pause(migration: Migration): Promise<number | undefined> {
    const { plan, command, servers } = migration;
    const poolers = this.poolers(migration);
    if (!poolers || !this.watchdog) return undefined;
    migration.step("downtime.pause");
    const pause = await notePause(migration.source, plan.downtime.max);
    await this.watchdog.tell({
      pause,
      milliseconds: plan.downtime.max,
      beforeSwitch: plan.hooks["before-switch"] === undefined ? 0 : plan.wait.writers,
      poolers: poolers.all.map((pooler) => pooler.plan),
      routes: routesToTarget(migration),
      source: servers.source.address,
      target: servers.target.address,
      others: (command.peers?.others ?? []).map(({ source, target }) =>
        command.isRollback ? { source: target, target: source } : { source, target },
      ),
      back: command.isRollback === true,
      hosts: migration.record.selection.hosts === true,
    });
    await poolers.pause(Math.min(plan.wait.writers, plan.downtime.max));
    return pause;
  }

  async hear(news: News): Promise<void> {
    if (news !== "failure") await this.watchdog?.tell(news);
  }

  private async switch(migration: Migration, foundPool: boolean | undefined): Promise<void> {
    const { plan, record } = migration;
    migration.step("go-live.switch");
    if (record.switched) return;
    // Also if the rest is done by hand, or the target would stay read-only. PgBouncer's connections are to find it open.
    const [hasPool] = await Promise.all([
      foundPool ?? findsPool(migration),
      switchHosts(migration, () => this.switchPoolers(migration)),
    ]);
    await Promise.all([hasPool && leaveMovedNotices(migration), runSwitchCommand(migration)]);
    const { freeze } = migration.reading;
    const downtime = record.downtime && freeze && { ...record.downtime, switchedAt: Math.round(clockOf(freeze)) };
    if (switchesTraffic(plan)) await migration.save({ switched: true, ...(downtime && { downtime }) });
  }

  /** Ends a pause of ours that has no freeze behind it. That PgBouncer is out of reach stops no command. */
  async release({ plan, emit }: Command, source: Connection): Promise<void> {
    if (!plan.switch.pgbouncer) {
      if ((await readPause(source)) === 0 || (await peekFreeze(source)).frozen) return;
      const message =
        "rcdml told PgBouncer to hold its clients, and this command has no plan that reaches it. If it still holds them, type RESUME on its console.";
      return emit({ type: "warning", code: "pgbouncer-paused", message });
    }
    const poolers = new Poolers(plan.switch.pgbouncer);
    try {
      if (!(await resumeOntoSource(source, poolers))) return;
      await this.watchdog?.tell("done");
      emit({ type: "note", code: "pgbouncer-resumed", message: say`PgBouncer's clients are back on the ${SOURCE}.` });
    } catch (error) {
      if (!(error instanceof ConsoleError)) throw error;
      emit({
        type: "warning",
        code: "pgbouncer-paused",
        message: `${error.message}. If it still holds its clients, type RESUME on its console.`,
      });
    } finally {
      poolers.close();
    }
  }

  private poolers({ plan, servers: { source } }: Using<"servers" | "plan">): Poolers | undefined {
    if (!plan.switch.pgbouncer || this.opened.has(source)) return this.opened.get(source);
    const poolers = new Poolers(plan.switch.pgbouncer);
    source.signal.addEventListener("abort", () => poolers.close());
    return this.opened.set(source, poolers).get(source);
  }

  private async checkPoolers(migration: Using<"servers" | "stored" | "plan" | "emit" | "command">): Promise<Finding[]> {
    const { plan, command, servers } = migration;
    const [poolers, routes] = [this.poolers(migration), routesToTarget(migration)];
    if (!poolers) return [];
    const findings: Finding[] = [];
    for (const [index, pooler] of poolers.all.entries()) {
      const from = { ...servers.source.address, dbname: pooler.plan.dbname ?? servers.source.address.dbname };
      const ends = { from, to: routes[index] as Route, back: command.isRollback === true };
      for (const found of await checkPooler(pooler, plan, ends))
        findings.push({ ...found, problem: poolers.about(pooler, found.problem) });
    }
    return findings;
  }

  /** After the seal. Clients are let go even if the switch fails, since an error is better for them than no answer. */
  private async switchPoolers(
    migration: Using<"source" | "servers" | "stored" | "plan" | "emit" | "step">,
  ): Promise<void> {
    const { source } = migration;
    const poolers = this.poolers(migration);
    if (!poolers) return;
    try {
      const failure = await poolers.point(routesToTarget(migration)).catch(asError);
      migration.step("go-live.resume");
      if (this.watchdog || (await readPause(source)) !== 0) await poolers.resume();
      // The watchdog goes on with one that has fallen out of step with the others.
      if (!failure || !this.watchdog || poolers.all.length === 1) {
        await forgetPause(source);
        await this.watchdog?.tell("done");
      }
      if (failure) throw failure;
      await poolers.pointNewcomers(routesToTarget(migration));
    } catch (error) {
      if (!(error instanceof Failure) || migration.servers.source.signal.aborted) throw error;
      throw error
        .restated(sentence(error.problem))
        .advising(
          say`The ${TARGET} has every row and takes writes; the ${SOURCE} is sealed and takes none. Fix that, then repeat only the switch with: ${rcdml("go-live")}`,
        );
    }
  }
}
