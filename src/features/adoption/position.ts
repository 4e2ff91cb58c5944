import { Failure } from "../../errors.js";
import type { Connected } from "../../postgres/connect/workers.js";
import type { Lsn } from "../../postgres/wal/lsn.js";
import { readTimeline } from "../../postgres/wal/timeline.js";

export interface Bound {
  /** The copy has none of the source's commits from here on. */
  before: Lsn;
  /** It is where a recovery ended. That is the copy's very position, unless it had been a primary before. */
  isLikely: boolean;
}

/**
 * For a copy of the source's files, whose log goes on from where it left the source's. It is newer than `reserved`, so a
 * recovery that ended earlier says nothing of it.
 */
export async function boundPosition({ target, servers }: Connected, reserved: Lsn): Promise<Bound> {
  const { replayed, end } = await target.row<{ replayed: Lsn | null; end: Lsn }>(
    "select pg_last_wal_replay_lsn() as replayed, pg_current_wal_insert_lsn() as end",
  );
  const ours = await readTimeline(servers.source);
  // Its server need not admit a replication connection.
  const theirs = await readTimeline(servers.target).catch((error: unknown) => {
    if (!(error instanceof Failure)) throw error;
    return ours;
  });
  const forks = [...theirs.forks].flatMap(([timeline, at]) => (ours.forks.get(timeline) === at ? [] : at));
  const [first] = [...forks, replayed ?? 0n].filter((at) => at > reserved).sort((a, b) => Number(a - b));
  return { before: first ?? end, isLikely: first !== undefined };
}
