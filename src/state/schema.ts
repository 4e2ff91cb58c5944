import { refusal } from "../errors.js";
import type { ServerName } from "../postgres/connect/sqlstate.js";
import { HOME, STAGING } from "../postgres/sql/home.js";
import { nameOf, say } from "../words.js";
import { OPEN_TO_ONLOOKERS } from "./onlookers.js";

/** The version of what is stored, on both servers. */
export const FORMAT = 3;

export function requireKnownFormat(format: number, side: ServerName): void {
  if (format <= FORMAT) return;
  throw refusal(
    "version",
    say`The state on the ${nameOf(side)} has format ${format}, from a newer rcdml; this one reads up to format ${FORMAT}.`,
    `Upgrade rcdml, then run the same command again.`,
  );
}

/** What format 2 has, and format 1 lacks. */
export const FORMAT_2 = `
  alter table ${HOME}.migration
    -- The source's server as it was last seen: when it started, and its timeline.
    add source_life jsonb,
    -- The target's definitions, as the copy left them.
    add baseline jsonb,
    -- The names of the source's schemas and enum labels, by their ids; and how many schema changes have been followed.
    add landmarks jsonb,
    add revisions int not null default 0,
    -- Whether the next verify may go on from the last; and the tables whose ranges are an unfinished repair's.
    add comparison text,
    add repairing oid[] not null default '{}',
    -- When verify last passed; and the position that a merge could not reach, because the target's rows were wrong.
    add verified_at int8,
    add failed_lsn pg_lsn;
  -- When the round's snapshot must go; and the standby that it is on, by when that was started.
  alter table ${HOME}.controls add expires timestamptz, add standby text;
  -- Its rows cannot take changes. Until they are repaired, a merge only notes the keys of those among the suspects.
  alter table ${HOME}.tables add adrift boolean not null default false;
  create table ${HOME}.suspects (
    table_oid oid not null,
    -- Its columns' texts; or with no key, the hash of the row.
    key text[] not null,
    -- The source has no such row, so the texts are the target's.
    gone boolean not null default false,
    -- How many more such rows the target has. Null for a key that has only changed.
    surplus int8
  );
  alter table ${HOME}.suspects replica identity full;
  create index on ${HOME}.suspects (table_oid);
  -- The parts in which tables are compared, and what was found of each at a position.
  create table ${HOME}.ranges (
    id int8 primary key generated always as identity,
    table_oid oid not null,
    basis text not null,
    span jsonb not null,
    verdict text,
    rows int8,
    position pg_lsn,
    judged_at timestamptz
  );
  create index on ${HOME}.ranges (table_oid);
  -- The columns that staged changes were logged with, as JSON in UTF-8.
  create table ${STAGING}.shapes (shape int4 primary key, description bytea not null);
  -- Those that were copied.
  create table ${HOME}.large_objects (oid oid primary key);
  -- Tells the application's SwitchingPool whether reads may try this database.
  create view ${HOME}.in_sync as
    select merged_at from ${HOME}.migration where phase = 'bulk-copy' and not exists (select from ${HOME}.tables where adrift);
  grant select on ${HOME}.in_sync to public;
  grant usage on schema ${HOME}, ${STAGING} to public`;

/** SQL: the target's guard is open for good, or for a seal that is about to come. Otherwise it is NULL. */
export const TARGET_STANDING = `(select case when phase = 'go-live' then 'live' when downtime ? 'carried' then 'sealing' end from ${HOME}.migration)`;

/** What format 3 has, and format 2 lacks. */
export const FORMAT_3 = `
  -- Where the operator defines the target: the source's definitions as they were last seen, and those that the target lacks.
  alter table ${HOME}.migration add watch jsonb;
  -- By the oid of each table that is filled: what shows that DDL has changed its rows.
  alter table ${HOME}.migration add stamps jsonb;
  -- What has stopped a tenant's last pass.
  alter table ${HOME}.migration add obstacle text;
  -- Checksums of the extensions' rows, as they were last brought over.
  alter table ${HOME}.migration add extension_rows jsonb;
  -- What lanes have merged ahead of the position.
  create table ${STAGING}.pieces (relation oid not null, lsn pg_lsn not null, count int8 not null, keys bytea not null);
  alter table ${STAGING}.pieces replica identity full;
  create or replace view ${HOME}.in_sync as
    select merged_at from ${HOME}.migration
    where phase = 'bulk-copy' and not exists (select from ${HOME}.tables where adrift)
      and not exists (select from ${STAGING}.pieces where (lsn, count) > (merged_lsn, 0));
  -- Set once the target has been written while its guard was open for a seal.
  create sequence ${HOME}.written;
  grant select on ${HOME}.written to public;
  -- It opens before the seal: a SwitchingPool or the watchdog may send the application here although rcdml is dead.
  create function ${HOME}.target_guard() returns trigger language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
  begin
    case ${TARGET_STANDING}
      when 'live' then null;
      when 'sealing' then perform setval('${HOME}.written', 1);
      else raise read_only_sql_transaction using
        message = format('cannot write to %I.%I: rcdml is moving a database here, and this copy must stay equal to its source until Go Live',
                         tg_table_schema, tg_table_name),
        hint = 'To try writes on a copy of their own, run: rcdml rehearse --keep';
    end case;
    return null;
  end $$;
  revoke all on function ${HOME}.target_guard from public;
  -- Who has begun what.
  create table ${HOME}.journal (
    what text not null,
    "user" text not null,
    host text not null,
    role name not null default session_user,
    at timestamptz not null default clock_timestamp()
  );
  ${OPEN_TO_ONLOOKERS}`;

/** For a rollback it is made on the source, whose schema `rcdml` then holds both halves. */
export const CREATE_STATE = `
  create schema if not exists ${HOME};
  create schema ${STAGING};

  create table ${HOME}.migration (
    format int not null,
    id uuid primary key,
    name text not null,
    source_identity text not null,
    source_address text not null,
    selection jsonb not null,
    rehearsal boolean not null,
    -- This is the rollback's state; and where PgBouncer pointed before Go Live.
    back boolean not null,
    route jsonb,
    -- Some of a rollback may exist.
    way_back boolean not null default false,
    phase text not null default 'none',
    reloading boolean not null default false,
    reloads int not null default 0,
    -- The source's definitions as they were copied; a token that stays the same until its catalog is written to;
    -- and the position of the snapshot that they are from.
    objects jsonb,
    catalog_token text,
    schema_lsn pg_lsn not null default '0/0',
    merged_lsn pg_lsn not null default '0/0',
    -- When that position was taken, on the source's clock.
    merged_at timestamptz,
    -- The schema_lsn of the copy that the last verify found equal.
    verified_lsn pg_lsn,
    downtime jsonb,
    lapsed boolean not null default false,
    live_xid text,
    switched boolean not null default false,
    pause_ms int8,
    phase_ms jsonb not null default '{}'
  );

  create table ${HOME}.tables (
    oid oid primary key,
    name text not null,
    definition jsonb not null,
    -- The snapshot that the table's rows are from: its log position, its name, and the table's file in it.
    position pg_lsn,
    snapshot text,
    file oid,
    -- It got a new file, and only a checksum can tell whether its values changed too.
    doubted boolean not null default false,
    bulk int8 not null default 0,
    staged int8 not null default 0,
    overlap int8 not null default 0,
    rows int8 not null generated always as (bulk + staged - overlap) stored
  );

  create table ${HOME}.tasks (
    id int8 primary key generated always as identity,
    stage int2 not null,
    step int not null,
    -- A source table's oid, or an output's id. The oids of users' tables start at 16384.
    table_oid oid,
    label text not null,
    weight int8 not null,
    work jsonb not null,
    done boolean not null default false,
    rows int8,
    milliseconds float4
  );
  create index on ${HOME}.tasks (stage, weight desc, id) where not done;
  create index on ${HOME}.tasks (table_oid, stage, step);

  create table ${HOME}.readings (
    id int primary key generated always as identity,
    -- The backend that holds the target's snapshot for this verify.
    owner int not null,
    reading jsonb not null,
    bytes float8 not null,
    result jsonb
  );

  create table ${HOME}.files (table_oid oid not null, file jsonb primary key);

  create table ${HOME}.outputs (
    id int primary key check (id between 1 and 16383),
    definition jsonb not null,
    access jsonb not null,
    built boolean not null default false,
    duplicates int8 not null default 0,
    -- Only for the check that ends its building.
    winners int8 not null default 0
  );
  create table ${HOME}.rules (
    output int not null,
    place int not null,
    rows_in int8 not null default 0,
    produced int8 not null default 0,
    primary key (output, place)
  );

  -- What the operator has told the copy's workers. With no jobs, the plan's number holds.
  create table ${HOME}.controls (
    single boolean primary key default true,
    paused boolean not null default false,
    jobs int,
    -- Tasks can be claimed only while this is set. It is new whenever what they mean may have changed.
    round uuid,
    throttle jsonb not null default '{}'
  );
  insert into ${HOME}.controls default values;

  create function ${HOME}.require_fit(value text, fits boolean, place text) returns text language plpgsql as $$
  begin
    if not fits then
      raise data_exception using message = format('the value %L does not fit %s unchanged', left(value, 100), place);
    end if;
    return value;
  end $$;

  create table ${STAGING}.position (
    single boolean primary key default true,
    lsn pg_lsn not null,
    seq int8 not null
  );
  insert into ${STAGING}.position (lsn, seq) values ('0/0', 0);

  create table ${STAGING}.changes (
    relation oid not null,
    shape int4 not null,
    lsn pg_lsn not null,
    seq int8 not null,
    op "char" not null,
    old text[],
    new text[],
    unchanged int2[]
  ) with (toast_tuple_target = 8160);
  -- Compressing a row that is about to be merged and removed would be wasted work.
  alter table ${STAGING}.changes alter old set storage external, alter new set storage external;
  -- In case the target publishes all its tables: rows of a published table with no identity cannot be deleted.
  alter table ${STAGING}.changes replica identity full;
  create index on ${STAGING}.changes (relation, seq);
  -- With an extract: the changes that have been merged, for a reload to apply again.
  create table ${STAGING}.kept (like ${STAGING}.changes);

  ${FORMAT_2};
  ${FORMAT_3}`;

export const DROP_STATE = `
  drop view if exists ${HOME}.in_sync;
  drop schema ${STAGING} cascade;
  drop table if exists ${HOME}.migration, ${HOME}.tables, ${HOME}.tasks, ${HOME}.readings, ${HOME}.files, ${HOME}.outputs, ${HOME}.rules,
    ${HOME}.controls, ${HOME}.journal, ${HOME}.found, ${HOME}.large_objects, ${HOME}.suspects, ${HOME}.ranges;
  drop sequence if exists ${HOME}.written;
  drop function if exists ${HOME}.require_fit, ${HOME}.target_guard;
  do $$ begin if to_regclass('${HOME}.deadline') is null then drop schema ${HOME}; end if; end $$`;
