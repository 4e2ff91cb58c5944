import { randomBytes } from "node:crypto";
import { setTimeout as sleep } from "node:timers/promises";
import { Busy, Failure, Refusal } from "../../errors.js";
import { nameOf, say, SOURCE, type Text } from "../../words.js";
import type { Connection } from "../connect/connection.js";
import { passes, Setbacks } from "../connect/retry.js";
import type { Server } from "../connect/server.js";
import { hasCode, SQLSTATE } from "../connect/sqlstate.js";
import { type Activity, describeActivity } from "../locks/locks.js";
import { identifier, literal } from "../sql/identifiers.js";
import { type Lsn, lsnLiteral, parseLsn } from "./lsn.js";

export interface Slot {
  plugin: string;
  active: boolean;
  twoPhase: boolean;
  failover: boolean;
  invalidated: boolean;
  /** Why, as versions from 17 on tell it. */
  reason: string | null;
  confirmed: Lsn | null;
  retainedBytes: number;
  lagBytes: number;
  /** How much more WAL may be written before `max_slot_wal_keep_size` costs the slot. Null with no such limit. */
  headroomBytes: number | null;
}

/** How far a slot can be read, on a primary or a standby. */
export const LOG_END =
  "case when pg_is_in_recovery() then pg_last_wal_replay_lsn() else pg_current_wal_flush_lsn() end";

const REASONS: Record<string, string> = {
  idle_timeout: "because nothing read it for idle_replication_slot_timeout",
  rows_removed: "because its primary removed catalog rows that the slot needs (hot_standby_feedback)",
  wal_level_insufficient: "because its primary's wal_level is no longer logical",
};

export function describeInvalidation(name: string, { reason }: Slot): Text {
  return say`The ${SOURCE} has invalidated the slot ${name}, ${REASONS[reason ?? ""] ?? "most likely at max_slot_wal_keep_size"}, and its changes are gone.`;
}

/** Whoever reads a slot counts as a standby, and a `*` would let it take a real one's place. */
export async function findSynchronousWildcard(source: Connection): Promise<{ problem: Text; fix: Text } | undefined> {
  if (!/(^|[\s,("])\*/.test(await source.value<string>("select current_setting('synchronous_standby_names')")))
    return undefined;
  return {
    problem: say`The ${SOURCE}'s synchronous_standby_names has a *, so the application's commits could wait for rcdml.`,
    fix: "List the standbys by name, and reload.",
  };
}

export async function requireNoSynchronousWildcard(source: Connection): Promise<void> {
  const found = await findSynchronousWildcard(source);
  if (found)
    throw new Refusal("synchronous-wildcard", found.problem, say`${found.fix} Then run the same command again.`);
}

export async function readSlot(source: Connection, name: string): Promise<Slot | undefined> {
  const [slot] = await source.rows<Slot>(
    `select plugin, active, confirmed_flush_lsn as confirmed, safe_wal_size as "headroomBytes",
            to_jsonb(slot) @> '{"two_phase": true}' as "twoPhase", to_jsonb(slot) @> '{"failover": true}' as failover,
            coalesce(wal_status = 'lost', true) as invalidated, to_jsonb(slot) ->> 'invalidation_reason' as reason,
            coalesce(${LOG_END} - restart_lsn, 0)::int8 as "retainedBytes",
            greatest(${LOG_END} - confirmed_flush_lsn, 0)::int8 as "lagBytes"
     from pg_replication_slots slot where slot_name = $1 and database = current_database()`,
    [name],
  );
  return slot;
}

/**
 * A slot can start again only from a list of running transactions, which the server logs every 15 s, and whenever a slot is made.
 * This begins to make one, so that the next reader need not decode again all that has just been written. It may fail.
 */
export async function offerRestartPoint(server: Server): Promise<void> {
  const name = literal(passingSlotName("restart"));
  const create = `
    set lock_timeout = 1; set statement_timeout = 500;
    select pg_drop_replication_slot(slot_name) from pg_create_logical_replication_slot(${name}, 'pgoutput', true)`;
  await server
    .withConnection("slot", (connection) => connection.run(create))
    .catch((error: unknown) => {
      if (!(error instanceof Failure)) throw error;
    });
}

/** Reads the log without decoding its rows. */
export async function advanceSlot(source: Connection, name: string, position: Lsn): Promise<void> {
  await source.run(`select pg_replication_slot_advance($1, ${lsnLiteral(position)})`, [name]);
}

/** Transactions that have written, in any database of the server. A new slot waits for all of them to end. */
export function openTransactions(source: Connection): Promise<Activity[]> {
  return source.rows<Activity>(`
    select pid, application_name as name, coalesce(extract(epoch from clock_timestamp() - xact_start), 0)::int as seconds
    from pg_stat_activity where backend_xid is not null and pid <> pg_backend_pid()
    union all
    select null, gid, extract(epoch from clock_timestamp() - prepared)::int from pg_prepared_xacts
    order by seconds desc`);
}

/** Creates a slot, and returns the position from which it has every change. From 17 on, standbys can keep a `failover` slot too. */
export async function createSlot(
  server: Server,
  name: string,
  plugin: string,
  patience: number,
  { twoPhase = false, failover = false } = {},
): Promise<Lsn> {
  const options =
    failover && server.version >= 17_00_00
      ? `(SNAPSHOT 'nothing', TWO_PHASE ${twoPhase}, FAILOVER)`
      : `NOEXPORT_SNAPSHOT ${twoPhase ? "TWO_PHASE" : ""}`;
  const what = `${identifier(name)} LOGICAL ${identifier(plugin)} ${options}`;
  const create = async (connection: Connection): Promise<Lsn> =>
    (await startSlot(server, connection, what, patience)).position;
  return server.withConnection("slot", create, { replication: true });
}

/** A name for a temporary slot. */
export function passingSlotName(purpose: string): string {
  return `rcdml_${purpose}_${randomBytes(6).toString("hex")}`;
}

/** Lends `use` a snapshot that holds exactly the transactions before a position. The slot behind it is dropped after. */
export function withSlotSnapshot<Result>(
  server: Server,
  patience: number,
  use: (snapshot: { name: string; position: Lsn }) => Promise<Result>,
): Promise<Result> {
  const slot = identifier(passingSlotName("snapshot"));
  const lend = async (connection: Connection): Promise<Result> => {
    const result = await use(
      await startSlot(server, connection, `${slot} TEMPORARY LOGICAL pgoutput EXPORT_SNAPSHOT`, patience),
    );
    // Closing the connection would drop it too, but perhaps not before the next one is needed.
    await connection.run(`DROP_REPLICATION_SLOT ${slot}`);
    return result;
  };
  return server.withConnection("snapshot", lend, { replication: true });
}

async function startSlot(
  server: Server,
  connection: Connection,
  what: string,
  patience: number,
): Promise<{ name: string; position: Lsn }> {
  await connection.run(`set lock_timeout = ${Math.ceil(patience)}`);
  try {
    const slot = await connection.row<{ consistent_point: string; snapshot_name: string }>(
      `CREATE_REPLICATION_SLOT ${what}`,
    );
    return { name: slot.snapshot_name, position: parseLsn(slot.consistent_point) };
  } catch (error) {
    if (!hasCode(error, SQLSTATE.lockNotAvailable)) throw error;
    const open = await server.withConnection("main", openTransactions);
    throw new Busy(
      "busy",
      say`A slot cannot start until every open transaction on the ${nameOf(server.name)} has ended: ${open.slice(0, 3).map(describeActivity).join("; ")}.`,
      "End that transaction, or raise wait.transactions, then run the same command again.",
    );
  }
}

export class SlotInUse extends Refusal {}

/**
 * Gives `use` the slot once nothing is reading it, or undefined if there is none. A killed reader's backend needs a moment to go.
 * One whose name is like `ending` is ended. Any other that stays is named in a refusal, with the `advice`.
 */
export async function whenSlotIsFree<Result>(
  source: Connection,
  name: string,
  { ending, advice = "Stop that, then run the same command again." }: { ending?: string; advice?: Text },
  use: (slot: Slot | undefined) => Result | Promise<Result>,
): Promise<Result> {
  for (const setbacks = new Setbacks("slot"); ;) {
    const slot = await readSlot(source, name);
    try {
      if (!slot?.active) return await use(slot);
    } catch (error) {
      // Another has come in between.
      if (!passes.slot(error)) throw error;
    }
    const [reader] = await source.values<string>(
      `select format('pid %s (%s)', pid, application_name), case when application_name like $2 then pg_terminate_backend(pid) end
       from pg_replication_slots join pg_stat_activity on pid = active_pid where slot_name = $1`,
      [name, ending],
    );
    if (!setbacks.bear() && reader)
      throw new SlotInUse("slot-in-use", `The slot ${name} is in use by ${reader}.`, advice);
    await sleep(setbacks.pause);
  }
}

/** Drops a slot of ours if it is there, ending whatever is reading it. */
export async function dropSlot(source: Connection, name: string): Promise<void> {
  await whenSlotIsFree(source, name, { ending: "%" }, async (slot) => {
    if (slot) await source.run("select pg_drop_replication_slot($1)", [name]);
  }).catch((error: unknown) => {
    if (!hasCode(error, SQLSTATE.undefinedObject)) throw error;
  });
}

/** From 19 on, the first logical slot turns decoding on by itself. */
export function canDecode(walLevel: string, version: number): boolean {
  return walLevel === "logical" || (walLevel === "replica" && version >= 19_00_00);
}
