import type { Migration } from "../../migration/migration.js";
import { counted } from "../../plan/quantities.js";
import type { Connection } from "../../postgres/connect/connection.js";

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

export async function readCompany(database: Connection, ownName: string): Promise<Company> {
  const [clients, consumers] = await Promise.all([
    database.rows<Clients>(`
      select usename as role, application_name as application, host(client_addr) as address, count(*) as sessions
      from ${OTHER_SESSIONS} group by 1, 2, 3 order by 4 desc, 1, 2, 3`),
    database.rows<Consumer>(
      `select 'publication' as kind, pubname as name, null as reader from pg_publication where pubname <> $1
       union all
       select 'slot', slot_name, (select coalesce(nullif(application_name, ''), usename) from pg_stat_activity where pid = active_pid)
       from pg_replication_slots where database = current_database() and not temporary and slot_name <> $1
       order by 1, 2`,
      [ownName],
    ),
  ]);
  return { clients, consumers };
}

const SHOWN = 15;

/** Empty if there is nobody. `where` is as in "the source". */
export function describeCompany({ clients, consumers }: Company, where: string): string[] {
  const list = (heading: string, lines: string[]): string[] =>
    lines.length === 0
      ? []
      : [
          [
            heading,
            ...lines.slice(0, SHOWN),
            ...(lines.length > SHOWN ? [`and ${lines.length - SHOWN} more`] : []),
          ].join("\n  "),
        ];
  return [
    ...list(
      `Connected to ${where}:`,
      clients.map(
        ({ role, application, address, sessions }) =>
          `${role}${application && ` (${application})`}${address === null ? "" : ` from ${address}`}: ${counted(sessions, "session")}`,
      ),
    ),
    ...list(
      `These on ${where} do not move, and get no changes once it is sealed:`,
      consumers.map(({ kind, name, reader }) => `${kind} ${name}${reader === null ? "" : `, read by ${reader}`}`),
    ),
  ];
}

export async function surveySource({ source, record, emit }: Migration): Promise<void> {
  for (const message of describeCompany(await readCompany(source, record.name), "the source"))
    emit({ type: "note", message });
}
