import { CONNECTIONS_BESIDE_JOBS, type Room } from "../postgres/connect/room.js";
import { nameOf, say, type Text } from "../words.js";
import type { Plan } from "./plan.js";
import { counted } from "./quantities.js";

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

export function explainFewerJobs({ server, limit, unused, jobs }: Room, wanted: number): { problem: Text; fix: Text } {
  return {
    problem: say`rcdml uses ${counted(jobs, "job")}, not ${wanted}: on the ${nameOf(server)}, ${limit} leaves ${counted(Math.max(0, unused), "connection")} unused, and ${unused < 2 * (CONNECTIONS_BESIDE_JOBS + 1) ? `even one job takes up to ${CONNECTIONS_BESIDE_JOBS + 1}, which the application may then lack` : "half of those stay free for the application"}.`,
    fix: "It takes more as soon as there is room. To make room, raise that limit.",
  };
}
