import { setTimeout as sleep } from "node:timers/promises";
import { expect } from "vitest";
import type { RunningCommand } from "../support/command.js";
import type { Move } from "../support/move.js";
import { beginLastWrite, expectEachOnce, expectOneWriter, reconnecting, Writer } from "./application.js";
import type { Strike } from "./network.js";
import type { Rig } from "./rig.js";
import { askStatus, guardOf, type Told } from "./status.js";

export const DIRECTIONS = ["cutover", "rollback"] as const;
export type Direction = (typeof DIRECTIONS)[number];

const COMMANDS = { cutover: "run --yes --reuse-verify", rollback: "rollback --yes --reuse-verify" };
/** In milliseconds: what a busy machine may add to any time that is promised. Only a failing case waits for it. */
const SLACK = 15_000;
const PATIENT = { downtime: { max: "5m" }, wait: {} };

async function until(happened: () => unknown, giveUpAt: number, interval = 50) {
  for (; ; await sleep(interval)) {
    const isLate = performance.now() > giveUpAt;
    if (await happened()) return true;
    if (isLate) return false;
  }
}

/** The cutover or rollback that is due, with one strike or none, and all that must hold afterwards. */
export class Trial {
  private readonly direction: Direction;
  private readonly from: Move["source"];
  private readonly to: Move["source"];
  private readonly application: Writer;
  /** A client that no switch reaches, and that so tries the freeze and the seal all the time. */
  private readonly straggler: Writer;
  private lastWrite: ReturnType<typeof beginLastWrite> | undefined;

  /** `second` is the unit of the plan's timeouts, in milliseconds. */
  constructor(
    private readonly rig: Rig,
    private readonly strike?: Strike,
    private readonly second = 1000,
  ) {
    const { source, target } = rig.move;
    this.direction = rig.due!;
    [this.from, this.to] = this.direction === "cutover" ? [source, target] : [target, source];
    this.application = new Writer(rig.way.connect());
    this.straggler = new Writer(reconnecting(() => [this.from.url()]));
  }

  /** Returns the round trips that it saw, and whether the blow fell on one before the freeze could expire. */
  async run() {
    const { rig, application, straggler } = this;
    rig.due = undefined;
    const { moved, ...seen } = await this.play().finally(() => Promise.all([application.stop(), straggler.stop()]));
    const writes = [...application.writes, ...straggler.writes];
    if (this.lastWrite) writes.push(await (await this.lastWrite).committed);
    rig.writes.push(...writes);
    expectOneWriter(writes, this.to);
    await expectEachOnce(rig.writes, moved ? this.to : this.from);
    rig.tried = !moved;
    if (!moved) rig.due = this.direction;
    else if (this.direction === "cutover") rig.due = "rollback";
    return seen;
  }

  private async play() {
    const { rig, strike } = this;
    const { move, network } = rig;
    await this.expectServed("before the command");
    move.setPlan(this.timeouts.plan);
    const words = COMMANDS[this.direction];
    const command = move.start(words);
    const count = network.watch(strike, {
      kill: () => command.kill(),
      beforePause: () => (this.lastWrite = beginLastWrite(this.from)),
      inPause: () => [this.application, this.straggler].forEach((writer) => writer.nudge()),
    });
    await until(() => count.struckAt ?? !command.running, performance.now() + 8 * SLACK);
    if (strike?.blow === "silence" && count.struckAt) await this.sitOutSilence(count.struckAt);
    network.heal();
    const code = await this.ending(words, command);
    if (!strike) expect(code, "the exit code, with no strike").toBe(0);
    move.setPlan(PATIENT);

    // Losing an answer to a kill leaves much the same as losing the next request. So there the operator does not wait.
    if (strike?.blow !== "kill" || strike.lost === "request")
      await this.expectBackUnlessSealed(this.timeouts.max, "downtime.max");
    let moved = await this.followStatus(code !== 0);
    if (code === 0) expect(moved, "whether it moved, after exit 0").toBe(true);
    // A freeze that came to nothing is followed by the next trial. Work that was cut short before it is finished here.
    if (!moved && strike?.stretch === "before") {
      expect(await this.ending(words, move.start(words)), "the exit code of the same command again").toBe(0);
      expect((moved = await this.followStatus(false)), "whether it moved, after exit 0").toBe(true);
    }
    const { port } = await this.expectServed("once status asks for nothing more");
    expect(port, "the server that the application is on").toBe((moved ? this.to : this.from).server.port);
    return { moved, trips: count.trips, struck: count.struckAt! - (count.pausedAt ?? Infinity) < this.timeouts.max };
  }

  /** The side that is frozen still answers, so there is no reason to wait for `downtime.max`, or for `wait.silence`. */
  private get silencesOnlyDestination() {
    return this.strike?.blow === "silence" && this.strike.peer === (this.direction === "cutover" ? "target" : "source");
  }

  private get timeouts() {
    const { second, strike } = this;
    const max = !strike || this.silencesOnlyDestination ? 8 * SLACK : 5 * second;
    const lasting = strike?.blow === "silence" && !this.silencesOnlyDestination;
    const wait = {
      writers: `${this.silencesOnlyDestination ? 2 * second : SLACK}ms`,
      ...(lasting && { silence: `${2 * second}ms`, reconnect: `${2 * second}ms` }),
    };
    return { max, plan: { downtime: { max: `${max}ms` }, wait } };
  }

  /** It lasts until the application is back, where rcdml can see to that, and long enough to be noticed. */
  private async sitOutSilence(since: number) {
    await sleep(since + 2.5 * this.second - performance.now());
    if (this.strike!.peer === "console") await sleep(since + this.timeouts.max + this.second - performance.now());
    else if (this.silencesOnlyDestination) await this.expectBackUnlessSealed(2 * this.second, "wait.writers");
    else await this.expectBackUnlessSealed(this.timeouts.max, "downtime.max");
  }

  /** Until the seal, the application must come back with no operator. */
  private async expectBackUnlessSealed(limit: number, name: string) {
    const now = performance.now();
    const stoppedAt = Math.min(now, this.application.servedSince(0)!.doneAt!);
    const isOver = async () => this.servedSince(now) ?? (await guardOf(this.from)) === "sealed";
    if (!(await until(isOver, Math.max(now, stoppedAt + limit) + SLACK, 300)))
      throw new Error(`Nothing is sealed, and the application is not back within ${name}.`);
  }

  /** Does as `status` says until the application is in one place for good. Says whether it has moved. */
  private async followStatus(wasCutShort: boolean) {
    const { move, way, log } = this.rig;
    const [from, to] = this.direction === "cutover" ? (["source", "target"] as const) : (["target", "source"] as const);
    for (let commands = 0; commands < 4; commands++) {
      const began = performance.now();
      const wasServed = await until(() => this.servedSince(began), began + 500, 100);
      const told = await askStatus(move, {
        rollback: this.direction === "rollback",
        json: wasCutShort && commands === 0,
      });
      log.push(`$ rcdml status\n${told.text.split("\n\n")[0]}`);
      const moved = told.sides[from] === "sealed";
      if (moved && told.sides[to] === "open") way.point?.(this.to);
      await this.expectTruthAboutApplication(told, wasServed);
      if (told.sides[from] === "open" || /^(cleanup|run --follow)/.test(told.next)) return moved;

      expect(told.next, "the command that status gives").toMatch(/^(run|cutover|downtime|merge|go-live|rollback)/);
      const code = await this.ending(told.next, move.start(`${told.next} --yes`));
      // The short freeze may expire under it, which also brings the application back.
      expect(moved ? [0] : [0, 5], `the exit code of ${told.next}`).toContain(code);
    }
    throw new Error("Four commands that status gave have not finished it.");
  }

  private async expectTruthAboutApplication({ text, complains }: Told, wasServed: boolean) {
    if (wasServed)
      expect(text, "while the application writes").not.toMatch(/application cannot write|Neither database takes/i);
    if (!complains) await this.expectServed("though status finds nothing wrong");
  }

  /** If the application has not been, it tries again. */
  private servedSince(time: number) {
    return this.application.servedSince(time) ?? void this.application.nudge();
  }

  private async expectServed(when: string) {
    const now = performance.now();
    if (await until(() => this.servedSince(now), now + SLACK, 100)) return this.application.servedSince(now)!;
    const { error } = this.application.writes.at(-1)!;
    throw new Error(`The application cannot write, ${when}: ${error?.message ?? "it is kept waiting"}`);
  }

  private async ending(words: string, command: RunningCommand) {
    const hasEnded = await until(() => !command.running, performance.now() + 8 * SLACK);
    const { code, error } = await command.kill();
    const warnings = command.lines("warning").map(({ msg }) => msg);
    this.rig.log.push([`$ rcdml ${words}`, ...warnings, error, `exit ${code}`].filter(Boolean).join("\n"));
    if (!hasEnded) throw new Error(`rcdml ${words} hangs.`);
    return code;
  }
}
