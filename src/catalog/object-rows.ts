import { commonName } from "../postgres/sql/renames.js";
import type { Connection } from "../postgres/connect/connection.js";
import {
  IS_USERS_EVENT_TRIGGER,
  isLeftOut,
  literal,
  MOVED_EXTENSIONS,
  OUR_TRIGGERS,
} from "../postgres/sql/identifiers.js";
import { type Catalog, FIRST_USER_OID, readCatalogs } from "./catalogs.js";

/**
 * The only columns that are not watched: what maintenance writes, what follows from other rows, and the ids that a
 * `REINDEX CONCURRENTLY` changes. `pg_dump` does not give an extension's version, and `CLUSTER`'s mark is followed by itself.
 */
const VOLATILE = new Set(
  `relfilenode relpages reltuples relallvisible relallfrozen reltoastrelid relhasindex relhasrules relhastriggers relhassubclass
   relfrozenxid relminmxid relrewrite relispopulated relnatts relchecks attcacheoff atthasmissing attmissingval indcheckxmin
   indisclustered conindid tgconstrindid inhparent conparentid extversion extconfig extcondition collversion`.split(
    /\s+/,
  ),
);

/** Columns that change neither which rows an object admits nor what it computes. */
const TRIM =
  /^(description|label|procost|prorows|attstorage|attcompression|defacl.*|stx.*)$|(owner|acl|options|stattarget|tablespace)$/;

/** Columns that hold no id and no expression, and that every version fills alike. These can be compared between two servers. */
const PORTABLE =
  /^(attname|attnotnull|atttypmod|attlen|attidentity|attgenerated|atthasdef|prosrc|provolatile|prosecdef|rel(force)?rowsecurity|tgenabled|polcmd|polpermissive|indisunique|condeferrable|confdeltype|confupdtype)$/;

/** Rows that do not count. `rcdml` itself puts guards on tables. */
const ONLY: Record<string, string> = {
  pg_attribute: "not attisdropped and (attnum > 0 or attacl is not null)",
  pg_class: `relkind <> 't' and not exists (select from pg_index where indexrelid = o.oid and not indisvalid and relkind = 'i')`,
  pg_depend:
    "deptype = 'x' or deptype = 'a' and classid = 'pg_class'::regclass and objid in (select seqrelid from pg_sequence)",
  pg_description: "classoid not in ('pg_largeobject'::regclass, 'pg_publication'::regclass)",
  pg_trigger: `tgname !~ '^${OUR_TRIGGERS}$' and (tgconstraint = 0 or not tgisinternal or tgenabled <> 'O')`,
};

/** What each row of these is a part of. */
const PART_OF: Record<string, [catalog: string, oid: string]> = {
  pg_amop: ["'pg_opfamily'", "amopfamily"],
  pg_amproc: ["'pg_opfamily'", "amprocfamily"],
  pg_attrdef: ["'pg_class'", "adrelid"],
  pg_class: ["'pg_class'", "(select indrelid from pg_index where indexrelid = o.oid)"],
  pg_constraint: ["case conrelid when 0 then 'pg_type' else 'pg_class' end", "greatest(conrelid, contypid)"],
  pg_default_acl: ["'pg_namespace'", "nullif(defaclnamespace, 0)"],
  pg_enum: ["'pg_type'", "enumtypid"],
  pg_policy: ["'pg_class'", "polrelid"],
  pg_rewrite: ["'pg_class'", "ev_class"],
  pg_statistic_ext: ["'pg_class'", "stxrelid"],
  pg_trigger: ["'pg_class'", "tgrelid"],
};

/** For the catalogs whose plain facts are not simply some of their columns. */
const PORTABLY: Record<string, (facts: string, schema: string) => string> = {
  // An index keeps the names that its columns had when it was made. A view's types, and an aclitem's size, depend on the version.
  pg_attribute: (facts) => `
    case when exists (select from pg_index where indexrelid = attrelid) then null
         when atttypid = 'aclitem'::regtype or exists (select from pg_class v where v.oid = attrelid and relkind in ('v', 'm')) then attname::text
         else ${facts} end`,
  // A view's options say whose rights it uses.
  pg_class: (facts) => `concat(${facts}, array(select unnest(reloptions) where relkind = 'v' order by 1))`,
  pg_constraint: (facts, schema) =>
    `concat(${facts}, ${relationsIn("case when conparentid = 0 and contype = 'f' then ':relid ' || confrelid end", "0", schema)})`,
  pg_policy: (facts, schema) => `concat(${facts}, ${relationsIn("concat(polqual, polwithcheck)", "polrelid", schema)})`,
  pg_rewrite: (facts, schema) => `concat(${facts}, ${relationsIn("concat(ev_qual, ev_action)", "ev_class", schema)})`,
};

/** The names of the other tables that an expression reads, in the order in which they first come. Two tables that have traded names leave nothing else to go by. */
function relationsIn(text: string, own: string, schema: string): string {
  return String.raw`(
    select string_agg(row((${schema})::name, relname)::text, ',' order by first)
    from (select id[1]::oid, min(place) from regexp_matches(${text} collate "C", ':relid (\d+)', 'g') with ordinality found (id, place) group by 1) read (id, first)
    join pg_class c on c.oid = id join pg_namespace n on n.oid = relnamespace where id <> ${own})`;
}

/** All the rows, of any catalog, that describe one thing. Addresses are a catalog's id and an object's. */
export interface ObjectRow {
  address: string;
  oid: number;
  catalog: string;
  schema: string | null;
  name: string | null;
  /** With its schema, and quoted as SQL would have it. */
  label: string | null;
  partOf: string | null;
  /** By the plan, or with its schema. */
  leftOut: boolean;
  /** It was made by an extension's script, or added to one. */
  member: boolean;
  /** PostgreSQL made it by itself, under a name of its own choosing. */
  implied: boolean;
  core: string | null;
  trim: string | null;
  grants: string | null;
  portable: string | null;
}

function rowsOf({ name, columns, address, mayChange }: Catalog, ignored: string[], schema: string): string {
  const watched = columns.filter(
    (column) => !VOLATILE.has(column.name) && !ignored.includes(column.name) && `${column.name}::oid` !== address.oid,
  );
  const sum = (some: Catalog["columns"]): string => {
    // An expression remembers where in its statement each part stood.
    const values = some.map(({ name, type }) =>
      type === "pg_node_tree"
        ? `regexp_replace(${name}, ' :(stmt_|list_|rexpr_list_)?(location|len|start|end) -?\\d+', '', 'g')`
        : name,
    );
    return some.length > 0 ? `md5(row(${values.join(", ")})::text)` : "null";
  };
  const trim = watched.filter((column) => TRIM.test(column.name) || /^pg_(description|seclabel)$/.test(name));
  const own = address.catalog.startsWith(literal(name));
  const find = (test: (column: Catalog["columns"][number]) => boolean): string =>
    (own && columns.find(test)?.name) || "null";
  const [parentCatalog, parent] = PART_OF[name] ?? ["null", "null"];
  const facts = sum(watched.filter((column) => PORTABLE.test(column.name)));
  const portable = PORTABLY[name]?.(facts, schema) ?? facts;
  const implied = { pg_constraint: "conparentid <> 0 or contype = 'n'", pg_trigger: "tgisinternal" }[name] ?? "false";
  return `
    select ${address.catalog}, ${address.oid}, ${own},
           ${name === "pg_attrdef" ? "(select attname from pg_attribute where (attrelid, attnum) = (adrelid, adnum))" : find(({ type }) => type === "name")}::text,
           ${find((column) => column.name.endsWith("namespace") && name !== "pg_extension")}::oid,
           ${parentCatalog}::regclass::oid || '/' || ${parent}::oid, ${implied},
           ${sum(watched.filter((column) => !trim.includes(column)))}, ${sum(trim)},
           ${watched.find(({ type }) => type === "aclitem[]")?.name ?? "null"}::text, ${portable}
    from ${name} o where ${mayChange} and (${ONLY[name] ?? "true"})`;
}

/** It reads the catalogs alone, so it takes no lock on any table, and sees what its snapshot does. */
export async function readObjectRows(connection: Connection, ignored: string[]): Promise<ObjectRow[]> {
  const catalogs = (await readCatalogs(connection)).filter(({ name }) => !name.startsWith("pg_publication"));
  const together = (column: string): string =>
    `md5(string_agg(${column}, '' order by ${column} collate "C")) as ${column}`;
  return connection.rows<ObjectRow>(`
    select catalog || '/' || object.oid as address, object.oid, catalog::regclass::text as catalog, nspname as schema, name,
           concat(quote_ident(nspname) || '.', quote_ident(name)) as label, coalesce(part_of, whole) as "partOf",
           case catalog::regclass::text
             when 'pg_namespace' then ${isLeftOut("schemas", "name")}
             when 'pg_extension' then object.oid not in (select oid from ${MOVED_EXTENSIONS} moved)
             when 'pg_event_trigger' then not exists (select from pg_event_trigger e where e.oid = object.oid and ${IS_USERS_EVENT_TRIGGER})
             else ${isLeftOut("schemas", "nspname")} end as "leftOut",
           coalesce(member, false) as member, implied or (part_of is null and whole is not null) as implied, core, trim, grants, portable
    from (
      select catalog, oid, min(name) as name, min(namespace::int8) as namespace, min(part_of) as part_of, bool_or(implied) as implied,
             ${["core", "trim", "grants", "portable"].map(together).join(", ")}
      from (${catalogs.map((catalog) => rowsOf(catalog, ignored, commonName(connection, "nspname"))).join(" union all ")})
        described (catalog, oid, own, name, namespace, part_of, implied, core, trim, grants, portable)
      group by catalog, oid having bool_or(own)
    ) object
    left join pg_namespace n on n.oid = namespace
    left join (
      select distinct on (classid, objid) classid, objid, refclassid || '/' || refobjid as whole, deptype = 'e' as member
      from pg_depend
      where objid >= ${FIRST_USER_OID} and objsubid = 0 and deptype in ('e', 'i') and (classid, objid) <> (refclassid, refobjid)
      order by classid, objid, deptype
    ) owner on (classid, objid) = (catalog, object.oid)
    union all
    select 'mapping/' || umid, umid, 'pg_user_mapping', null, null, format('for %s on %I', usename, srvname), null, false, false, false,
           null, 'present', null, null
    from pg_user_mappings`);
}
