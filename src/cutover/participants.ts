import { type Finding, requireNoBlockers } from "../report/finding.js";
import type { Participant, Work } from "./participant.js";

type Point = "beforeQuestion" | "ready" | "beforeFreeze" | "prove" | "switch";

/** Calls on several participants as on one. */
export class Participants {
  constructor(readonly all: Participant[]) {}

  async each(point: Point): Promise<void> {
    for (const participant of this.all) await participant[point]?.();
  }

  async check(): Promise<void> {
    const findings: Finding[] = [];
    for (const participant of this.all) findings.push(...((await participant.check?.()) ?? []));
    requireNoBlockers(findings);
  }

  /** The earliest deadline. */
  async hold(): Promise<number | undefined> {
    const deadlines: number[] = [];
    for (const participant of this.all) deadlines.push((await participant.hold?.()) ?? Infinity);
    return deadlines.some(Number.isFinite) ? Math.min(...deadlines) : undefined;
  }

  async look(): Promise<Work[]> {
    const due = await Promise.all(this.all.flatMap((participant) => participant.look?.() ?? []));
    return due.filter((work) => work !== undefined);
  }

  /** Their work shares a round trip too. It is that work which fails if a reading has, and only once all the rest is done. */
  async sealed(): Promise<Work> {
    const readings = this.all.flatMap((participant) => participant.sealed?.() ?? []);
    await Promise.allSettled(readings);
    return async () => {
      const works = readings.map(async (reading) => (await reading)?.());
      await Promise.allSettled(works);
      await Promise.all(works);
    };
  }
}
