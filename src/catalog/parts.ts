import type { Owners } from "../plan/plan.js";
import type { Connection } from "../postgres/connect/connection.js";
import { belongsToExtension, isUserSchema, OUR_TRIGGERS } from "../postgres/sql/identifiers.js";
import { type CatalogDefinition, checksum, groupedBy } from "./objects.js";

/** A part of a table, a function, a grant, or any other object as a whole, in terms that need no `pg_dump`. */
export interface Part {
  /** Such as `the index by_day of public.visit`. */
  name: string;
  kind: string;
  /** The label of its table. */
  table: string | null;
  /** Its catalog's id and its own. */
  address: string | null;
  /** The same on two servers if it is the same, as far as they print it alike. */
  sum: string;
  /** Null if we do not know how to make it. */
  create: string | null;
  drop: string | null;
  /** For what is costly to make: its quoted name, a checksum of all but that, and the start of a statement that renames it. */
  naming: { name: string; rest: string; rename: string } | null;
  /** `immutable` ones may be behind an index. */
  routine: { signature: string; owner: string; immutable: boolean } | null;
}

const RELATIONS = `
  select c.tableoid, c.*, format('%I.%I', nspname, relname) as label from pg_class c join pg_namespace n on n.oid = relnamespace
  where ${isUserSchema("nspname")} and not ${belongsToExtension("c.oid")}
    and case when relkind in ('r', 'p') then replace(format('%I.%I', nspname, relname), '"', '') = any ($1) else relkind in ('v', 'm', 'S', 'f') end`;

const ROUTINES = `
  select p.tableoid, p.*, p.oid::regprocedure::text as signature from pg_proc p join pg_namespace n on n.oid = pronamespace
  where p.oid >= 16384 and ${isUserSchema("nspname")} and not ${belongsToExtension("p.oid", "pg_proc")}`;

/** SQL for the role that gets, on the target, what this one has. */
function mapped(role: string): string {
  return `case ${role} when 0 then 'public' else quote_ident(coalesce($2::jsonb ->> pg_get_userbyid(${role}), pg_get_userbyid(${role}))) end`;
}

const OF_TABLES = `
  select format('the %s of %s', concat_ws(' ', kind, part.name), label) as name, kind, label as table, address,
         md5(coalesce(text, "create")) as sum, "create", "drop",
         case when kind ~ 'index|constraint' then json_build_object(
           'name', quote_ident(part.name), 'rest', md5(replace("create", quote_ident(part.name) || ' ', '')),
           'rename', case kind when 'constraint' then format('%s rename constraint %I to ', "alter", part.name)
                               else format('alter index %s.%I rename to ', relnamespace::regnamespace, part.name) end) end as naming,
         null::json as routine
  from relations t, concat('alter table ', label) "alter", lateral (
    select 'columns', null::text, null, concat(t.relkind, string_agg(format(' %I %s', attname, format_type(atttypid, atttypmod)), '' order by attname)), null, null
    from pg_attribute where attrelid = t.oid and attnum > 0 and not attisdropped
    union all
    select 'parent', inhparent::regclass::text, null, null,
           coalesce(format('alter table %s attach partition %s ', inhparent::regclass, label) || pg_get_expr(relpartbound, t.oid),
                    format('%s inherit %s', "alter", inhparent::regclass)),
           case when relispartition then format('alter table %s detach partition %s', inhparent::regclass, label)
                else format('%s no inherit %s', "alter", inhparent::regclass) end
    from pg_inherits where inhrelid = t.oid and inhparent in (select oid from relations)
    union all
    select case when indisunique then 'unique index' else 'index' end, i.relname, i.tableoid || '/' || i.oid, null,
           replace(pg_get_indexdef(i.oid), ' ON ONLY ' || label, ' ON ' || label), 'drop index ' || i.oid::regclass
    from pg_index join pg_class i on i.oid = indexrelid
    where indrelid = t.oid and indisvalid and not i.relispartition
      and not exists (select from pg_constraint where (conrelid, conindid) = (t.oid, i.oid) and contype <> 'f')
    union all
    select 'constraint', conname, tableoid || '/' || oid, null,
           format('%s add constraint %I ', "alter", conname) || pg_get_constraintdef(oid) || coalesce((
             select format('; alter index %s set (%s)', i.oid::regclass, array_to_string(i.reloptions, ', '))
             from pg_class i where i.oid = conindid and contype in ('p', 'u') and i.relkind = 'i' and i.reloptions is not null), ''),
           format('%s drop constraint %I', "alter", conname)
    from pg_constraint where conrelid = t.oid and contype not in ('n', 't') and conparentid = 0 and coninhcount = 0
    union all
    select 'trigger', tgname, tableoid || '/' || oid, null, pg_get_triggerdef(oid) || coalesce('; ' || "alter" || state || ' trigger ' || quote_ident(tgname), ''),
           format('drop trigger %I on %s', tgname, label)
    from pg_trigger, lateral (select case tgenabled when 'D' then ' disable' when 'A' then ' enable always' when 'R' then ' enable replica' end) firing (state)
    where tgrelid = t.oid and not tgisinternal and tgparentid = 0 and tgname !~ '^${OUR_TRIGGERS}$'
    union all
    select 'rule', rulename, tableoid || '/' || oid, ev_enabled::text || pg_get_ruledef(oid), case ev_enabled when 'O' then rtrim(pg_get_ruledef(oid), ';') end,
           format('drop rule %I on %s', rulename, label)
    from pg_rewrite where ev_class = t.oid and ev_type <> '1'
    union all
    select 'policy', polname, tableoid || '/' || oid, null,
           concat(format('create policy %I on %s as %s for %s to ', polname, label, case when polpermissive then 'permissive' else 'restrictive' end,
                         case polcmd when 'r' then 'select' when 'a' then 'insert' when 'w' then 'update' when 'd' then 'delete' else 'all' end),
                  (select string_agg(who, ', ' order by who collate "C") from unnest(polroles) role, concat(${mapped("role")}) who),
                  ' using (' || pg_get_expr(polqual, t.oid) || ')', ' with check (' || pg_get_expr(polwithcheck, t.oid) || ')'),
           format('drop policy %I on %s', polname, label)
    from pg_policy where polrelid = t.oid
    union all
    select 'statistics', stxname, tableoid || '/' || oid, null, pg_get_statisticsobjdef(oid), format('drop statistics %s.%I', stxnamespace::regnamespace, stxname)
    from pg_statistic_ext where stxrelid = t.oid
    union all
    select 'default of', attname, d.tableoid || '/' || d.oid, null, format('alter table only %s alter %I set default ', label, attname) || pg_get_expr(adbin, t.oid),
           format('alter table only %s alter %I drop default', label, attname)
    from pg_attrdef d join pg_attribute on (attrelid, attnum) = (adrelid, adnum) where adrelid = t.oid and attgenerated = ''
    union all
    select 'NOT NULL of', attname, null, null, format('%s alter %I set not null', "alter", attname), format('%s alter %I drop not null', "alter", attname)
    from pg_attribute where attrelid = t.oid and attnum > 0 and attnotnull and not attisdropped
    union all
    select 'identity of', attname, null, attidentity::text, null, null from pg_attribute where attrelid = t.oid and attidentity <> '' and not attisdropped
    union all
    select 'row security', null, null, null, "alter" || ' enable row level security', "alter" || ' disable row level security' where relrowsecurity
    union all
    select 'forced row security', null, null, null, "alter" || ' force row level security', "alter" || ' no force row level security' where relforcerowsecurity
  ) part (kind, name, address, text, "create", "drop")
  where (relkind in ('r', 'p') or relkind = 'v' and kind ~ 'trigger|rule|default') and coalesce(text, "create") is not null`;

const FUNCTIONS = `
  select 'function ' || signature, 'function', null, tableoid || '/' || oid, md5(coalesce(text, '')), text, 'drop routine ' || signature, null,
         json_build_object('signature', signature, 'owner', pg_get_userbyid(proowner), 'immutable', provolatile = 'i')
  from routines, lateral (select case when prokind <> 'a' then pg_get_functiondef(oid) end) printed (text)`;

/** Those that can be printed, so that the operator's own can be found equal. */
const OBJECTS = `
  select kind || ' ' || label, kind, null, address, md5(text), null, null, null, null from (
    select 'view', label, tableoid || '/' || oid, concat(array(select unnest(reloptions) order by 1), pg_get_viewdef(oid)) from relations where relkind in ('v', 'm')
    union all
    select 'sequence', label, r.tableoid || '/' || oid, row(seqtypid, seqincrement, seqmin, seqmax, seqcycle)::text
    from relations r join pg_sequence on seqrelid = oid
    union all
    select 'type', format('%I.%I', nspname, typname), t.tableoid || '/' || t.oid, array(select enumlabel from pg_enum where enumtypid = t.oid order by enumsortorder)::text
    from pg_type t join pg_namespace n on n.oid = typnamespace where typtype = 'e' and ${isUserSchema("nspname")} and not ${belongsToExtension("t.oid", "pg_type")}
  ) printed (kind, label, address, text)`;

/** Anyone may call a function until that is revoked, so there it is the revocation that counts as a part. */
const GRANTS = `
  select format('the grant of %s to %s', what, who), 'grant', "table", address, is_grantable::text,
         format('grant %s to %s%s', what, who, case when is_grantable then ' with grant option' end), format('revoke %s from %s', what, who), null, null
  from (
    select relacl, relowner, ' on ' || label, case when relkind in ('r', 'p') then label end, tableoid || '/' || oid from relations
    union all
    select attacl, relowner, format(' (%I) on %s', attname, label), case when relkind in ('r', 'p') then label end, r.tableoid || '/' || oid
    from relations r join pg_attribute on attrelid = oid and attacl is not null and not attisdropped
    union all
    select proacl, proowner, ' on routine ' || signature, null, tableoid || '/' || oid from routines
    union all
    select nspacl, nspowner, format(' on schema %I', nspname), null, null from pg_namespace where ${isUserSchema("nspname")}
  ) granted (acl, owner, object, "table", address), aclexplode(acl), concat(privilege_type, object) what, concat(${mapped("grantee")}) who
  where grantee <> owner and (grantee, privilege_type) <> (0, 'EXECUTE')
  union all
  select 'the revocation of ' || what || ' from public', 'grant', null, tableoid || '/' || oid, '', 'revoke ' || what || ' from public', 'grant ' || what || ' to public', null, null
  from routines, concat('EXECUTE on routine ', signature) what where proacl is not null and 0 not in (select grantee from aclexplode(proacl))`;

/**
 * Those of the tables with these labels; and every other object, for which the `definitions` serve where it cannot be printed.
 * Roles are named as `owners` has them. Unlike `readDefinitions`, it waits for a table that is locked.
 */
export async function readParts(
  connection: Connection,
  tables: string[],
  definitions: CatalogDefinition[],
  owners?: Owners,
): Promise<Part[]> {
  const [printed, labels] = await Promise.all([
    connection.rows<Part>(
      `with relations as (${RELATIONS}), routines as (${ROUTINES})
       ${[OF_TABLES, FUNCTIONS, OBJECTS, GRANTS].join(" union all ")}`,
      [tables.map((label) => label.replaceAll('"', "")), JSON.stringify(typeof owners === "object" ? owners : {})],
    ),
    connection.values<string>(
      "select format('%I.%I', nspname, relname) from pg_class join pg_namespace n on n.oid = relnamespace where relkind in ('r', 'p', 'v', 'm', 'S')",
    ),
  ]);
  const known = new Set([...labels, ...printed.map(({ name }) => name)]);
  const rest = definitions.filter(({ object, core }) => core && !known.has(object) && !object.startsWith("function "));
  const unprinted = {
    kind: "object",
    table: null,
    address: null,
    create: null,
    drop: null,
    naming: null,
    routine: null,
  };
  const others = [...groupedBy(rest, ({ object }) => object)].map(([name, parts]): Part => ({
    ...unprinted,
    name,
    sum: checksum(parts.map(({ core }) => core)),
  }));
  return [...printed, ...others];
}
