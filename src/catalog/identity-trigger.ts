import { Busy } from "../errors.js";
import type { Connection } from "../postgres/connect/connection.js";
import { PASS, SILENCING } from "../postgres/connect/settings.js";
import { hasCode, SQLSTATE } from "../postgres/connect/sqlstate.js";
import { LOCK } from "../postgres/locks/advisory.js";
import { QUEUE_LIMIT } from "../postgres/locks/locks.js";
import { withoutDefaults } from "../postgres/sql/default-privileges.js";
import { HOME } from "../postgres/sql/home.js";
import { literal } from "../postgres/sql/identifiers.js";
import { IDENTITY_NOTE, IDENTITY_NOTES } from "../state/source-notes.js";

/** SQL that is true for a table `c` whose updates and deletes fail while it is published. */
export const LACKS_IDENTITY = `
  c.relreplident <> 'f' and not exists (
    select from pg_index where indrelid = c.oid and indisvalid and indimmediate
      and case c.relreplident when 'd' then indisprimary when 'i' then indisreplident end)`;

/** The commands that can take a table's key or identity away, also by a cascade to one of its columns. */
const COMMANDS = [
  ...["TABLE", "TYPE"].map((kind) => `ALTER ${kind}`),
  ...["INDEX", "TYPE", "DOMAIN", "COLLATION", "FUNCTION", "EXTENSION", "SCHEMA", "OWNED"].map((kind) => `DROP ${kind}`),
];

/**
 * It runs inside the application's DDL, as the migrating role. So it touches only tables which that transaction has
 * locked for DDL already, and whatever goes wrong is undone and passed over: `mendKeys` is still there.
 */
function keeper(publication: string, settings: Record<string, string>): string {
  return `
    declare
      ours jsonb := ${literal(JSON.stringify(settings))};
      theirs jsonb;
      each_table record;
    begin
      -- Neither for rcdml's own sessions, nor for the statements below.
      if current_setting('${PASS}', true) = 'on' then return; end if;
      for each_table in
        select c.oid, relreplident, ${LACKS_IDENTITY} as lacks, note,
               obj_description(to_regtype(note), 'pg_type')::jsonb #>> '{original,kind}' as original,
               exists (select from pg_index where indrelid = c.oid and indisprimary and indisvalid and indimmediate) as has_key,
               exists (select from pg_attribute where attrelid = c.oid and attgenerated = 'v' and not attisdropped)
                 or exists (select from pg_publication_rel r join pg_publication p on p.oid = prpubid
                            where prrelid = c.oid and (pubupdate or pubdelete) and to_jsonb(r) ->> 'prattrs' is not null) as full_fails,
               -- Where we have set FULL already, only the statement's text shows that the application asks for it too.
               relreplident = 'f' and current_query() ~* 'replica\\s+identity\\s+full'
                 and c.oid in (select objid from pg_event_trigger_ddl_commands()) as claimed
        from pg_class c, concat('${HOME}.${IDENTITY_NOTE}', c.oid) note
        where c.oid = any (array(select relation from pg_locks where pid = pg_backend_pid() and granted
                                   and mode in ('AccessExclusiveLock', 'ShareUpdateExclusiveLock')))
          and exists (select from pg_publication_rel join pg_publication p on p.oid = prpubid
                      where prrelid = c.oid and pubname = ${literal(publication)})
      loop
        continue when not (
          each_table.lacks and not each_table.full_fails or each_table.claimed
          or each_table.original is not null and (each_table.relreplident <> 'f' or each_table.original = 'd' and each_table.has_key));
        if theirs is null then
          exit when not pg_try_advisory_xact_lock_shared(${LOCK.identities});
          theirs := (select jsonb_object_agg(name, current_setting(name, true)) from jsonb_object_keys(ours) name);
          perform set_config(key, value, true) from jsonb_each_text(ours);
        end if;
        execute format('drop domain if exists %s', each_table.note);
        if each_table.lacks and not each_table.full_fails or each_table.claimed then
          execute format('create domain %1$s as int; comment on domain %1$s is %2$L; alter table only %3$s replica identity full',
            each_table.note,
            json_build_object('oid', each_table.oid::int8, 'original', json_build_object('kind', each_table.relreplident, 'index', null),
                              'replacement', json_build_object('kind', 'f', 'index', null)),
            each_table.oid::regclass);
        elsif each_table.relreplident = 'f' then
          execute format('alter table only %s replica identity default', each_table.oid::regclass);
        end if;
      end loop;
      perform set_config(key, value, true) from jsonb_each_text(theirs);
    exception when others or assert_failure then
      return;
    end`;
}

/** Providers grant this in ways that no catalog shows. The right is checked before the function is looked for. */
export function mayCreateEventTrigger(connection: Connection): Promise<boolean> {
  return connection.value<boolean>(`
    do $$ begin
      create event trigger rcdml_probe on ddl_command_end execute function pg_catalog.rcdml_absent();
    exception when others then
      perform set_config('rcdml.refusal', sqlstate, true);
    end $$;
    select current_setting('rcdml.refusal') = '${SQLSTATE.undefinedFunction}'`);
}

/**
 * Where the role may: gives a published table a full identity in the very statement that takes its key away, and the
 * default one back in the statement that adds a primary key.
 */
export async function createIdentityTrigger(source: Connection, publication: string): Promise<void> {
  if (await source.value<boolean>(`select to_regproc('${HOME}.keep_identities') is not null`)) return;
  if (!(await mayCreateEventTrigger(source))) return;
  const silencing = await source.value<Record<string, string> | null>(
    "select json_object_agg(name, setting) from pg_settings where setting = $1::json ->> name",
    [SILENCING],
  );
  const settings = { ...silencing, [PASS]: "on", lock_timeout: QUEUE_LIMIT, client_min_messages: "error" };
  await source
    .run(
      withoutDefaults(`
        create function ${HOME}.keep_identities() returns event_trigger language plpgsql
          security definer set search_path = pg_catalog, pg_temp as ${literal(keeper(publication, settings))};
        revoke all on function ${HOME}.keep_identities from public;
        create event trigger ${HOME}_identities on ddl_command_end when tag in (${COMMANDS.map(literal).join(", ")})
          execute function ${HOME}.keep_identities();
        alter event trigger ${HOME}_identities enable always`),
    )
    .catch((error: unknown) => {
      if (!hasCode(error, SQLSTATE.insufficientPrivilege)) throw error;
    });
}

/** Then waits for the transactions in which it has changed an identity, since their notes cannot be read before they commit. */
export async function dropIdentityTrigger(source: Connection, patience: number): Promise<void> {
  await source.run(`drop event trigger if exists ${HOME}_identities`);
  await source
    .run(
      `set local lock_timeout = ${Math.max(1, Math.ceil(patience))}; select pg_advisory_xact_lock(${LOCK.identities})`,
    )
    .catch((error: unknown) => {
      if (!hasCode(error, SQLSTATE.lockNotAvailable)) throw error;
      throw new Busy(
        "busy",
        "Cannot give the tables their own replica identities back: a transaction that has dropped a key is still open.",
        "The slot is gone. Let that deploy finish, then run the same command again.",
      );
    });
}

/** Once the identities are back. Each note goes by itself, since there may be more of them than the server has locks. */
export async function dropIdentityNotes(source: Connection): Promise<void> {
  for (const note of await source.values<string>(`select oid::regtype::text from ${IDENTITY_NOTES}`))
    await source.run(`drop domain ${note}`);
  await source.run(`drop function if exists ${HOME}.keep_identities()`);
}
