import { setTimeout as sleep } from "node:timers/promises";
import type { Participant } from "../../cutover/participant.js";
import { attend, checkCommand, jobOf, type Running } from "../../cutover/plan-commands.js";
import { type Failure, Interruption, Refusal } from "../../errors.js";
import type { Feature } from "../../migration/features.js";
import type { Migration, Using } from "../../migration/migration.js";
import { type Hook, hooksOf, type Plan } from "../../plan/plan.js";
import { Shell } from "../../processes/shell.js";
import { asWarnings, type Finding } from "../../report/finding.js";
import { rcdml, say, SOURCE, TARGET, type Text } from "../../words.js";
import { dueHooks, saveDueHooks } from "./due.js";
import { Keeper } from "./keeper.js";

/** Runs the plan's hooks for one command. It is two features, which stand on either side of the switch of traffic. */
export class Hooks {
  private kept: { keeper: Keeper; migration: Migration } | undefined;
  /** The attempt whose before-freeze has run, until a freeze is lifted. */
  private drained: Migration | undefined;
  /** Whether each has succeeded. They outlast a lost connection, after which they are not begun again. */
  private beforeSwitch: Promise<boolean> | undefined;
  private afterSwitch: Promise<boolean> | undefined;

  readonly leading: Feature = {
    async check({ plan }, { cutsOver }) {
      return cutsOver ? checkHooks(plan) : asWarnings(await checkHooks(plan));
    },
    participant: (migration) =>
      unlessRehearsed(migration, {
        check: () => checkHooks(migration.plan),
        beforeFreeze: () => this.runBeforeFreeze(migration),
        // This command's plan may have more than the one that began the freeze.
        prove: () => saveDueHooks(migration, [...dueHooks(migration.record), ...hooksOf(migration.plan)]),
        switch: () => this.runBeforeSwitch(migration),
      }),
  };

  readonly trailing: Feature = {
    participant: (migration) =>
      unlessRehearsed(migration, {
        switch: () => this.runAfterSwitch(migration),
        chore: () => this.noteFailedSwitch(migration),
      }),
    takeOver: () => this.runAfterLift(),
    release: () => this.runAfterLift(),
    hear: async (news) => {
      if (news === "failure") await this.runAfterLift();
      else await this.kept?.keeper.tell(news === "sealed" ? "done" : "let go");
      this.kept?.keeper.leave();
      this.kept = undefined;
    },
  };

  private async runBeforeFreeze(migration: Migration): Promise<void> {
    const { plan, freeze } = migration;
    if (this.drained === migration) return;
    await this.runAfterLift();
    await saveDueHooks(migration, hooksOf(plan));
    const keeper = await this.startKeeper(migration);
    freeze.signal.throwIfAborted();
    const shell = start(migration, "before-freeze");
    if (!shell) return;
    void keeper?.tell({ group: shell.group ?? null });
    const stop = (): void => shell.stop();
    freeze.signal.addEventListener("abort", stop);
    const failure = await attendHook(migration, "before-freeze", shell);
    freeze.signal.removeEventListener("abort", stop);
    await keeper?.tell({ group: null });
    if (!failure) return void (this.drained = migration);
    throw new Refusal(
      failure.code,
      failure.problem,
      say`The cutover is cancelled, and the ${SOURCE} was not frozen. Remove the cause, then run: ${rcdml("run", "--reuse-verify")}`,
    );
  }

  private async startKeeper(migration: Migration): Promise<Keeper | undefined> {
    const { plan, servers, source, record, emit } = migration;
    const { address, signal } = servers.source;
    const command = plan.hooks["after-lift"];
    if (command === undefined) return undefined;
    const job = jobOf(command, plan, address, record.back);
    const { silence, reconnect } = plan.wait;
    const keeper = new Keeper({ source: address, runner: source.pid, job, silence, reconnect });
    const dismiss = (): void => void keeper.tell("done");
    signal.addEventListener("abort", dismiss);
    await keeper
      .ready(() =>
        emit({
          type: "note",
          code: "hook",
          message:
            "Waiting for the hooks.after-lift of an earlier cutover to end. If it hangs, end it: it is a child of the process after-lift-keeper, on that cutover's host.",
        }),
      )
      .finally(() => signal.removeEventListener("abort", dismiss));
    this.kept = { keeper, migration };
    await keeper.tell({ group: null });
    return keeper;
  }

  /** If the cutover has come to nothing. The keeper runs it, and this command only waits. */
  private async runAfterLift(): Promise<void> {
    this.drained = undefined;
    if (!this.kept) return;
    const { keeper, migration } = this.kept;
    const hook = await keeper.letGo();
    if (hook === "undecided") return;
    this.kept = undefined;
    if (hook === "sealed") return;
    const failure = await attendHook(migration, "after-lift", hook);
    if (failure) warn(migration, failure, "It is not run again. Do its work by hand.");
  }

  private async runBeforeSwitch(migration: Using<"servers" | "record" | "plan" | "emit">): Promise<void> {
    const shell = this.beforeSwitch || migration.record.switched ? undefined : startIfDue(migration, "before-switch");
    if (!shell) return;
    this.beforeSwitch = attendHook(migration, "before-switch", shell).then((failure) => {
      if (failure) warn(migration, failure, "The switch does not depend on it.");
      return !failure;
    });
    await Promise.race([this.beforeSwitch, sleep(migration.plan.wait.writers, undefined, { ref: false })]);
  }

  private async noteFailedSwitch(migration: Using<"record" | "emit" | "facts" | "save">): Promise<void> {
    if (await this.beforeSwitch) await strike(migration, "before-switch");
    if (this.afterSwitch || !migration.facts.switchDue || !dueHooks(migration.record).includes("after-switch")) return;
    const message = "hooks.after-switch has not run, and waits for the switch. If you switch by hand, do its work too.";
    migration.emit({ type: "warning", code: "hook-failed", message });
  }

  private async runAfterSwitch(migration: Using<"servers" | "record" | "plan" | "emit" | "save">): Promise<void> {
    await this.beforeSwitch;
    // Whatever became of it, its time has passed.
    await strike(migration, "before-switch");
    const shell = this.afterSwitch ? undefined : startIfDue(migration, "after-switch");
    if (shell)
      this.afterSwitch = attendHook(migration, "after-switch", shell).then((failure) => {
        const advice = say`The ${TARGET} is live. Remove the cause, then repeat the hook with: ${rcdml("go-live")}`;
        if (failure instanceof Interruption) throw failure.advising(advice);
        if (failure) warn(migration, failure, advice);
        return !failure;
      });
    if (await this.afterSwitch) await strike(migration, "after-switch");
  }
}

function unlessRehearsed({ stored }: Using<"stored">, participant: Participant): Participant | undefined {
  return stored?.rehearsal ? undefined : participant;
}

async function checkHooks(plan: Plan): Promise<Finding[]> {
  const findings = hooksOf(plan).map((hook) => checkCommand(`hooks.${hook}`, plan.hooks[hook], plan.folder));
  return (await Promise.all(findings)).flat();
}

function start({ plan, servers, record }: Using<"servers" | "record" | "plan">, hook: Hook): Shell | undefined {
  const command = plan.hooks[hook];
  return command === undefined ? undefined : new Shell(jobOf(command, plan, servers.target.address, record.back));
}

function startIfDue(migration: Using<"servers" | "record" | "plan" | "emit">, hook: Hook): Shell | undefined {
  if (!dueHooks(migration.record).includes(hook)) return undefined;
  const shell = start(migration, hook);
  const message = `The cutover began with a hooks.${hook}, and this command's plan has none. It was not run.`;
  if (!shell) migration.emit({ type: "warning", code: "hook-failed", message });
  return shell;
}

function strike(migration: Using<"record" | "save">, hook: Hook): Promise<void> {
  return saveDueHooks(
    migration,
    dueHooks(migration.record).filter((due) => due !== hook),
  );
}

function attendHook(
  migration: Using<"servers" | "plan" | "emit">,
  hook: Hook,
  running: Running,
): Promise<Failure | undefined> {
  const { plan, servers, emit } = migration;
  emit({ type: "note", code: "hook", message: `Running hooks.${hook}.` });
  // Around the switch, the application is waiting.
  const patience = hook.endsWith("-switch") ? plan.wait.writers : plan.wait.silence;
  return attend(`hooks.${hook}`, running, migration, { shownAt: servers.source.address, patience });
}

function warn({ emit }: Using<"emit">, failure: Failure, advice: Text): void {
  emit({ type: "warning", code: "hook-failed", message: failure.advising(advice).words });
}
