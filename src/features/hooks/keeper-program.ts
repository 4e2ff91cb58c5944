// A program of its own: see `Keeper`.
import { setTimeout as sleep } from "node:timers/promises";
import { isDeepStrictEqual } from "node:util";
import { asError } from "../../errors.js";
import { readFreeze } from "../../freeze/freeze-state.js";
import type { Connection } from "../../postgres/connect/connection.js";
import { Server } from "../../postgres/connect/server.js";
import { LOCK } from "../../postgres/locks/advisory.js";
import { messages } from "../../processes/detached.js";
import { endGroup, Shell } from "../../processes/shell.js";
import { amendSourceNotes, readSourceNotes, type SourceNotes } from "../../state/source-notes.js";
import type { Briefing, Order, Report } from "./keeper.js";

/** Between looks, in milliseconds. */
const INTERVAL = 100;

function report(what: Report): void {
  process.stdout.write(`${JSON.stringify(what)}\n`);
}

function noteFailure(source: Connection, failedHook: SourceNotes["failedHook"]): Promise<unknown> {
  return amendSourceNotes(source, (notes) => ({ ...notes, failedHook }));
}

class Vigil {
  /** Until the cutover has `begun`, there is nothing to make up for. Once it is `left`, no freeze is to come. */
  private cutover: "new" | "ready" | "begun" | "killed" | "left" = "new";
  private owesAnswer = false;
  private beforeFreeze: number | null = null;
  private afterLift: Shell | undefined;
  private answeredAt = performance.now();

  constructor(private readonly briefing: Briefing) {}

  /** Resolves only if there is nothing to do. */
  async obey(orders: AsyncIterable<Order>): Promise<void> {
    for await (const order of orders) {
      if (order === "done") return;
      if (order === "stop") this.afterLift?.stop();
      else if (order === "let go") [this.cutover, this.owesAnswer] = ["left", true];
      else [this.cutover, this.beforeFreeze] = ["begun", order.group];
    }
    if (this.cutover === "new" || this.cutover === "ready") return;
    // Or it might stop what after-lift has just started.
    if (this.beforeFreeze !== null) await endGroup(this.beforeFreeze);
    if (this.cutover === "begun") this.cutover = "killed";
    await new Promise(() => undefined);
  }

  async keep(): Promise<void> {
    const { source, silence, reconnect } = this.briefing;
    for (;;) {
      const server = new Server("source", source, silence);
      try {
        return await this.watch(await server.connect("hooks"));
      } catch (error) {
        if (this.cutover === "new") return report({ end: "stopped", said: asError(error).message });
        this.answer();
        // The source may have been sealed meanwhile, so the hook is not run on a guess.
        if (this.cutover !== "begun" && performance.now() - this.answeredAt > reconnect) return;
        await sleep(5 * INTERVAL);
      } finally {
        server.close();
      }
    }
  }

  private async watch(source: Connection): Promise<void> {
    // Held to the end of after-lift, so that the next cutover's before-freeze comes after that.
    for (let tries = 0; !(await source.value<boolean>(`select pg_try_advisory_lock(${LOCK.hooks})`)); tries++) {
      if (tries === 10 && this.cutover === "new") report("queued");
      this.answer();
      await sleep(INTERVAL);
    }
    if (this.cutover === "new") {
      if ((await readSourceNotes(source))?.failedHook) await noteFailure(source, undefined);
      this.cutover = "ready";
      report("ready");
    }
    for (; ; await sleep(INTERVAL)) {
      // A freeze that a killed command had sent may yet begin.
      const runner = "select exists (select from pg_stat_activity where pid = $1 and application_name like 'rcdml %')";
      if (this.cutover === "killed" && !(await source.value<boolean>(runner, [this.briefing.runner])))
        this.cutover = "left";
      const [wasLeft, wasAsked] = [this.cutover === "left", this.owesAnswer];
      // With no notes, the migration has been aborted.
      const freeze = (await readSourceNotes(source)) && (await readFreeze(source));
      this.answeredAt = performance.now();
      if (freeze && freeze.sealedAt !== null) return report("sealed");
      if (freeze?.frozen) {
        if (this.cutover !== "ready") this.cutover = "left";
        if (wasAsked) this.answer();
      } else if (wasLeft) break;
    }
    this.afterLift = new Shell(this.briefing.job);
    report("running");
    // By this name `status` knows of one that may hang.
    const rename = (): unknown =>
      source.run("set application_name = 'rcdml hooks.after-lift keeper'").catch(() => undefined);
    setTimeout(rename, this.briefing.silence);
    const outcome = await this.afterLift.outcome;
    // It must not be run again for a connection that was lost meanwhile.
    if (!isDeepStrictEqual(outcome.end, { code: 0 })) await noteFailure(source, "after-lift").catch(() => undefined);
    report(outcome);
  }

  private answer(): void {
    if (this.owesAnswer) report("undecided");
    this.owesAnswer = false;
  }
}

// Not "rcdml …": whoever kills a hung rcdml by its name must not kill this too.
process.title = "after-lift-keeper";
for (const signal of ["SIGTERM", "SIGHUP", "SIGINT"]) process.on(signal, () => undefined);
const told = messages<Briefing | Order>();
const { value: briefing } = await told.next();
if (briefing) {
  const vigil = new Vigil(briefing as Briefing);
  await Promise.race([vigil.obey(told as AsyncIterable<Order>), vigil.keep()]);
}
process.exit(0);
