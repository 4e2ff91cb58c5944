import { peekFreeze, TAKE_TURN } from "../../freeze/freeze-state.js";
import { NOW } from "../../freeze/source-schema.js";
import type { Connection } from "../../postgres/connect/connection.js";
import { HOME } from "../../postgres/sql/home.js";
import type { Poolers } from "./poolers.js";

/**
 * Notes on the source that we are about to pause PgBouncer, and returns the pause's deadline, which is also its name.
 * So no pause but our own is ever ended by us, and a watchdog leaves a later pause alone.
 */
export function notePause(source: Connection, milliseconds: number): Promise<number> {
  return source.value<number>(`${TAKE_TURN}; select setval('${HOME}.pause', ${NOW} + ${milliseconds})`);
}

/** The deadline of the pause that is in force, or 0. */
export function readPause(source: Connection): Promise<number> {
  return source.value<number>(`select last_value from ${HOME}.pause`);
}

export async function forgetPause(source: Connection): Promise<void> {
  await source.run(`set local synchronous_commit = off; select setval('${HOME}.pause', 0)`);
}

/** Lets waiting clients back onto a source that is neither frozen nor sealed. Says whether it did. */
export function resumeOntoSource(source: Connection, poolers: Poolers, only?: number): Promise<boolean> {
  return source.transaction(async () => {
    const pause = await readPause(source);
    if (pause === 0 || pause !== (only ?? pause) || (await peekFreeze(source)).frozen) return false;
    await poolers.resume();
    await forgetPause(source);
    return true;
  }, `begin; ${TAKE_TURN}`);
}
