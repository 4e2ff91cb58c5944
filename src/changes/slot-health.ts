import { KEEP_FOLLOWING, Refusal, startingOver } from "../errors.js";
import { formatSize, listed } from "../plan/quantities.js";
import type { Connection } from "../postgres/connect/connection.js";
import type { Server } from "../postgres/connect/server.js";
import { hasCode, SQLSTATE } from "../postgres/connect/sqlstate.js";
import type { Lsn } from "../postgres/wal/lsn.js";
import { describeInvalidation, type Slot, whenSlotIsFree } from "../postgres/wal/slots.js";
import { type Finding, warning } from "../report/finding.js";
import { rcdml, say, SOURCE, TARGET, type Text } from "../words.js";

export const RENEW_SLOT = say`To make a new slot, and copy only the rows that differ, run: ${rcdml("repair")}`;

/** So much WAL takes a reader some tenths of a second. */
export const FAR = 16 << 20;

/** The WAL that each new reader must decode again before it gets to anything new. An open transaction, in any database, makes it grow. */
export function rereadBytes({ retainedBytes, lagBytes }: Slot): number {
  return retainedBytes - lagBytes;
}

/** Why the slot can no longer give every change after the staged position. Read the slot first, then the position. */
export function slotDamage(name: string, slot: Slot | undefined, staged: Lsn): Text | undefined {
  if (!slot) return say`The slot ${name} is gone from the ${SOURCE}, and the changes that it held with it.`;
  if (slot.invalidated) return describeInvalidation(name, slot);
  if (slot.confirmed === null || slot.confirmed <= staged) return undefined;
  return say`The slot ${name} is past the last staged change: it was read by something else or made anew, or the ${TARGET} was restored.`;
}

/** Waits until the slot is free to read. Call it with the staging lock: any rcdml that still has the slot is then dead. */
export function claimSlot(source: Connection, name: string, staged: Lsn): Promise<Slot> {
  return whenSlotIsFree(source, name, { ending: "rcdml %" }, (slot) => {
    const damage = slotDamage(name, slot, staged);
    if (damage || !slot)
      throw new Refusal("slot-lost", damage ?? "", say`The ${SOURCE} is unharmed, and the copy is kept. ${RENEW_SLOT}`);
    return slot;
  });
}

export function isOversizedRow(error: unknown): boolean {
  const tooLarge = /string buffer|invalid memory alloc|out of memory|array size exceeds|invalid message length/;
  return hasCode(error, SQLSTATE.programLimitExceeded, SQLSTATE.internalError) && tooLarge.test(error.message);
}

/** The server does not say which table's row was too large for a message, so this looks for it. */
export async function oversizedRowFailure(source: Connection, publication: string): Promise<Refusal> {
  const candidates = await source.rows<{ label: string; sql: string }>(
    `select prrelid::regclass::text as label,
            format('select coalesce(max(%s), 0) * %s from only %s', string_agg(format(
              case atttypid when 'bytea'::regtype then 'coalesce(octet_length(%I), 0) * 2::int8'
                            when 'text'::regtype then 'coalesce(octet_length(%I), 0)::int8'
                            else 'coalesce(octet_length(%I::text), 0)::int8' end, attname), ' + '),
              case relreplident when 'f' then 2 else 1 end, prrelid::regclass) as sql
     from pg_publication p
     join pg_publication_rel on prpubid = p.oid
     join pg_class c on c.oid = prrelid
     join pg_attribute on attrelid = prrelid and attnum > 0 and not attisdropped and attlen < 0
     where pubname = $1 and pg_relation_size(nullif(reltoastrelid, 0)) > 1e6
     group by prrelid, relreplident`,
    [publication],
  );
  const found: string[] = [];
  for (const { label, sql } of candidates) {
    const size = await source.value<number>(sql).catch((error: unknown) => {
      if (isOversizedRow(error)) return Infinity;
      throw error;
    });
    if (size > 1e9) found.push(label);
  }
  const suspects = found.length > 0 ? found : candidates.map(({ label }) => label);
  return new Refusal(
    "row-too-large",
    `A row of ${suspects.length > 1 ? "one of " : ""}${listed(suspects) || "a table"} was written that is larger than 1 GB as text, ` +
      "which PostgreSQL cannot send.",
    say`The migration cannot get past it. Shrink the row or exclude the table. ${startingOver(say`Run ${rcdml("abort")}, let it drop the copy (--drop-copy), and start again.`)}`,
  );
}

/** For a slot that no command is at work on. */
export function unreadWarnings(slot: Slot | undefined, command: string): Finding[] {
  if (!slot || slot.active || slot.invalidated || slot.lagBytes < FAR) return [];
  return [
    warning(
      "slot-unread",
      say`Nothing reads the slot, so the ${SOURCE} keeps ${formatSize(slot.retainedBytes)} of WAL, and more with every write.`,
      `Go on with the next step, or leave this running: ${command}`,
    ),
  ];
}

export function slotWarnings(slot: Slot | undefined): Finding[] {
  if (!slot || slot.headroomBytes === null || slot.headroomBytes > slot.retainedBytes) return [];
  return [
    warning(
      "slot-at-risk",
      `The slot retains ${formatSize(slot.retainedBytes)} of WAL, and is lost after ${formatSize(Math.max(0, slot.headroomBytes))} more (max_slot_wal_keep_size).`,
      say`${KEEP_FOLLOWING}.`,
    ),
  ];
}

/** From 17 on, a failover slot gives nothing that the standbys in `synchronized_standby_slots` have not received. */
export async function findAbsentStandby(
  server: Server,
  source: Connection,
  name: string,
): Promise<Finding | undefined> {
  if (server.version < 17_00_00) return undefined;
  const absent = await source.values<string>(
    `select awaited[1] from regexp_matches(lower(current_setting('synchronized_standby_slots', true)), '\\w+', 'g') awaited
     where not exists (select from pg_replication_slots where slot_name = awaited[1] and slot_type = 'physical' and active)
       and not exists (select from pg_replication_slots where slot_name = $1 and not failover)`,
    [name],
  );
  if (absent.length === 0) return undefined;
  return warning(
    "standby-awaited",
    say`The ${SOURCE}'s synchronized_standby_slots names ${listed(absent)}, which no standby is reading. Until one does, rcdml gets no changes.`,
    "Start that standby, or take its slot out of the setting and reload.",
  );
}
