import type { Connection } from "../postgres/connection.js";
import { belongsToExtension, isUserSchema, OUR_TRIGGERS } from "../postgres/identifiers.js";
import { type CatalogDefinition, checksum, groupedBy } from "./objects.js";

/** A part of a table, a function, or any other object as a whole, in terms that need no `pg_dump`. */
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
  /** A function's signature, its owner, and who may call it if that is not everyone. `immutable` ones may be behind an index. */
  routine: { signature: string; owner: string; callers: string[] | null; immutable: boolean } | null;
}

const OF_TABLES = `
  select format('the %s of %s', concat_ws(' ', kind, part.name), label) as name, kind, label as table, address,
         md5(coalesce(text, "create")) as sum, "create", "drop", null::json as routine
  from pg_class t join pg_namespace n on n.oid = relnamespace,
  format('%I.%I', nspname, relname) label, concat('alter table ', label) "alter", lateral (
    select 'columns', null::text, null, concat(t.relkind, string_agg(format(' %I %s', attname, format_type(atttypid, atttypmod)), '' order by attname)), null, null
    from pg_attribute where attrelid = t.oid and attnum > 0 and not attisdropped
    union all
    select case when indisunique then 'unique index' else 'index' end, i.relname, i.tableoid || '/' || i.oid, null,
           replace(pg_get_indexdef(i.oid), ' ON ONLY ' || label, ' ON ' || label), 'drop index ' || i.oid::regclass
    from pg_index join pg_class i on i.oid = indexrelid
    where indrelid = t.oid and indisvalid and not i.relispartition
      and not exists (select from pg_constraint where (conrelid, conindid) = (t.oid, i.oid) and contype <> 'f')
    union all
    select 'constraint', conname, tableoid || '/' || oid, null,
           format('%s add constraint %I ', "alter", conname) || pg_get_constraintdef(oid), format('%s drop constraint %I', "alter", conname)
    from pg_constraint where conrelid = t.oid and contype not in ('n', 't') and conparentid = 0 and coninhcount = 0
    union all
    select 'trigger', tgname, tableoid || '/' || oid, null, pg_get_triggerdef(oid) || coalesce('; ' || "alter" || state || ' trigger ' || quote_ident(tgname), ''),
           format('drop trigger %I on %s', tgname, label)
    from pg_trigger, lateral (select case tgenabled when 'D' then ' disable' when 'A' then ' enable always' when 'R' then ' enable replica' end) firing (state)
    where tgrelid = t.oid and not tgisinternal and tgparentid = 0 and tgname !~ '^${OUR_TRIGGERS}$'
    union all
    select 'rule', rulename, tableoid || '/' || oid, ev_enabled::text || pg_get_ruledef(oid), case ev_enabled when 'O' then rtrim(pg_get_ruledef(oid), ';') end,
           format('drop rule %I on %s', rulename, label)
    from pg_rewrite where ev_class = t.oid
    union all
    select 'policy', polname, tableoid || '/' || oid, null,
           concat(format('create policy %I on %s as %s for %s to ', polname, label, case when polpermissive then 'permissive' else 'restrictive' end,
                         case polcmd when 'r' then 'select' when 'a' then 'insert' when 'w' then 'update' when 'd' then 'delete' else 'all' end),
                  (select string_agg(who, ', ' order by who collate "C") from unnest(polroles) role, coalesce(nullif(role, 0)::regrole::text, 'public') who),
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
    union all
    select 'grants', null, null, string_agg(concat(grantee::regrole, privilege_type, is_grantable), ',' order by grantee::regrole::text collate "C", privilege_type), null, null
    from aclexplode(relacl) where grantee <> relowner
  ) part (kind, name, address, text, "create", "drop")
  where relkind in ('r', 'p') and ${isUserSchema("nspname")} and not ${belongsToExtension("t.oid")}
    and format('%I.%I', nspname, relname) = any ($1) and coalesce(text, "create") is not null`;

const FUNCTIONS = `
  select 'function ' || signature, 'function', null, p.tableoid || '/' || p.oid, md5(coalesce(text, '')), text, 'drop routine ' || signature,
         json_build_object('signature', signature, 'owner', pg_get_userbyid(proowner), 'immutable', provolatile = 'i', 'callers', case when proacl is not null
           then array(select case grantee when 0 then 'public' else pg_get_userbyid(grantee) end from aclexplode(proacl) where grantee <> proowner) end)
  from pg_proc p join pg_namespace n on n.oid = pronamespace,
  lateral (select p.oid::regprocedure::text, case when prokind <> 'a' then pg_get_functiondef(p.oid) end) printed (signature, text)
  where p.oid >= 16384 and ${isUserSchema("nspname")} and not ${belongsToExtension("p.oid", "pg_proc")}`;

/**
 * Those of the tables with these labels, and every function; and each other object among the `definitions`. Unlike
 * `readDefinitions`, it waits for a table that is locked.
 */
export async function readParts(
  connection: Connection,
  tables: string[],
  definitions: CatalogDefinition[],
): Promise<Part[]> {
  const [printed, labels] = await Promise.all([
    connection.rows<Part>(`${OF_TABLES} union all ${FUNCTIONS}`, [tables]),
    connection.values<string>(
      "select format('%I.%I', nspname, relname) from pg_class join pg_namespace n on n.oid = relnamespace where relkind in ('r', 'p')",
    ),
  ]);
  const known = new Set(labels);
  const rest = definitions.filter(({ object, core }) => core && !known.has(object) && !object.startsWith("function "));
  const others = [...groupedBy(rest, ({ object }) => object)].map(([name, parts]): Part => {
    const sum = checksum(parts.map(({ core }) => core));
    return { name, sum, kind: "object", table: null, address: null, create: null, drop: null, routine: null };
  });
  return [...printed, ...others];
}
