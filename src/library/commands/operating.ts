import type { Controls } from "../../state/controls.js";
import * as aborting from "../../workflows/abort.js";
import * as cleaning from "../../workflows/cleanup.js";
import { control, type ControlResult } from "../../workflows/controls.js";
import { observe } from "../../workflows/observe.js";
import { abortRehearsal } from "../../workflows/rehearse.js";
import * as standing from "../../workflows/status.js";
import { type Goal, waitFor } from "../../workflows/wait.js";
import { work, type WorkDone, type WorkerOptions } from "../../workflows/worker.js";
import type { Done, Session } from "../session.js";
import type { AbortOptions } from "../types.js";

const OFFER =
  "The source is as it was found. Drop what was copied to the target too, so that the move can start again?";

export async function status(session: Session): Promise<Done<standing.Status>> {
  const invocation = session.invocation([], "optional");
  return {
    result: await observe(invocation, (migration) => standing.status(migration)),
  };
}

export async function wait(
  session: Session,
  goal: Goal,
  options: { timeout?: number },
): Promise<Done<standing.Status>> {
  return { result: await waitFor(session.invocation([]), goal, options) };
}

/** `pause`, `resume` and `jobs`. */
export async function steer(session: Session, changes: Partial<Controls>): Promise<Done<ControlResult>> {
  return { result: await control(session.invocation([]), changes) };
}

export async function worker(
  session: Session,
  { jobs = 2, follow = false }: Partial<WorkerOptions>,
): Promise<Done<WorkDone>> {
  return { result: await work(session.invocation([]), { jobs, follow }) };
}

export async function abort(
  session: Session,
  { rehearsal, dropCopy }: AbortOptions,
): Promise<Done<aborting.AbortResult | { aborted: boolean }>> {
  const invocation = session.invocation([], "optional");
  if (rehearsal) return { result: { aborted: await abortRehearsal(invocation) } };
  return { result: await aborting.abort(invocation, async () => dropCopy || invocation.offer(OFFER)) };
}

export async function cleanup(
  session: Session,
  { unseal = false, switched = false }: Partial<cleaning.CleanupOptions>,
): Promise<Done<cleaning.CleanupResult>> {
  return { result: await cleaning.cleanup(session.invocation([]), { unseal, switched }) };
}
