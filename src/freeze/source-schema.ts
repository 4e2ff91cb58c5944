import type { Connection } from "../postgres/connect/connection.js";
import { PASS } from "../postgres/connect/settings.js";
import { LOCK } from "../postgres/locks/advisory.js";
import { withoutDefaults } from "../postgres/sql/default-privileges.js";
import { HOME } from "../postgres/sql/home.js";
import { literal } from "../postgres/sql/identifiers.js";
import { type Group, type SourceNotes, writeSourceNotes } from "../state/source-notes.js";
import { POOL_NAME } from "./moved-notices.js";

/** The source's clock, in milliseconds since 1970. */
export const NOW = "floor(extract(epoch from clock_timestamp()) * 1000)::int8";
/** The deadline of a sealed source. */
export const NEVER = Number.MAX_SAFE_INTEGER;
/** Format 1 kept it in a comment, but DDL inside the freeze sets off the application's event triggers. */
export const SEALED_AT = `coalesce(pg_sequence_last_value(to_regclass('${HOME}.sealed')), obj_description('${HOME}.deadline'::regclass, 'pg_class')::int8)`;

/** With a table's oid, the name of a sequence. If that exists and is unset, the guard notes in it the time of the table's next write. */
export const WRITE_MARK = `${HOME}.writes_`;

/** The function that `reserve` makes. */
export const RESERVATION = `${HOME}.reservation()`;

const SEQUENCES = `${HOME}.deadline, ${HOME}.marker, ${HOME}.pause, ${HOME}.sealed, ${HOME}.sealed_freeze`;

export function cellOf({ cell }: Group): string {
  return `pg_replication_slots where slot_name = ${literal(cell)}`;
}

/** What the guard and the seal do besides in a group. A follower is sealed in time if its leader was. */
function inGroup(
  group: Group | undefined,
  leads: boolean,
): Record<"overdue" | "sealing" | "isLate" | "undoing", string> {
  const alone = { overdue: "", sealing: "", isLate: "moment >= deadline", undoing: "" };
  if (!group) return alone;
  const [cell, hasCell] = [literal(group.cell), `exists (select from ${cellOf(group)})`];
  if (leads)
    return {
      ...alone,
      sealing: `if not ${hasCell} then perform pg_create_physical_replication_slot(${cell}); end if;`,
      undoing: `perform pg_drop_replication_slot(${cell});`,
    };
  // The cell goes only after this database's own seal, so the deadline is read again.
  const overdue = `
    if deadline between 1 and moment then
      deadline := case when ${hasCell} then ${NEVER} else pg_sequence_last_value('${HOME}.deadline') end;
    end if;`;
  return { ...alone, overdue, isLate: `not ${hasCell}` };
}

/** All that rcdml keeps on the source, or what an earlier format lacks of it. It has no table: see `SourceNotes`. */
export async function createSourceSchema(source: Connection, notes: SourceNotes): Promise<void> {
  const leads = notes.group !== undefined && notes.group.leader === (await source.value("select current_database()"));
  const { overdue, sealing, isLate, undoing } = inGroup(notes.group, leads);
  await source.run(
    withoutDefaults(`
    create schema if not exists ${HOME};
    ${writeSourceNotes(notes)};
    -- Writes are refused until this time. A sequence, not a row: a REPEATABLE READ transaction would not see a row change.
    create sequence if not exists ${HOME}.deadline minvalue 0;
    -- The position of the last marker.
    create sequence if not exists ${HOME}.marker;
    create sequence if not exists ${HOME}.pause minvalue 0;
    -- The time of the seal, and the deadline of the freeze in which it came.
    create sequence if not exists ${HOME}.sealed;
    create sequence if not exists ${HOME}.sealed_freeze;

    create or replace function ${HOME}.guard() returns trigger language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
    declare
      -- The clock first, then the deadline; the seal goes the other way round. So they cannot both find themselves in time.
      moment int8 := ${NOW};
      deadline int8 := pg_sequence_last_value('${HOME}.deadline');
      mark regclass := to_regclass('${WRITE_MARK}' || tg_relid);
      callers text;
      code text := 'read_only_sql_transaction';
    begin
      -- Not nextval, which would change what lastval() tells the application.
      if mark is not null and pg_sequence_last_value(mark) is null then perform setval(mark, moment); end if;
      ${overdue}
      if moment < deadline then
        -- rcdml itself gets through, as the way back must. It takes the migrating role, which is current_user here, and that role's word.
        if current_setting('${PASS}', true) = 'on' and pg_has_role(session_user, current_user, 'member') then
          return null;
        end if;
        -- A function's WHEN OTHERS would hide the refusal from a SwitchingPool, and so drop a write that could have waited.
        get diagnostics callers = pg_context;
        if strpos(callers, chr(10)) > 0 and exists (
          select from pg_stat_activity where (datname, usename, application_name) = (current_database(), session_user, '${POOL_NAME}')
        ) then code := 'assert_failure'; end if;
        raise using errcode = code, message = format(
          case deadline when ${NEVER} then 'cannot write to %I.%I: this database has moved to another server'
                        else 'cannot write to %I.%I: this database is moving to another server, try again shortly' end,
          tg_table_schema, tg_table_name);
      end if;
      return null;
    end $$;

    create or replace function ${HOME}.seal(deadline int8) returns int8 language plpgsql as $$
    declare
      moment int8;
    begin
      perform pg_advisory_xact_lock(${LOCK.freeze});
      if ${SEALED_AT} is not null then return ${SEALED_AT}; end if;
      if (select last_value from ${HOME}.deadline) <> deadline then return null; end if;
      perform setval('${HOME}.deadline', ${NEVER});
      ${sealing}
      moment := ${NOW};
      if ${isLate} then
        ${undoing}
        perform setval('${HOME}.deadline', deadline);
        return null;
      end if;
      perform setval('${HOME}.sealed_freeze', deadline);
      return setval('${HOME}.sealed', moment);
    end $$;

    create or replace function ${HOME}.read_sequences(oids oid[]) returns table (value text, called boolean) language plpgsql as $$
    declare
      sequence regclass;
    begin
      foreach sequence in array oids loop
        value := pg_sequence_last_value(sequence);
        called := value is not null;
        if not called then execute format('select last_value, is_called from %s', sequence) into value, called; end if;
        return next;
      end loop;
    end $$;

    revoke all on function ${HOME}.guard, ${HOME}.seal, ${HOME}.read_sequences from public;
    -- Whoever could dump this database before must still be able to.
    grant usage on schema ${HOME} to public;
    grant select on ${SEQUENCES} to public`),
  );
}

export function hasCurrentSourceSchema(source: Connection): Promise<boolean> {
  return source.value<boolean>(`select to_regclass('${HOME}.sealed') is not null`);
}

/** The guards must be gone first. Nothing cascades, so nothing of the application's can go with it. */
export async function dropSourceSchema(source: Connection): Promise<void> {
  const marks = await source.values<string>(
    `select '${HOME}.' || relname from pg_class where relnamespace = to_regnamespace('${HOME}') and starts_with('${HOME}.' || relname, $1)`,
    [WRITE_MARK],
  );
  await source.run(`
    drop function ${HOME}.guard(), ${HOME}.seal(int8), ${HOME}.read_sequences(oid[]);
    drop function if exists ${RESERVATION};
    drop sequence if exists ${[SEQUENCES, ...marks].join(", ")};
    comment on schema ${HOME} is null;
    do $$ begin if to_regclass('${HOME}.migration') is null then drop schema ${HOME}; end if; end $$`);
}
