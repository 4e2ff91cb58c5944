import { groupedBy } from "../catalog/objects.js";
import type { SourceTables } from "../catalog/source.js";
import { granteeOf, ownerOf } from "../copy/definitions/ownership.js";
import type { Connection } from "../postgres/connect/connection.js";
import type { Sides } from "../postgres/connect/workers.js";
import { IS_USERS_EVENT_TRIGGER, isUserSchema } from "../postgres/sql/identifiers.js";
import { blocker, type Finding } from "../report/finding.js";
import type { Selection } from "../state/record.js";
import { oidsOf } from "../state/tables.js";
import { PROVIDED_ROLE } from "./providers.js";
import type { ServerFacts } from "./source-server.js";

export interface UsedRole {
  /** On the target. */
  name: string;
  owns: boolean;
}

/** The roles that own what moves, or are granted it. Without a clone, only those of large objects matter. */
export async function readUsedRoles(
  source: Connection,
  { dependents }: Pick<SourceTables, "dependents">,
  selection: Selection,
): Promise<UsedRole[]> {
  const uses = await source.rows<UsedRole>(
    `select distinct rolname as name, kind = 'o' as owns
     from (
       select refobjid, deptype, classid, objid from pg_shdepend
       where dbid = (select oid from pg_database where datname = current_database()) and refclassid = 'pg_authid'::regclass
         and classid not in ('pg_publication'::regclass, 'pg_subscription'::regclass, 'pg_extension'::regclass)
       -- What the first superuser owns is not listed there.
       union all select relowner, 'o', tableoid, oid from pg_class where relkind in ('r', 'p', 'v', 'm', 'S') and oid >= 16384 and relowner = 10
       union all select lomowner, 'o', 'pg_largeobject'::regclass, oid from pg_largeobject_metadata where lomowner = 10
     ) use (role, kind, catalog, oid)
     join pg_roles r on r.oid = role
     left join pg_default_acl d on (d.tableoid, d.oid) = (catalog, use.oid),
     lateral (
       select case catalog when 'pg_largeobject'::regclass then null
                           when 'pg_namespace'::regclass then (select nspname::text from pg_namespace where oid = use.oid)
                           when d.tableoid then (select nspname::text from pg_namespace where oid = defaclnamespace)
                           when 'pg_policy'::regclass then (select nspname::text from pg_policy p join pg_class c on c.oid = polrelid
                                                            join pg_namespace n on n.oid = relnamespace where p.oid = use.oid)
                           else (parse_ident((pg_identify_object(catalog, use.oid, 0)).schema))[1] end
     ) place (schema)
     where ($1 or catalog = 'pg_largeobject'::regclass) and ($4 or kind <> 'a')
       and (catalog, use.oid) not in (select * from unnest($2::oid[], $3::oid[]))
       and (schema is null or ${isUserSchema("schema")})
       and not exists (select from pg_depend where classid = catalog and objid = use.oid and deptype = 'e')
       and not exists (select from pg_event_trigger e where (e.tableoid, e.oid) = (catalog, use.oid) and not (${IS_USERS_EVENT_TRIGGER}))
       and not (catalog = 'pg_namespace'::regclass and use.oid = 2200 and kind = 'o')
       -- A default privilege that cannot be set is only a warning.
       and (d.oid is null or kind = 'a' and pg_has_role(defaclrole, 'usage'))`,
    [
      selection.schema === "clone",
      dependents.map(({ catalog }) => catalog),
      oidsOf(dependents),
      selection.grants !== "drop",
    ],
  );
  const mapped = uses.map(({ name, owns }) => ({ owns, name: (owns ? ownerOf : granteeOf)(name, selection) }));
  return [...groupedBy(mapped, ({ name }) => name)].map(([name, same]) => ({
    name,
    owns: same.some(({ owns }) => owns),
  }));
}

/** Roles belong to the server, so the move does not bring them. */
export async function checkRoles(
  { source, target }: Sides,
  catalog: SourceTables,
  facts: ServerFacts,
  selection: Selection,
): Promise<Finding[]> {
  const lacking = await target.rows<{ name: string; plain: string; missing: boolean }>(
    `select quote_ident(name) as name, name as plain, r.oid is null as missing
     from json_to_recordset($1) as used (name text, owns boolean) left join pg_roles r on rolname = name
     where r.oid is null or (owns and not pg_has_role(r.oid, 'usage')) order by 1`,
    [JSON.stringify(await readUsedRoles(source, catalog, selection))],
  );
  return lacking.map(({ name, plain, missing }) =>
    missing
      ? blocker(
          "role",
          `The target has no role ${name}, which owns something or is granted something.`,
          plain.startsWith("pg_")
            ? "Only PostgreSQL makes such a role. Name another under owners in the plan."
            : PROVIDED_ROLE.test(plain)
              ? `It is a provider's own, so name another under owners in the plan. Or, on the target: create role ${name};`
              : `Run rcdml prepare, or name another under owners in the plan. By hand, on the target: create role ${name};`,
        )
      : blocker(
          "privilege",
          `${facts.role} may not give objects to ${name} on the target.`,
          `Name another under owners in the plan. Or, on the target: grant ${name} to ${facts.role};`,
        ),
  );
}
