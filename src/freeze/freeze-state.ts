import type { Connection } from "../postgres/connect/connection.js";
import { LOCK } from "../postgres/locks/advisory.js";
import { HOME } from "../postgres/sql/home.js";
import type { Lsn } from "../postgres/wal/lsn.js";
import type { Group } from "../state/source-notes.js";
import { changingMovedNotices } from "./moved-notices.js";
import { cellOf, NEVER, NOW, SEALED_AT } from "./source-schema.js";

/** Times are the source's, in milliseconds since 1970. */
export interface FreezeState {
  now: number;
  /** Each freeze has its own, so it also tells one freeze from the next. */
  deadline: number;
  frozen: boolean;
  sealedAt: number | null;
  /** The deadline of the freeze in which it was sealed. Format 1 did not keep it. */
  sealedFreeze: number | null;
}

export const TAKE_TURN = `select pg_advisory_xact_lock(${LOCK.freeze})`;
const READ = `
  select now, last_value as deadline, now < last_value as frozen, ${SEALED_AT} as "sealedAt",
         pg_sequence_last_value(to_regclass('${HOME}.sealed_freeze')) as "sealedFreeze"
  from ${HOME}.deadline, (select ${NOW} as now) clock`;

/** For a command that changes nothing. */
export function peekFreeze(source: Connection): Promise<FreezeState> {
  return source.row<FreezeState>(READ);
}

/**
 * `setval` is not transactional, so a server that crashed in the middle of a seal can be left frozen for good, with no
 * seal. Whoever looks next lifts that freeze. And a seal whose backend was ended before its commit is set again, so that it
 * is on disk before anyone acts on it.
 */
export async function readFreeze(source: Connection): Promise<FreezeState> {
  const freezeState = await source.row<FreezeState>(`
    ${TAKE_TURN};
    select setval(sealed, pg_sequence_last_value(sealed)) from to_regclass('${HOME}.sealed') sealed;
    ${READ}`);
  if (freezeState.deadline !== NEVER || freezeState.sealedAt !== null) return freezeState;
  await liftFreeze(source);
  return peekFreeze(source);
}

/**
 * One `setval`, however many tables there are. A freeze that is already in force keeps its deadline. The marker that follows
 * puts it on disk.
 */
export function freezeSource(source: Connection, milliseconds: number, deadline?: number): Promise<FreezeState> {
  return source.row<FreezeState>(`
    set local synchronous_commit = off;
    ${TAKE_TURN};
    select setval('${HOME}.deadline', ${deadline ?? `${NOW} + ${milliseconds}`}) from ${HOME}.deadline where last_value <= ${NOW};
    ${READ}`);
}

/** Lets the source take writes again. Returns false, and does nothing, if it is sealed. */
export async function liftFreeze(source: Connection): Promise<boolean> {
  return (
    (await source.rows(`${TAKE_TURN}; select setval('${HOME}.deadline', 0) where ${SEALED_AT} is null`)).length > 0
  );
}

/** The point of no return. Returns when it was, or null if that freeze is no longer in force. */
export function seal(source: Connection, deadline: number): Promise<number | null> {
  return source.value<number | null>(`select ${HOME}.seal($1)`, [deadline]);
}

export function hasCell(source: Connection, group: Group): Promise<boolean> {
  return source.value<boolean>(`select exists (select from ${cellOf(group)})`);
}

export async function dropCell(source: Connection, group: Group): Promise<void> {
  await source.run(`select pg_drop_replication_slot(slot_name) from ${cellOf(group)}`);
}

/**
 * The seal's note stays, so that a killed `cleanup` is still known to come after Go Live. The notice must
 * go: whoever was sent here has been sent on since.
 */
export async function unseal(source: Connection): Promise<void> {
  await source.run(`${changingMovedNotices(["here"])}; ${TAKE_TURN}; select setval('${HOME}.deadline', 0)`);
}

/**
 * Returns a position that every commit so far lies before. The marker's own synchronous commit puts all of them on disk,
 * asynchronous ones too, so the slot can deliver them. It writes no row, so other consumers of the log see nothing.
 * The source keeps the position, which a copy of it from an earlier time cannot have.
 */
export function commitMarker(source: Connection): Promise<Lsn> {
  return source.value<Lsn>(`
    select pg_advisory_xact_lock(${LOCK.marker});
    select position from pg_current_wal_insert_lsn() position, setval('${HOME}.marker', (position - '0/0')::int8)`);
}

export function readMarker(source: Connection): Promise<Lsn> {
  return source.value<string>(`select last_value::text from ${HOME}.marker`).then(BigInt);
}
