import type { Connection } from "../postgres/connection.js";
import { isUserSchema } from "../postgres/identifiers.js";
import type { ObjectSums } from "../state/record.js";

/** Object ids below this belong to PostgreSQL itself. */
const FIRST_USER_OID = 16384;

/** Catalogs whose rows are parts of a relation: the column that names it, and what of each row counts. */
const PARTS: [catalog: string, relation: string, fields: string, filter?: string][] = [
  [
    "pg_class",
    "oid",
    "relkind, relowner, relacl, reloptions, relrowsecurity, relforcerowsecurity, reltablespace, relam",
    "relkind not in ('i', 'I')",
  ],
  [
    "pg_attribute",
    "attrelid",
    "attname, atttypid, atttypmod, attnotnull, attidentity, attcollation, attacl, attoptions, attstattarget, attstorage",
    "attnum > 0 and not attisdropped",
  ],
  ["pg_attrdef", "adrelid", "adnum, adbin"],
  [
    "pg_index",
    "indrelid",
    `indexrelid::regclass, indisunique, indkey, indclass, indoption, indexprs, indpred,
     (select reloptions from pg_class i where i.oid = indexrelid), obj_description(indexrelid, 'pg_class')`,
    "indisvalid",
  ],
  [
    "pg_constraint",
    "conrelid",
    "conname, contype, condeferrable, condeferred, convalidated, conkey, confrelid, confkey, confupdtype, confdeltype, conbin",
  ],
  [
    "pg_trigger",
    "tgrelid",
    "tgname, tgfoid, tgtype, tgenabled, tgattr, tgargs, tgqual",
    "not tgisinternal and tgname <> 'rcdml_guard'",
  ],
  ["pg_rewrite", "ev_class", "rulename, ev_enabled, ev_qual, ev_action"],
  ["pg_policy", "polrelid", "polname, polcmd, polpermissive, polroles, polqual, polwithcheck"],
  ["pg_sequence", "seqrelid", "seqtypid, seqstart, seqincrement, seqmax, seqmin, seqcache, seqcycle"],
  ["pg_statistic_ext", "stxrelid", "stxname, stxkeys, stxkind"],
  ["pg_description", "objoid", "objsubid, description", "classoid = 'pg_class'::regclass"],
];

/** Catalogs of objects that stand alone: the kind, the columns for its schema and name, and what of each row counts. */
const STANDALONE: [catalog: string, kind: string, schema: string, name: string, fields: string, filter?: string][] = [
  [
    "pg_proc",
    "function",
    "pronamespace",
    "proname",
    "proargtypes, proargnames, proargdefaults, prorettype, prosrc, prosecdef, provolatile, proisstrict, proconfig, proowner, proacl, to_jsonb(o) -> 'prosqlbody'",
  ],
  [
    "pg_type",
    "type",
    "typnamespace",
    "typname",
    `typtype, typbasetype, typtypmod, typnotnull, typdefault, typowner, typacl,
     array(select enumlabel from pg_enum where enumtypid = o.oid order by enumsortorder),
     array(select (conname, conbin, convalidated)::text from pg_constraint where contypid = o.oid order by conname)`,
    "typrelid = 0 and typelem = 0",
  ],
  ["pg_operator", "operator", "oprnamespace", "oprname", "oprleft, oprright, oprcode"],
  ["pg_collation", "collation", "collnamespace", "collname", "collprovider, collisdeterministic"],
  ["pg_ts_config", "text search configuration", "cfgnamespace", "cfgname", "cfgparser"],
  ["pg_extension", "extension", "extnamespace", "extname", "extname"],
  ["pg_namespace", "schema", "oid", "nspname", "nspowner, nspacl"],
];

/** Catalogs that seldom change, and so are only watched as a whole: what each holds, and the column with an object id. */
const RARE: [catalog: string, holds: string, oid: string, filter?: string][] = [
  ["pg_cast", "a cast", "oid"],
  ["pg_default_acl", "a default privilege", "oid"],
  ["pg_event_trigger", "an event trigger", "oid"],
  ["pg_foreign_server", "a foreign server", "oid"],
  ["pg_foreign_table", "a foreign table", "ftrelid"],
  ["pg_opclass", "an operator class", "oid"],
  ["pg_ts_dict", "a text search dictionary", "oid"],
  [
    "pg_description",
    "a comment",
    "objoid",
    `classoid not in ('pg_class'::regclass, 'pg_largeobject'::regclass, 'pg_publication'::regclass)
     and objoid is distinct from to_regnamespace('rcdml')`,
  ],
];

/** The catalogs above and those behind a table's stamp, each with the column that holds an object id. */
const WATCHED = [
  ...PARTS.map(([catalog, relation]) => [catalog, relation]),
  ...STANDALONE.map(([catalog]) => [catalog, "oid"]),
  ...RARE.map(([catalog, , oid]) => [catalog, oid]),
  ["pg_enum", "oid"],
  ["pg_inherits", "inhrelid"],
  ["pg_publication", "oid"],
  ["pg_publication_rel", "oid"],
];

/** Stays the same until DDL commits. It costs far less than reading the definitions, which matters inside the freeze. */
export function readCatalogToken(source: Connection): Promise<string> {
  const rows = WATCHED.map(([catalog, oid]) => `select xmin from ${catalog} where ${oid} >= ${FIRST_USER_OID}`);
  return source.value<string>(
    `select concat(count(*), '/', sum(xmin::text::int8)) from (${rows.join(" union all ")}) written`,
  );
}

/** A checksum of every definition of the user's, but for those of the given relations. */
export async function readObjects(source: Connection, leftOut: number[]): Promise<ObjectSums> {
  const notInExtension = (catalog: string, oid: string): string =>
    `not exists (select from pg_depend where classid = '${catalog}'::regclass and objid = ${oid} and deptype = 'e')`;
  const parts = PARTS.map(
    ([catalog, relation, fields, filter = "true"]) =>
      `select ${relation}, md5(row(${fields})::text) from ${catalog} where ${relation} >= ${FIRST_USER_OID} and ${filter}`,
  );
  const standalone = STANDALONE.map(
    ([catalog, kind, schema, name, fields, filter = "true"]) => `
      select '${kind} ' || ${/schema|extension/.test(kind) ? "" : "quote_ident(n.nspname) || '.' ||"} quote_ident(o.${name}),
             md5(row(${fields.replace(/\bnsp/g, "o.nsp")})::text)
      from ${catalog} o join pg_namespace n on n.oid = o.${schema}
      where o.oid >= ${FIRST_USER_OID} and ${filter} and ${notInExtension(catalog, "o.oid")}
        and ${kind === "extension" ? "true" : isUserSchema("n.nspname")}`,
  );
  const rare = RARE.map(
    ([catalog, holds, oid, filter = "true"]) =>
      `select '${holds}', md5(o::text) from ${catalog} o where ${oid} >= ${FIRST_USER_OID} and ${filter}`,
  );
  const rows = await source.rows<{ name: string; sum: string }>(
    `select name, md5(string_agg(sum, '' order by sum collate "C")) as sum
     from (
       select format('%I.%I', nspname, relname) collate "C", sum
       from (${parts.join(" union all ")}) part (relation, sum)
       join pg_class c on c.oid = relation
       join pg_namespace n on n.oid = relnamespace
       where relkind not in ('i', 'I') and ${isUserSchema("nspname")} and c.oid <> all ($1) and ${notInExtension("pg_class", "c.oid")}
       union all ${[...standalone, ...rare].join(" union all ")}
     ) object (name, sum)
     group by name`,
    [leftOut],
  );
  return Object.fromEntries(rows.map(({ name, sum }) => [name, sum]));
}
