import type { Plan } from "./plan.js";

/** The bytes a second that one job is counted on to read, whatever the hardware. */
const SLOW_JOB = 4 << 20;

/** The plan's, unless such a chunk would take more than a quarter of a snapshot's life. */
export function chunkSize({ chunk, jobs, snapshot, throttle }: Plan): number {
  return Math.min(chunk, (Math.min(SLOW_JOB, (throttle.rate ?? Infinity) / jobs) * snapshot.max) / 4000);
}

/** The bytes a second that one job usually reads. */
const USUAL_JOB = 25 << 20;

/** How much of a table this many jobs can be expected to read in one snapshot. */
export function bytesPerSnapshot({ snapshot, throttle }: Plan, jobs: number): number {
  return (Math.min(jobs * USUAL_JOB, throttle.rate ?? Infinity) * snapshot.max) / 1000;
}

/** Counting is some eight times as quick. */
export function countableBytes({ snapshot }: Plan): number {
  return (8 * USUAL_JOB * snapshot.max) / 1000;
}
