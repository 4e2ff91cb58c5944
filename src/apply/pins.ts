import type { Connection } from "../postgres/connect/connection.js";
import { OUR_SEARCH_PATH, VALUE_STYLES } from "../postgres/connect/settings.js";
import { HOME } from "../postgres/sql/home.js";
import {
  belongsToExtension,
  isSafeOnPath,
  isUserSchema,
  literal,
  qualified,
  type QualifiedName,
} from "../postgres/sql/identifiers.js";
import { isUtc } from "../postgres/sql/zones.js";
import type { UserSession } from "../state/record.js";
import type { Relation, Suspension } from "../state/tables.js";
import { suspending } from "./suspensions.js";
import { namedIn, textIn } from "../postgres/sql/renames.js";

/**
 * A function of the user's that relies on the application's search path, time zone or date style, which our sessions do not have.
 * Giving them to the session would let whoever can create in those schemas run code as the migrating role. So for the length
 * of one transaction, the function itself gets them, and runs as its owner. No other session sees that.
 */
export interface Pin extends Suspension {
  signature: string;
  /** As a dump calls it. */
  call: string;
  /** The tables whose indexes, checks, domains or generated columns call it, and the partitioned tables above them. */
  tables: number[];
  /** An extension's function needs none there, since a refresh has the application's path. */
  inRefresh: boolean;
  needsPath: boolean;
}

/** For a function `p` of an extension's: the schemas of that and of those that it needs, if they are safe to have on our path. */
const EXTENSIONS_PATH = `
  select 'pg_catalog, ' || string_agg(distinct extnamespace::regnamespace::text, ', ')
  from pg_depend member, pg_extension e
  where (member.classid, member.objid, member.deptype) = (p.tableoid, p.oid, 'e') and p.proconfig is null and (e.oid = member.refobjid or exists (
    select from pg_depend where (classid, objid, refobjid) = (e.tableoid, member.refobjid, e.oid)))
  having bool_and(${isSafeOnPath("extnamespace", "made.proowner in (select oid from pg_roles where rolsuper or rolname = current_user)")})`;

const FUNCTIONS = String.raw`
  with
  uses (function, relation) as (
    select refobjid, relation
    from pg_depend left join lateral (
      select coalesce((select indrelid from pg_index where indexrelid = objid), objid) where classid = 'pg_class'::regclass
      union all select adrelid from pg_attrdef d join pg_attribute on (attrelid, attnum) = (adrelid, adnum)
                where (d.tableoid, d.oid) = (classid, objid) and attgenerated <> ''
      union all select stxrelid from pg_statistic_ext x where (x.tableoid, x.oid) = (classid, objid)
      union all select coalesce(attrelid, conrelid) from pg_constraint k left join pg_attribute on atttypid = contypid and contypid <> 0
                where (k.tableoid, k.oid) = (classid, objid)
    ) used (relation) on true
    where refclassid = 'pg_proc'::regclass and refobjid >= 16384 and (relation is not null or classid = 'pg_rewrite'::regclass)
  ),
  callable (name) as (select lower(proname) from pg_proc where oid >= 16384),
  named (name) as (
    select lower(typname) from pg_type where oid >= 16384 union select lower(relname) from pg_class where oid >= 16384
    union select lower(cfgname) from pg_ts_config where oid >= 16384 union select lower(dictname) from pg_ts_dict where oid >= 16384
  ),
  odd (name) as (
    select replace(name, '"', '""') from (table callable union table named) names where name collate "C" !~ '^\w+$'
    union select oprname::text from pg_operator where oid >= 16384
  )
  select p.oid::regprocedure::text as signature, nspname as schema, proname as name, prosecdef as definer, path,
         array(select distinct above from uses, lateral (select relation union select relid from pg_partition_ancestors(relation)) tree (above)
               where function = p.oid and relation is not null) as tables,
         not exists (select from unnest(proconfig) setting where setting like 'search_path=%') and (
           16384 <= any (proargtypes::oid[]) or exists (
             select from regexp_matches(lower(prosrc) collate "C", '(\.?)"?(\w+)', 'g') word
             where word[2] in (table callable) or word[1] = '' and word[2] in (table named))
           or exists (select from odd where strpos(lower(prosrc) collate "C", odd.name) > 0)) as "needsPath",
         array(select split_part(setting, '=', 1) from unnest(proconfig) setting) as own
  from pg_proc p join pg_namespace n on n.oid = pronamespace join pg_language l on l.oid = prolang
  left join lateral (${EXTENSIONS_PATH}) extension (path) on true
  where p.oid in (select function from uses) and lanname not in ('c', 'internal') and prokind = 'f'
    and case when ${belongsToExtension("p.oid", "pg_proc")} then path is not null and exists (
               select from regexp_matches(lower(prosrc) collate "C", '([."]?)(\w+)\s*\(', 'g') word
               where word[1] = '' and word[2] in (table callable) and word[2] not in (select proname::text from pg_proc where oid < 16384))
             else ${isUserSchema("nspname")} and ($1 or pg_has_role(proowner, 'usage')) end`;

/** With `into`, they are read on the source, for the copies that this target is to have. */
export async function readPins(
  connection: Connection,
  session: UserSession,
  { into }: { into?: Connection } = {},
): Promise<Pin[]> {
  type Row = QualifiedName &
    Omit<Pin, "call" | "inRefresh" | keyof Suspension> & { definer: boolean; own: string[]; path: string | null };
  const ours: Record<string, string> = VALUE_STYLES;
  // Nothing shows whether a function relies on one of these, so each gets those that are not ours anyway.
  const other = Object.entries(session.styles).filter(([name, value]) =>
    name === "TimeZone" ? !isUtc(value) : value !== ours[name],
  );
  return (await connection.rows<Row>(FUNCTIONS, [into !== undefined])).flatMap(({ definer, own, path, ...read }) => {
    const found = into && !path ? { ...namedIn(into, read), signature: textIn(into, read.signature) } : read;
    const common = { ...found, call: `${qualified(found)}(`, loadOnly: false, inRefresh: !path };
    // An extension's function is seldom ours to alter.
    if (path) return { ...common, off: `set local search_path = ${path}`, on: `set local ${OUR_SEARCH_PATH}` };
    const styles = other.filter(([name]) => !own.includes(name));
    if (!found.needsPath && styles.length === 0) return [];
    const alter = `alter function ${found.signature}`;
    const withPath = `declare before text := pg_catalog.current_setting('search_path'); begin
      perform pg_catalog.set_config('search_path', ${literal(session.searchPath)}, true);
      ${alter} security definer set search_path from current;
      perform pg_catalog.set_config('search_path', before, true);
    end`;
    const off = [
      found.needsPath && `do ${literal(withPath)}`,
      ...styles.map(([name, value]) => `${alter} set ${name} = ${literal(value)}`),
    ];
    const on = [
      found.needsPath && `security ${definer ? "definer" : "invoker"} reset search_path`,
      ...styles.map(([name]) => `reset ${name}`),
    ];
    return {
      ...common,
      off: off.filter(Boolean).join(";"),
      on: `${alter} ${on.filter(Boolean).join(" ")}`,
    };
  });
}

/** The target's, under the settings that the state has. */
export async function readTargetPins(target: Connection): Promise<Pin[]> {
  const session = await target.value<UserSession | null>(`select selection -> 'session' from ${HOME}.migration`);
  return session ? readPins(target, session) : [];
}

export function pinned(sql: string, pins: Suspension[]): string {
  const { before, after } = suspending({ suspensions: pins }, "merge");
  return `${before}${sql}\n${after}`;
}

/** ANALYZE computes what a table's indexes do, so it needs their pins. */
export async function analyzeTables(target: Connection, tables: Relation[]): Promise<void> {
  if (tables.length === 0) return;
  const pins = await readTargetPins(target);
  await target.batch(
    tables.map((table) => {
      const needed = pins.filter((pin) => pin.tables.includes(table.oid));
      return { sql: pinned(`analyze ${qualified(table)}`, needed), onError: `Cannot analyze ${table.label}` };
    }),
  );
}
