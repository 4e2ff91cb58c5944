import { findAbsentStandby } from "../../changes/slot-health.js";
import type { Using } from "../../migration/migration.js";
import type { Connection } from "../../postgres/connect/connection.js";
import { Unreachable } from "../../postgres/connect/server.js";
import { checkRoom, readServerFacts } from "../../preflight/source-server.js";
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

export async function checkStandby(
  migration: Using<"source" | "servers" | "record" | "plan" | "command" | "hasFinished" | "scope">,
): Promise<Finding[]> {
  const { source, plan, command } = migration;
  let standby: Awaited<ReturnType<typeof connectToStandby>>;
  try {
    standby = await connectToStandby(migration, "main");
    if (!standby)
      return those(
        command.standby &&
          warning(
            "standby",
            "The plan's standby is the source itself, so rows are read there.",
            "Give a standby, or none.",
          ),
        ...(await checkFailover(migration, undefined)),
      );
    await requireCaughtUp(source, standby, Math.min(PATIENCE, plan.wait.transactions));
    const [settings, { room }] = await Promise.all([
      readSettings(standby.connection),
      readServerFacts(standby.connection),
    ]);
    return those(
      checkRoom(room, plan.jobs),
      settings.hot_standby_feedback !== "on" &&
        warning(
          "standby",
          "The standby has hot_standby_feedback off. Where the source removes dead rows, a snapshot there holds up replay until it is cancelled, and its work in hand is done again.",
          "On the standby: alter system set hot_standby_feedback = on; then reload. Dead rows then stay for up to snapshot.max.",
        ),
      ...(await checkFailover(migration, standby.connection)),
    );
  } catch (error) {
    if (error instanceof UnfitStandby) return [error.finding];
    if (!(error instanceof Unreachable) || migration.servers.source.signal.aborted) throw error;
    return [blocker("standby", error.problem, error.advice)];
  } finally {
    standby?.server.close();
  }
}

const FOR_SYNC = { sync_replication_slots: "on", hot_standby_feedback: "on" };

const COST = "a failover loses the slot, and rcdml repair must compare every table";

/** Whether the slot would outlive a failover. `connection` is to the plan's standby; of any other, nothing is known. */
async function checkFailover(
  migration: Using<"source" | "servers" | "record" | "hasFinished" | "scope">,
  connection: Connection | undefined,
): Promise<Finding[]> {
  const { source, servers } = migration;
  const standby = connection && (await readSettings(connection));
  const absent = await findAbsentStandby(servers.source, source, migration.scope.name);
  if (absent) return [absent];
  const senders = await source.value<boolean>(
    "select exists (select from pg_stat_replication join pg_stat_activity using (pid) where datid is null)",
  );
  const awaited = (await readSettings(source)).synchronized_standby_slots?.match(/\w+/g) ?? [];
  if (!senders && !standby) return [];
  if (servers.source.version < 17_00_00)
    return [warning("failover", `Before PostgreSQL 17, ${COST}.`, "If you can, plan no failover during the move.")];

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
  if (needs.length > 0)
    return [warning("failover", `Unless the standby keeps up with the slot, ${COST}.`, needs.join(" "))];
  return connection && migration.hasFinished("replicate") ? checkSyncedSlot(connection, migration.record.name) : [];
}

/** The standby's copy of a slot is temporary until the source's has got past the point from which the standby can decode. */
async function checkSyncedSlot(standby: Connection, name: string): Promise<Finding[]> {
  const [temporary] = await standby.values<boolean>(
    "select temporary from pg_replication_slots where slot_name = $1 and synced and invalidation_reason is null",
    [name],
  );
  return those(
    temporary === undefined &&
      warning(
        "failover",
        `The standby has no usable copy of the slot ${name}. Until it has, ${COST}.`,
        "It can take 30 s to notice a new slot. If this stays, see its log, and give it a dbname in primary_conninfo.",
      ),
    temporary === true &&
      warning(
        "failover",
        `The standby's copy of the slot ${name} is still temporary. Until that changes, ${COST}.`,
        "It becomes permanent once the slot has moved on. Keep rcdml run --follow running, then run rcdml check again.",
      ),
  );
}
