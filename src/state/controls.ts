import { randomUUID } from "node:crypto";
import type { Throttle } from "../plan/plan.js";
import type { Connection } from "../postgres/connect/connection.js";
import { OUR_SESSIONS } from "../postgres/locks/advisory.js";
import { HOME } from "../postgres/sql/home.js";

/** What the operator has told the copy's workers, wherever they run. */
export interface Controls {
  paused: boolean;
  /** In place of the plan's number. */
  jobs: number | null;
}

export function readControls(target: Connection): Promise<Controls> {
  return target.row<Controls>(`select paused, jobs from ${HOME}.controls`);
}

export function setControls(target: Connection, { paused, jobs }: Partial<Controls>): Promise<Controls> {
  return target.row<Controls>(
    `update ${HOME}.controls set paused = coalesce($1, paused), jobs = coalesce($2, jobs) returning paused, jobs`,
    [paused, jobs],
  );
}

export async function forgetJobs(target: Connection): Promise<void> {
  await target.run(`update ${HOME}.controls set jobs = null where jobs is not null`);
}

/** A stretch of the copy in which the queue's tasks are all planned, and any worker may take them. */
export interface Round {
  id: string;
  /** The runner's, which holds for every worker. */
  throttle: Throttle;
  /** The `performance.now()` from which its snapshot is to be given up. */
  expiresAt: number;
  /** If rows are read from a standby: when that was started. */
  standby: string | null;
}

export async function openRound(target: Connection, terms: Omit<Round, "id">): Promise<Round> {
  const id = randomUUID();
  const left = terms.expiresAt - performance.now();
  await target.run(
    `update ${HOME}.controls set round = $1, throttle = $2, standby = $3, expires = now() + $4 * interval '1 ms'`,
    [id, terms.throttle, terms.standby, Number.isFinite(left) ? left : null],
  );
  return { ...terms, id };
}

export async function closeRound(target: Connection): Promise<void> {
  await target.run(`update ${HOME}.controls set round = null where round is not null`);
}

/** By way of JSON, since a state of format 1 lacks some columns. */
export async function readRound(target: Connection): Promise<Round | undefined> {
  const [found] = await target.rows<Omit<Round, "expiresAt"> & { left: number | null }>(`
    select round as id, throttle, terms ->> 'standby' as standby,
           1000 * extract(epoch from (terms ->> 'expires')::timestamptz - now())::float8 as left
    from ${HOME}.controls, to_jsonb(controls) terms where round is not null`);
  return found && { ...found, expiresAt: performance.now() + (found.left ?? Infinity) };
}

/** The runner's throttle holds for every worker that compares, too. */
export async function shareThrottle(target: Connection, throttle: Throttle): Promise<void> {
  await target.run(`update ${HOME}.controls set throttle = $1 where throttle is distinct from $1`, [throttle]);
}

export async function readThrottle(target: Connection): Promise<Throttle> {
  return (await target.value<Throttle | null>(`select throttle from ${HOME}.controls`)) ?? {};
}

const WORKERS = `${OUR_SESSIONS} where application_name like 'rcdml worker %'`;

/** How many processes have workers connected. */
export function countWorkerSets(target: Connection): Promise<number> {
  return target.value<number>(
    `select count(distinct application_name) from ${OUR_SESSIONS} where application_name ~ '^rcdml (worker|verify) '`,
  );
}

/** How many workers are comparing. */
export function countReaders(target: Connection): Promise<number> {
  return target.value<number>(`select count(*) from ${OUR_SESSIONS} where application_name like 'rcdml verify %'`);
}

/** A merge that is far behind has these. */
export function countLanes(target: Connection): Promise<number> {
  return target.value<number>(`select count(*) from ${OUR_SESSIONS} where application_name like 'rcdml lane %'`);
}

/** Ends the tasks that are in hand on one server, from whatever host, and with them their locks. */
export async function endTasks(connection: Connection): Promise<void> {
  await connection.run(`select pg_terminate_backend(pid) from ${WORKERS} and usename = session_user`);
}

export async function dismissWorkers(target: Connection): Promise<void> {
  await closeRound(target);
  await endTasks(target);
}
