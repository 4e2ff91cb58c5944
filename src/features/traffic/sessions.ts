import type { Using } from "../../migration/migration.js";
import { counted, listed } from "../../plan/quantities.js";
import type { Connection } from "../../postgres/connect/connection.js";
import { LOCK_SPACE } from "../../postgres/locks/advisory.js";
import { asEvent, type Finding, those, warning } from "../../report/finding.js";
import type { MigrationRecord } from "../../state/record.js";
import { joined, say, SOURCE, TARGET, type Text } from "../../words.js";

/**
 * The rest of a FROM clause for the sessions in this database that are not ours, and that read no slot. A plain role
 * sees each one's role and name, and of those that are not its own nothing more.
 */
export const OTHER_SESSIONS = `
  pg_stat_activity
  where datname = current_database() and usesysid is not null and coalesce(backend_type = 'client backend', true)
    and application_name not like 'rcdml %' and pid not in (select pid from pg_stat_replication)`;

/** SQL for whether we may end the sessions of this role. */
export function mayEnd(role: string): string {
  return `(
    select me.rolsuper or not them.rolsuper and (pg_has_role(them.oid, 'usage') or pg_has_role('pg_signal_backend', 'usage'))
    from pg_roles me, pg_roles them where me.rolname = current_user and them.oid = ${role})`;
}

export interface Clients {
  role: string;
  application: string;
  /** Null on a Unix socket, and where our role may not see it. */
  address: string | null;
  sessions: number;
}

/** A publication or a logical slot that is not ours. Whoever reads it gets nothing after the seal. */
export interface Consumer {
  kind: "publication" | "slot";
  name: string;
  /** Of a slot: who is reading it now. */
  reader: string | null;
}

export interface Company {
  clients: Clients[];
  consumers: Consumer[];
}

/** It leaves out what the migration hands over. */
export async function readCompany(database: Connection, ownName: string, record?: MigrationRecord): Promise<Company> {
  const handed = record?.selection.handovers?.all.map(({ slot }) => slot) ?? [];
  const [clients, consumers] = await Promise.all([
    database.rows<Clients>(`
      select usename as role, application_name as application, host(client_addr) as address, count(*) as sessions
      from ${OTHER_SESSIONS} group by 1, 2, 3 order by 4 desc, 1, 2, 3`),
    database.rows<Consumer>(
      `select 'publication' as kind, pubname as name, null as reader from pg_publication where pubname <> $1 and pubname !~ '^rcdml_' and cardinality($2::name[]) = 0
       union all
       select 'slot', slot_name, (select coalesce(nullif(application_name, ''), usename) from pg_stat_activity where pid = active_pid)
       from pg_replication_slots where database = current_database() and not temporary and slot_name <> $1 and slot_name !~ '^rcdml_' and slot_name <> all ($2)
       order by 1, 2`,
      [ownName, handed],
    ),
  ]);
  return { clients, consumers };
}

const SHOWN = 15;

/** Empty if there is nobody. `where` is as in "the source". */
export function describeCompany({ clients, consumers }: Company, where: Text): Text[] {
  const list = (heading: Text, lines: string[]): Text[] =>
    lines.length === 0
      ? []
      : [
          joined(
            [heading, ...lines.slice(0, SHOWN), ...(lines.length > SHOWN ? [`and ${lines.length - SHOWN} more`] : [])],
            "\n  ",
          ),
        ];
  return [
    ...list(
      say`Connected to ${where}:`,
      clients.map(
        ({ role, application, address, sessions }) =>
          `${role}${application && ` (${application})`}${address === null ? "" : ` from ${address}`}: ${counted(sessions, "session")}`,
      ),
    ),
    ...list(
      say`These on ${where} do not move, and get no changes once it is sealed:`,
      consumers.map(({ kind, name, reader }) => `${kind} ${name}${reader === null ? "" : `, read by ${reader}`}`),
    ),
  ];
}

interface StatefulSession extends Pick<Clients, "role" | "application"> {
  pid: number;
  locks: boolean;
  listens: boolean;
  /** Our role may not see its statements. */
  hidden: boolean;
}

/** PostgreSQL does not show who listens. But a listener mostly does nothing else, so its last statement tells. */
const SESSION_STATE = String.raw`
  select * from (
    select pid, usename as role, application_name as application,
           pid in (select pid from pg_locks where locktype = 'advisory' and granted and classid <> ${LOCK_SPACE}) as locks,
           query ~* '(^|;)(\s|--[^\n]*\n|/\*([^*]|\*+[^*/])*\*+/)*listen[\s"]' as listens,
           query = '<insufficient privilege>' as hidden
    from ${OTHER_SESSIONS}) sessions
  where locks or listens or hidden order by 2, 3, 1`;

/** What a session holds stays behind, and the seal does not end it. */
export async function findSessionState({ source, plan }: Using<"source" | "plan">): Promise<Finding[]> {
  const sessions = await source.rows<StatefulSession>(SESSION_STATE);
  const hidden = [...new Set(sessions.flatMap(({ hidden, role }) => (hidden ? role : [])))];
  const fix =
    plan.hooks["before-freeze"] === undefined
      ? "Stop them in hooks.before-freeze, and start them again in hooks.after-switch and hooks.after-lift."
      : "See that hooks.before-freeze stops them, and that hooks.after-switch and hooks.after-lift start them again.";
  const named = (state: "locks" | "listens", what: string, harm: Text): Finding | false => {
    const names = sessions
      .filter((session) => session[state])
      .map(({ pid, role, application }) => `${role} (${application && `${application}, `}pid ${pid})`);
    return (
      names.length > 0 &&
      warning("session-state", say`Sessions on the ${SOURCE} ${what}: ${listed(names, SHOWN)}. ${harm}`, fix)
    );
  };
  return those(
    named(
      "locks",
      "hold advisory locks",
      say`Those do not move, so another session can take the same lock on the ${TARGET}.`,
    ),
    named("listens", "LISTEN", say`They will hear no NOTIFY that is sent on the ${TARGET}.`),
    hidden.length > 0 &&
      plan.hooks["before-freeze"] === undefined &&
      warning(
        "session-state",
        say`rcdml cannot tell whether the sessions of ${listed(hidden)} on the ${SOURCE} LISTEN. One that does will hear no NOTIFY after the switch.`,
        "To have them named, grant pg_read_all_stats to the migrating role.",
      ),
  );
}

export async function surveySource(migration: Using<"source" | "record" | "plan" | "emit">): Promise<void> {
  const { source, record, emit } = migration;
  for (const message of describeCompany(await readCompany(source, record.name, record), say`the ${SOURCE}`))
    emit({ type: "note", code: "sessions", message });
  for (const finding of await findSessionState(migration)) emit(asEvent(finding));
}
