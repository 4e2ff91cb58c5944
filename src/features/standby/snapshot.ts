import { readMarker } from "../../freeze/freeze-state.js";
import type { Using } from "../../migration/migration.js";
import { formatDuration } from "../../plan/quantities.js";
import type { Lsn } from "../../postgres/wal/lsn.js";
import { BEGIN_SNAPSHOT, type PositionedSnapshot } from "../../postgres/wal/snapshot.js";
import { connectToStandby, requireCaughtUp, unfit } from "./following.js";

/**
 * A standby's snapshot holds the commits that it has replayed. If it has received no more after the snapshot than it had
 * replayed before, nothing was replayed in between, and that position is exact. This needs no slot and no privilege, and
 * holds up nothing. A standby that keeps up has such moments all the time, and the loop waits for the next to begin.
 */
const SNAPSHOT_WHILE_IDLE = `
  do $$ begin
    for look in 1..20000 loop exit when pg_last_wal_replay_lsn() = pg_last_wal_receive_lsn(); end loop;
  end $$;
  select set_config('rcdml.replayed', pg_last_wal_replay_lsn()::text, false);
  commit;
  ${BEGIN_SNAPSHOT};
  select pg_last_wal_receive_lsn() as received, pg_last_wal_replay_lsn() as position,
         current_setting('rcdml.replayed')::pg_lsn as before`;

export async function takeStandbySnapshot(
  migration: Using<"source" | "servers" | "plan" | "command" | "mark">,
): Promise<PositionedSnapshot | undefined> {
  const standby = await connectToStandby(migration, "snapshot");
  if (!standby) return undefined;
  const { source, plan } = migration;
  const { server, connection: holder } = standby;
  try {
    const marker = await migration.mark();
    for (const giveUpAt = Date.now() + plan.wait.transactions; Date.now() < giveUpAt; await holder.run("rollback")) {
      await requireCaughtUp(source, standby, plan.wait.transactions);
      const { before, received, position } = await holder.row<Record<string, Lsn>>(SNAPSHOT_WHILE_IDLE);
      if (position === undefined || before !== position || received !== position) continue;
      const [{ name, streams }, seen] = await Promise.all([
        holder.row<{ name: string; streams: boolean }>(
          "select pg_export_snapshot() as name, exists (select from pg_stat_wal_receiver) as streams",
        ),
        readMarker(holder),
      ]);
      if (seen < marker)
        throw unfit(server, "lacks what was just committed on the source", "Make sure that it follows this source.");
      if (streams) return { name, holder, server, position };
    }
    throw unfit(
      server,
      `has not once had all its log replayed in ${formatDuration(plan.wait.transactions)}`,
      "Let it catch up, or raise wait.transactions.",
    );
  } catch (error) {
    server.close();
    throw error;
  }
}
