import type { Connection } from "../postgres/connect/connection.js";
import { ANY_HOME, atHome, HOME, STAGING } from "../postgres/sql/home.js";
import { parseNotes, type SourceNotes } from "./source-notes.js";

/** A home that is taken. Any role can read this much. */
export interface Resident {
  home: number;
  /** The database is, or was, what that migration or its rollback leaves. */
  notes: SourceNotes | undefined;
  /** It is what the migration or the rollback fills. Format 1 did not show its id. */
  hasState: boolean;
  stateId: string | null;
}

export interface Tenancy {
  name: string;
  back: boolean;
  sourceIdentity: string;
  /** It has not planned its copy, so nothing here shows which tables it will want. */
  isUndecided: boolean;
  tenant: SourceNotes["tenant"] | null;
}

export async function readResidents(database: Connection): Promise<Resident[]> {
  const found = await database.rows<Omit<Resident, "notes"> & { comment: string | null }>(`
    select coalesce(number[1], '0')::int as home, obj_description(to_regnamespace(schema), 'pg_namespace') as comment,
           exists (select from pg_class where (relname, relnamespace) = ('migration', to_regnamespace(schema))) as "hasState",
           obj_description(to_regnamespace(schema || '_staging'), 'pg_namespace') as "stateId"
    from (select distinct substring(nspname from '^(${ANY_HOME})(?:_staging)?$') from pg_namespace) homes (schema),
         regexp_match(schema, '^${ANY_HOME}$') number
    where schema is not null order by 1`);
  return found.map(({ comment, ...resident }) => ({ ...resident, notes: parseNotes(comment) }));
}

/** What a resident's state says of itself, if this role may read that. */
export async function readTenancy(database: Connection, { home, hasState }: Resident): Promise<Tenancy | undefined> {
  const names = [`${HOME}.migration`, `${STAGING}.seen_migration`].map((name) => atHome(name, home));
  const [table] = await database.values<string>(
    `select oid::regclass::text from pg_class
     where relnamespace::regnamespace || '.' || relname = any ($1) and relname ~ 'migration$'
       and has_schema_privilege(relnamespace, 'usage') and has_table_privilege(oid, 'select')`,
    [hasState ? names : []],
  );
  if (table === undefined) return undefined;
  const [tenancy] = await database.rows<Tenancy>(`
    select name, back, source_identity as "sourceIdentity", selection -> 'tenant' as tenant,
           not selection ? 'tenant' and not exists (select from ${atHome(HOME, home)}.tables) as "isUndecided"
    from ${table}`);
  return tenancy;
}
