import type { Connection } from "../postgres/connect/connection.js";
import { OUR_SCHEMAS } from "../postgres/sql/home.js";
import { belongsToExtension, isLeftOut, OUR_TRIGGERS, unquoted } from "../postgres/sql/identifiers.js";

/** A definition that can use a table, or be used by one that does. */
export interface Referrer {
  /** Its catalog and its oid. */
  id: string;
  catalog: string;
  oid: number;
  /** `table`, `view`, `sequence`, `function`, `trigger`, `policy` and so on. */
  kind: string;
  description: string;
  schema: string;
  name: string;
  inExcludedSchema: boolean;
  /** The id of the table or view that it is part of. */
  partOf: string | null;
  /** The ids of what it uses. */
  uses: string[];
}

type Row = Referrer & { text: string | null; path: string | null };

/** A partition's copy of a trigger or a key would only repeat its parent's. */
const REFERRERS = `
  with objects (classid, oid, kind, namespace, name, relation, text, path) as (
    select tableoid, oid, case when relkind in ('v', 'm') then 'view' when relkind = 'S' then 'sequence' else 'table' end,
           relnamespace, relname, null::oid, null, null
    from pg_class where relkind in ('r', 'p', 'f', 'v', 'm', 'S')
    union all
    select tableoid, oid, case prorettype when 'trigger'::regtype then 'trigger function' else 'function' end, pronamespace, proname, null, prosrc,
           (select substr(setting, strpos(setting, '=') + 1) from unnest(proconfig) setting where starts_with(setting, 'search_path='))
    from pg_proc
    union all
    select tableoid, oid, 'trigger', null, tgname, tgrelid, replace(encode(tgargs, 'escape'), '\\000', ' '), null
    from pg_trigger where not tgisinternal and tgparentid = 0
    union all
    select tableoid, oid, 'policy', null, polname, polrelid, null, null from pg_policy
    union all
    select tableoid, oid, 'rule', null, rulename, ev_class, null, null from pg_rewrite
    union all
    select tableoid, oid, 'constraint', null, conname, conrelid, null, null from pg_constraint where contype in ('f', 'c') and conparentid = 0
    union all
    select tableoid, oid, 'default', null, '', adrelid, null, null from pg_attrdef
  )
  select concat(o.classid::regclass, ' ', o.oid) as id, o.classid::regclass::text as catalog, o.oid, kind, pg_describe_object(o.classid, o.oid, 0) as description,
         nspname as schema, name, ${isLeftOut("schemas", "nspname")} as "inExcludedSchema", 'pg_class ' || relation as "partOf", text, path,
         array(select distinct concat(refclassid::regclass, ' ', refobjid) from pg_depend d
               where (d.classid, objid) = (o.classid, o.oid) and (deptype = 'n' or kind = 'table' and deptype = 'a')) as uses
  from objects o left join pg_class c on c.oid = relation join pg_namespace n on n.oid = coalesce(namespace, relnamespace)
  where o.oid >= 16384 and nspname !~ '^pg_' and nspname !~ '${OUR_SCHEMAS}' and name !~ '^${OUR_TRIGGERS}$'
    and not ${belongsToExtension("coalesce(relation, o.oid)")} and not ${belongsToExtension("o.oid", "pg_proc")}
  order by description`;

/**
 * Every definition of the user's, in excluded schemas too, with what it uses. PostgreSQL keeps no record of what a
 * function's body or a trigger's arguments use, so there any word that names a table, a view or a function counts.
 */
export async function readReferrers(source: Connection, searchPath: string): Promise<Map<string, Referrer>> {
  const rows = await source.rows<Row>(REFERRERS);
  const named = new Map<string, Row[]>();
  for (const row of rows.filter(({ partOf }) => partOf === null))
    named.set(row.name, [...(named.get(row.name) ?? []), row]);
  return new Map(
    rows.map(({ text, path, ...referrer }) => {
      const visible = [referrer.schema, ...namesIn(path ?? searchPath).flat()];
      const mentioned = namesIn(text ?? "").flatMap(([first = "", second]) => {
        const [schemas, name] = second === undefined ? [visible, first] : [[first], second];
        return (named.get(name) ?? []).filter(({ schema }) => schemas.includes(schema)).map(({ id }) => id);
      });
      return [referrer.id, { ...referrer, uses: [...new Set([...referrer.uses, ...mentioned])] }];
    }),
  );
}

const PART = String.raw`"(?:[^"\n]|"")+"|[\p{L}_][\p{L}\p{N}_]*`;
const NAME = new RegExp(String.raw`(${PART})(?:\s*\.\s*(${PART}))?`, "gu");

/** Each word of a text in any language, or two that a dot joins. Strings count, since SQL may be built from them. */
function namesIn(text: string): string[][] {
  return [...text.matchAll(NAME)].map(([, ...parts]) =>
    parts.filter(Boolean).map((part) => (part.startsWith('"') ? unquoted(part) : part.toLowerCase())),
  );
}
