import { withMigration } from "../../migration/opening/open.js";
import { counted, listed } from "../../plan/quantities.js";
import type { Controls } from "../../state/controls.js";
import * as aborting from "../../workflows/abort.js";
import * as cleaning from "../../workflows/cleanup.js";
import { control, type ControlResult } from "../../workflows/controls.js";
import { atOnce, inTurn } from "../../workflows/databases.js";
import * as purging from "../../workflows/purge.js";
import { abortRehearsal } from "../../workflows/rehearse.js";
import type * as standing from "../../workflows/status.js";
import { type Goal, waitFor } from "../../workflows/wait.js";
import { watchStatus } from "../../workflows/watch.js";
import { work, type WorkDone, type WorkerOptions } from "../../workflows/worker.js";
import type { Done, Session } from "../session.js";
import type { AbortOptions } from "../types.js";

const OFFER =
  "The source is as it was found. Drop what was copied to the target too, so that the move can start again?";

export async function status(session: Session): Promise<Done<standing.Status>> {
  return { result: await watchStatus(session.invocation([], "optional"), ({ now }) => Promise.resolve(now)) };
}

export async function wait(
  session: Session,
  goal: Goal,
  options: { timeout?: number },
): Promise<Done<standing.Status>> {
  const began = performance.now();
  return { result: await inTurn(session.invocation([]), {}, (each) => waitFor(each, goal, { ...options, began })) };
}

/** `pause`, `resume` and `jobs`. */
export async function steer(session: Session, changes: Partial<Controls>): Promise<Done<ControlResult>> {
  return { result: await inTurn(session.invocation([]), { begunOnly: true }, (each) => control(each, changes)) };
}

export async function worker(
  session: Session,
  { jobs = 2, follow = false }: Partial<WorkerOptions>,
): Promise<Done<WorkDone>> {
  return { result: await atOnce(session.invocation([]), (each) => work(each, { jobs, follow })) };
}

export async function abort(
  session: Session,
  { rehearsal, dropCopy }: AbortOptions,
): Promise<Done<aborting.AbortResult | { aborted: boolean }>> {
  const invocation = session.invocation([], "optional");
  if (rehearsal)
    return { result: await inTurn(invocation, {}, async (each) => ({ aborted: await abortRehearsal(each) })) };
  let offered: Promise<boolean> | undefined;
  const dropsCopy = async (): Promise<boolean> => dropCopy || (offered ??= invocation.offer(OFFER));
  return { result: await inTurn(invocation, { exclusive: true }, (each) => aborting.abort(each, dropsCopy)) };
}

export async function purge(session: Session, options: purging.PurgeOptions): Promise<Done<purging.Purged>> {
  const [invocation, access] = [session.invocation([]), { exclusive: true, removing: true }];
  const inEach = (dryRun: boolean): Promise<purging.Purged> =>
    inTurn(invocation, access, (each) =>
      withMigration(each, access, (migration) => purging.purge(migration, options, { dryRun })),
    );
  // What stands in the way in one database keeps the tables of all.
  const { purged = [] } = invocation.plan.databases ? await inEach(true) : {};
  if (purged.length > 0)
    await invocation.confirm(
      `Clean up, and drop ${counted(purged.length, "table")} from the source for good: ${listed(purged, 20)}? No rollback is possible then.`,
    );
  return { result: await inEach(false) };
}

export async function cleanup(
  session: Session,
  { unseal = false, dropCopy = false, switched = false }: Partial<cleaning.CleanupOptions>,
): Promise<Done<cleaning.CleanupResult>> {
  return {
    result: await inTurn(session.invocation([]), { exclusive: true, mayLackSource: true }, (each) =>
      cleaning.cleanup(each, { unseal, dropCopy, switched }),
    ),
  };
}
