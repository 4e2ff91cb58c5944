import type { Connection } from "../postgres/connect/connection.js";
import { IS_USERS_EVENT_TRIGGER } from "../postgres/sql/identifiers.js";

export interface Dependent {
  catalog: number;
  oid: number;
  description: string;
  /** The table that it is, or is part of. */
  tableOid: number | null;
  /** It is a view, a function or the like, and no part of a table. */
  standalone: boolean;
}

/** Everything that could not exist without the given tables, themselves included. */
export async function readDependents(source: Connection, tableOids: number[]): Promise<Dependent[]> {
  if (tableOids.length === 0) return [];
  return source.rows<Dependent>(
    `with recursive dependent (catalog, oid) as (
       select 'pg_class'::regclass::oid, unnest($1::oid[])
       union
       select next.* from dependent, lateral (
         select classid, objid from pg_depend where refclassid = catalog and refobjid = dependent.oid
         union all
         -- A view falls with its rule, and a foreign key with its part for one partition.
         select refclassid, refobjid from pg_depend
         where classid = catalog and objid = dependent.oid and deptype = 'i'
           and classid in ('pg_rewrite'::regclass, 'pg_constraint'::regclass)
       ) next
     )
     select catalog, oid, pg_describe_object(catalog, oid, 0) as description,
            case catalog::regclass::text
              when 'pg_class' then oid
              when 'pg_constraint' then (select conrelid from pg_constraint c where c.oid = dependent.oid)
              when 'pg_attrdef' then (select adrelid from pg_attrdef d where d.oid = dependent.oid)
              when 'pg_policy' then (select polrelid from pg_policy p where p.oid = dependent.oid)
              when 'pg_rewrite' then (select ev_class from pg_rewrite r where r.oid = dependent.oid)
              when 'pg_trigger' then (select tgrelid from pg_trigger t where t.oid = dependent.oid and not tgisinternal)
            end as "tableOid",
            catalog = 'pg_proc'::regclass
              or exists (select from pg_class c where catalog = c.tableoid and c.oid = dependent.oid and relkind in ('v', 'm')) as standalone
     from dependent`,
    [tableOids],
  );
}

/** What holds for a whole database, and so would hold for the target's other tenants too. */
export function readDatabaseWide(source: Connection): Promise<Dependent[]> {
  return source.rows<Dependent>(`
    select tableoid as catalog, oid, pg_describe_object(tableoid, oid, 0) as description, null as "tableOid", false as standalone
    from (select tableoid, oid from pg_event_trigger e where ${IS_USERS_EVENT_TRIGGER}
          union all select tableoid, oid from pg_default_acl where defaclnamespace = 0) wide (tableoid, oid)`);
}

/** The event triggers and their functions that an administrator or a provider has made, and that our role could not make. */
export function readOthersEventTriggers(source: Connection): Promise<Dependent[]> {
  return source.rows<Dependent>(`
    select catalog, oid, pg_describe_object(catalog, oid, 0) as description, null as "tableOid", true as standalone
    from (select tableoid, oid, evtowner from pg_event_trigger
          union all select tableoid, oid, proowner from pg_proc where prorettype = 'event_trigger'::regtype) made (catalog, oid, owner)
    where not pg_has_role(owner, 'usage')`);
}
