import type { Connection } from "../postgres/connect/connection.js";
import { PASS } from "../postgres/connect/settings.js";
import { LOCK } from "../postgres/locks/advisory.js";
import { withoutDefaults } from "../postgres/sql/default-privileges.js";
import { type SourceNotes, writeSourceNotes } from "../state/source-notes.js";
import { POOL_NAME } from "./moved-notices.js";

/** The source's clock, in milliseconds since 1970. */
export const NOW = "floor(extract(epoch from clock_timestamp()) * 1000)::int8";
/** The deadline of a sealed source. */
export const NEVER = Number.MAX_SAFE_INTEGER;
/** Format 1 kept it in a comment, but DDL inside the freeze sets off the application's event triggers. */
export const SEALED_AT =
  "coalesce(pg_sequence_last_value(to_regclass('rcdml.sealed')), obj_description('rcdml.deadline'::regclass, 'pg_class')::int8)";

/** With a table's oid, the name of a sequence. If that exists and is unset, the guard notes in it the time of the table's next write. */
export const WRITE_MARK = "rcdml.writes_";

/** The function that `reserve` makes. */
export const RESERVATION = "rcdml.reservation()";

const SEQUENCES = "rcdml.deadline, rcdml.marker, rcdml.pause, rcdml.sealed, rcdml.sealed_freeze";

/** All that rcdml keeps on the source, or what an earlier format lacks of it. It has no table: see `SourceNotes`. */
export async function createSourceSchema(source: Connection, notes: SourceNotes): Promise<void> {
  await source.run(
    withoutDefaults(`
    create schema if not exists rcdml;
    ${writeSourceNotes(notes)};
    -- Writes are refused until this time. A sequence, not a row: a REPEATABLE READ transaction would not see a row change.
    create sequence if not exists rcdml.deadline minvalue 0;
    -- The position of the last marker.
    create sequence if not exists rcdml.marker;
    create sequence if not exists rcdml.pause minvalue 0;
    -- The time of the seal, and the deadline of the freeze in which it came.
    create sequence if not exists rcdml.sealed;
    create sequence if not exists rcdml.sealed_freeze;

    create or replace function rcdml.guard() returns trigger language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
    declare
      -- The clock first, then the deadline; the seal goes the other way round. So they cannot both find themselves in time.
      moment int8 := ${NOW};
      deadline int8 := pg_sequence_last_value('rcdml.deadline');
      mark regclass := to_regclass('${WRITE_MARK}' || tg_relid);
      callers text;
      code text := 'read_only_sql_transaction';
    begin
      -- Not nextval, which would change what lastval() tells the application.
      if mark is not null and pg_sequence_last_value(mark) is null then perform setval(mark, moment); end if;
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

    create or replace function rcdml.seal(deadline int8) returns int8 language plpgsql as $$
    declare
      moment int8;
    begin
      perform pg_advisory_xact_lock(${LOCK.freeze});
      if ${SEALED_AT} is not null then return ${SEALED_AT}; end if;
      if (select last_value from rcdml.deadline) <> deadline then return null; end if;
      perform setval('rcdml.deadline', ${NEVER});
      moment := ${NOW};
      if moment >= deadline then
        perform setval('rcdml.deadline', deadline);
        return null;
      end if;
      perform setval('rcdml.sealed_freeze', deadline);
      return setval('rcdml.sealed', moment);
    end $$;

    create or replace function rcdml.read_sequences(oids oid[]) returns table (value text, called boolean) language plpgsql as $$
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

    revoke all on function rcdml.guard, rcdml.seal, rcdml.read_sequences from public;
    -- Whoever could dump this database before must still be able to.
    grant usage on schema rcdml to public;
    grant select on ${SEQUENCES} to public`),
  );
}

export function hasCurrentSourceSchema(source: Connection): Promise<boolean> {
  return source.value<boolean>("select to_regclass('rcdml.sealed') is not null");
}

/** The guards must be gone first. Nothing cascades, so nothing of the application's can go with it. */
export async function dropSourceSchema(source: Connection): Promise<void> {
  const marks = await source.values<string>(
    "select 'rcdml.' || relname from pg_class where relnamespace = to_regnamespace('rcdml') and starts_with('rcdml.' || relname, $1)",
    [WRITE_MARK],
  );
  await source.run(`
    drop function rcdml.guard(), rcdml.seal(int8), rcdml.read_sequences(oid[]);
    drop function if exists ${RESERVATION};
    drop sequence if exists ${[SEQUENCES, ...marks].join(", ")};
    comment on schema rcdml is null;
    do $$ begin if to_regclass('rcdml.migration') is null then drop schema rcdml; end if; end $$`);
}
