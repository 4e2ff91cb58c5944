import { withBrakes } from "../copy/brakes.js";
import { workQueue } from "../copy/queue.js";
import { closeRound, openRound } from "../state/controls.js";
import type { TablePair } from "../state/tables.js";
import type { Migration } from "./migration.js";

/** Opens the queue to every host's workers, and works on it with our own until it is done. */
export async function runQueue(
  migration: Migration,
  pairs: Map<number, TablePair>,
  onRowsRead?: () => void,
): Promise<void> {
  const { target, servers, plan, emit, extract } = migration;
  const round = await openRound(target, plan.throttle);
  await withBrakes(migration, (brakes) => workQueue(servers, { round, pairs, extract, brakes, emit, onRowsRead }));
  await closeRound(target);
}
