import type { Using } from "../../migration/migration.js";
import type { Connection } from "../../postgres/connect/connection.js";
import { type Lsn, parseLsn } from "../../postgres/wal/lsn.js";
import { dropSlot, type Slot } from "../../postgres/wal/slots.js";
import type { Handover, MigrationRecord } from "../../state/record.js";
import { pendingIn, saveState } from "./handovers.js";

/** Moves past all that is on disk those of the slots that are whole and have no reader. Returns their names, and where to. */
export function advanceSlots(target: Connection, handovers: Handover[]): Promise<{ start: Lsn; slots: string[] }> {
  return target.row(
    `select start, array(
       select (pg_replication_slot_advance(slot_name, start)).slot_name::text from pg_replication_slots
       where slot_name = any ($1) and database = current_database() and not active and wal_status <> 'lost') as slots
     from pg_current_wal_flush_lsn() start`,
    [handovers.map(({ slot }) => slot)],
  );
}

/** See `Handovers`. They are known from the proof on. */
export function positionsOf({ selection }: MigrationRecord): { end: Lsn; start: Lsn } {
  const { end = "FFFFFFFF/0", start = "0/0" } = selection.handovers ?? {};
  return { end: parseLsn(end), start: parseLsn(start) };
}

export function isReadToEnd(old: Slot, record: MigrationRecord): boolean {
  return (old.confirmed ?? 0n) >= positionsOf(record).end;
}

export function hasFoundReader(fresh: Slot | undefined, record: MigrationRecord): boolean {
  return fresh !== undefined && (fresh.active || (fresh.confirmed ?? 0n) > positionsOf(record).start);
}

/** The slots of this database that somebody else reads, such as another migration's consumers. */
export function readOthersSlots(database: Connection, ours: Handover[]): Promise<string[]> {
  return database.values<string>(
    `select slot_name from pg_replication_slots
     where database = current_database() and not temporary and slot_name !~ '^(rcdml_|pg_\\d+_sync_)' and slot_name <> all ($1)
     order by 1`,
    [ours.map(({ slot }) => slot)],
  );
}

export async function dropSlots(database: Connection, handovers: Handover[]): Promise<void> {
  for (const { slot } of handovers) await dropSlot(database, slot);
}

/** A cutover that came to nothing leaves slots on the target, which must not hold its WAL until the next. */
export async function dropIdleSlots(
  migration: Using<"target" | "stored" | "stage" | "record" | "save">,
): Promise<void> {
  if (migration.stage.is !== "syncing" && migration.stage.is !== "copying") return;
  await dropSlots(migration.target, pendingIn(migration.stored));
  await saveState(migration, pendingIn(migration.stored), "planned");
}
