import { ConnectionLost, Failure, Refusal } from "../../errors.js";
import type { Using } from "../../migration/migration.js";
import { formatDuration, formatSize } from "../../plan/quantities.js";
import { type Address, describeAddress } from "../../postgres/connect/address.js";
import type { Connection } from "../../postgres/connect/connection.js";
import { type Server, Unreachable } from "../../postgres/connect/server.js";
import type { Lsn } from "../../postgres/wal/lsn.js";
import { isStandby } from "../../postgres/wal/timeline.js";
import { blocker, type Finding } from "../../report/finding.js";
import { databaseIdentity } from "../../state/source-notes.js";
import { joined, say } from "../../words.js";

/** Undefined if the plan has no standby, or it has become the source. */
export async function connectToStandby(
  { command, servers, source }: Using<"source" | "servers" | "command">,
  purpose: string,
  options: Partial<Address> = {},
): Promise<{ server: Server; connection: Connection } | undefined> {
  if (!command.standby) return undefined;
  const server = servers.source.standbyAt({ ...command.standby, ...options });
  const connection = await server.connect(purpose).catch((error: unknown) => {
    server.close();
    throw error instanceof Unreachable ? error.restated(error.problem, joined([error.advice, WITHOUT], " ")) : error;
  });
  const [recovering, ours, theirs] = await Promise.all([
    isStandby(connection),
    databaseIdentity(source),
    databaseIdentity(connection),
  ]);
  if (recovering && ours === theirs) return { server, connection };
  server.close();
  if (ours !== theirs) throw unfit(server, "is not a physical copy of the source's database", GIVE_ANOTHER);
  if (server.started === servers.source.started) return undefined;
  const fix = "If it has been promoted, and the application writes there now, give it as the source.";
  throw new PromotedStandby(unfitness(server, "is not in recovery, so it does not follow the source", fix));
}

/** After a failover that left the old primary running, the newest rows may be on the standby. One that is down tells nothing. */
export async function findPromotion(migration: Using<"source" | "servers" | "command">): Promise<Finding | undefined> {
  try {
    (await connectToStandby(migration, "probe", { connect_timeout: "3" }))?.server.close();
    return undefined;
  } catch (error) {
    if (!(error instanceof Failure) || migration.servers.source.signal.aborted) throw error;
    return error instanceof PromotedStandby ? error.finding : undefined;
  }
}

const WITHOUT = "To read from the source itself, take standby out of the plan.";
const GIVE_ANOTHER = "Give a streaming standby of this source, and the same database on it.";

/** The plan's standby cannot give the source's rows at an exact position. */
export class UnfitStandby extends Refusal {
  constructor(readonly finding: Finding) {
    super(finding.code, finding.problem, say`Nothing is lost. ${finding.fix}`);
  }
}

class PromotedStandby extends UnfitStandby {}

function unfitness({ address }: Server, problem: string, fix: string): Finding {
  return blocker("standby", `The standby (${describeAddress(address)}) ${problem}.`, `${fix} ${WITHOUT}`);
}

export function unfit(server: Server, problem: string, fix: string): UnfitStandby {
  return new UnfitStandby(unfitness(server, problem, fix));
}

/** Waits until the standby has replayed all that the source has on its disk now, and refuses one that has more than that. */
export async function requireCaughtUp(
  source: Connection,
  { server, connection }: { server: Server; connection: Connection },
  patience: number,
): Promise<void> {
  const readEnd = (): Promise<Lsn> => source.value<Lsn>("select pg_current_wal_flush_lsn()");
  const end = await readEnd();
  const giveUpAt = Date.now() + patience;
  for (let looks = 1; ; looks++, await server.sleep(10)) {
    const { replayed, streams, delayed, paused } = await connection.row<Replay>(`
      select pg_last_wal_replay_lsn() as replayed, exists (select from pg_stat_wal_receiver) as streams,
             current_setting('recovery_min_apply_delay') <> '0' as delayed,
             case when pg_is_in_recovery() then pg_is_wal_replay_paused() end as paused`);
    if (paused === null) throw new ConnectionLost("wrong-server", "The standby has been promoted.");
    if (delayed) throw unfit(server, "replays with a delay", "Set recovery_min_apply_delay = 0 there, and reload.");
    if (replayed > end && replayed > (await readEnd()))
      throw unfit(server, "has log that the source has not, so it follows another server", GIVE_ANOTHER);
    if (replayed >= end && streams) return;
    // A quiet source may have flushed only part of a record, which cannot be replayed. Any commit brings the rest to disk.
    if (looks === 5) await source.run("select pg_current_xact_id()");
    if (Date.now() < giveUpAt) continue;
    if (paused) throw unfit(server, "has its replay paused", "On the standby: select pg_wal_replay_resume();");
    if (!streams) throw unfit(server, "is not streaming", "See its log, and its primary_conninfo.");
    throw unfit(
      server,
      `is still ${formatSize(Number(end - replayed))} behind the source after ${formatDuration(patience)}`,
      "Make sure that it follows this source. Let it catch up, or raise wait.transactions.",
    );
  }
}

interface Replay {
  replayed: Lsn;
  streams: boolean;
  delayed: boolean;
  /** Null once it has been promoted. */
  paused: boolean | null;
}
