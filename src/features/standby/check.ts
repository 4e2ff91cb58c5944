import type { Migration } from "../../migration/migration.js";
import { listed } from "../../plan/quantities.js";
import type { Connection } from "../../postgres/connection.js";
import { Unreachable } from "../../postgres/server.js";
import { readServerFacts } from "../../preflight/source-server.js";
import { blocker, type Finding, those, warning } from "../../report/finding.js";
import { connectToStandby, requireCaughtUp, UnfitStandby } from "./following.js";

/** `check` waits no longer than this for a standby to catch up, in milliseconds. */
const PATIENCE = 10_000;

type Settings = Record<string, string | undefined>;

async function readSettings(connection: Connection): Promise<Settings> {
  return connection.value<Settings>(`
    select json_object_agg(name, setting) from pg_settings
    where name in ('hot_standby_feedback', 'sync_replication_slots', 'primary_slot_name', 'synchronized_standby_slots')`);
}

export async function checkStandby(migration: Migration): Promise<Finding[]> {
  const { source, plan, command } = migration;
  let standby: Awaited<ReturnType<typeof connectToStandby>>;
  try {
    standby = await connectToStandby(migration, "main");
    if (!standby)
      return those(
        command.standby &&
          warning("The plan's standby is the source itself, so rows are read there.", "Give a standby, or none."),
        ...(await checkFailover(migration, undefined)),
      );
    await requireCaughtUp(source, standby, Math.min(PATIENCE, plan.wait.transactions));
    const [settings, { freeConnections }] = await Promise.all([
      readSettings(standby.connection),
      readServerFacts(standby.connection),
    ]);
    return those(
      freeConnections < plan.jobs + 2 &&
        blocker(
          `The standby has ${Math.max(0, freeConnections)} connections to spare, and ${plan.jobs} jobs need ${plan.jobs + 2}.`,
          "Lower jobs in the plan, or raise max_connections there.",
        ),
      settings.hot_standby_feedback !== "on" &&
        warning(
          "The standby has hot_standby_feedback off. Where the source removes dead rows, a snapshot there holds up replay until it is cancelled, and its work in hand is done again.",
          "On the standby: alter system set hot_standby_feedback = on; then reload. Dead rows then stay for up to snapshot.max.",
        ),
      ...(await checkFailover(migration, settings)),
    );
  } catch (error) {
    if (error instanceof UnfitStandby) return [error.finding];
    if (!(error instanceof Unreachable) || migration.servers.source.signal.aborted) throw error;
    const [problem = "", ...fix] = error.message.split("\n");
    return [blocker(problem, fix.join(" ") || "Correct standby in the plan.")];
  } finally {
    standby?.server.close();
  }
}

const FOR_SYNC = { sync_replication_slots: "on", hot_standby_feedback: "on" };

/** Whether the slot would outlive a failover. `standby` has the settings of the plan's; of any other, nothing is known. */
async function checkFailover({ source, servers }: Migration, standby: Settings | undefined): Promise<Finding[]> {
  const { senders, slots } = await source.row<{ senders: boolean; slots: string[] }>(`
    select exists (select from pg_stat_replication join pg_stat_activity using (pid) where datid is null) as senders,
           array(select slot_name::text from pg_replication_slots where slot_type = 'physical' and active) as slots`);
  const awaited = (await readSettings(source)).synchronized_standby_slots?.match(/\w+/g) ?? [];
  const absent = awaited.filter((name) => !slots.includes(name));
  if (absent.length > 0)
    return [
      warning(
        `The source's synchronized_standby_slots names ${listed(absent)}, which no standby is reading. Until one does, rcdml gets no changes.`,
        "Start that standby, or take its slot out of the setting and reload.",
      ),
    ];
  if (!senders && !standby) return [];
  const cost = "a failover loses the slot, and rcdml repair must compare every table";
  if (servers.source.version < 17_00_00)
    return [warning(`Before PostgreSQL 17, ${cost}.`, "If you can, plan no failover during the move.")];

  const unknown = !standby && awaited.length === 0;
  const lacking = [
    ...Object.entries(FOR_SYNC).flatMap(([name, value]) =>
      unknown || (standby && standby[name] !== value) ? `${name} = ${value}` : [],
    ),
    ...(unknown || standby?.primary_slot_name === "" ? ["a primary_slot_name"] : []),
  ];
  const needs = [
    lacking.length > 0 && `The standby needs ${lacking.join(", ")}, and a dbname in primary_conninfo.`,
    awaited.length === 0 &&
      "The source needs that standby's slot in synchronized_standby_slots, so that rcdml never gets ahead of it.",
  ].filter(Boolean);
  return needs.length > 0 ? [warning(`Unless the standby keeps up with the slot, ${cost}.`, needs.join(" "))] : [];
}
