import type { Entry } from "../copy/definitions/archive.js";
import { refusal } from "../errors.js";
import type { Connection } from "../postgres/connect/connection.js";
import type { Server } from "../postgres/connect/server.js";
import type { Connected, Sides } from "../postgres/connect/workers.js";
import { identifier, isUserSchema } from "../postgres/sql/identifiers.js";
import { type Rename, schemaIn, textIn } from "../postgres/sql/renames.js";
import { loadParser } from "../postgres/sql/syntax.js";
import type { Selection } from "../state/record.js";

const MEMBERS = `
  with named (catalog, oid, name, is_routine, schema) as (
    select tableoid, oid, proname, true, pronamespace from pg_proc
    union all select tableoid, oid, oprname, true, oprnamespace from pg_operator
    union all select tableoid, oid, relname, false, relnamespace from pg_class where relkind <> 'c'
    union all select tableoid, oid, typname, false, typnamespace from pg_type
              where typrelid not in (select oid from pg_class where relkind <> 'c')
    union all select tableoid, oid, opcname, false, opcnamespace from pg_opclass
    union all select tableoid, oid, opfname, false, opfnamespace from pg_opfamily
    union all select tableoid, oid, collname, false, collnamespace from pg_collation
    union all select tableoid, oid, cfgname, false, cfgnamespace from pg_ts_config
    union all select tableoid, oid, dictname, false, dictnamespace from pg_ts_dict
    union all select tableoid, oid, tmplname, false, tmplnamespace from pg_ts_template
    union all select tableoid, oid, prsname, false, prsnamespace from pg_ts_parser)
  select coalesce(json_object_agg(name, own), '{}') from (
    select name, array[bool_or(objid is null and is_routine), bool_or(objid is null and not is_routine)] as own
    from named left join pg_depend on (classid, objid, deptype) = (catalog, oid, 'e')
    where schema = to_regnamespace(quote_ident($1)) group by name having count(objid) > 0) shared`;

/** Tells a server what it calls the other's schemas. `other` is a connection to that, unless it is lost. */
export async function learnRenames(
  server: Server,
  own: Connection,
  other: Connection | undefined,
  pairs: [string, string][],
): Promise<void> {
  const read = async ([from, to]: [string, string]): Promise<Rename> => ({
    from,
    to,
    label: await own.value<string>("select quote_ident($1)", [to]),
    members: (await other?.value<Rename["members"]>(MEMBERS, [from])) ?? {},
  });
  if (pairs.length === 0) return;
  await loadParser();
  server.address = { ...server.address, renames: await Promise.all(pairs.map(read)) };
}

export async function learnBothWays({ servers, source, target }: Connected, { schemas }: Selection): Promise<void> {
  const pairs = source === target ? [] : Object.entries(schemas?.rename ?? {});
  await learnRenames(
    servers.source,
    source,
    target,
    pairs.map(([from, to]) => [to, from]),
  );
  await learnRenames(servers.target, target, source, pairs);
}

/** The user's schemas, but for a `public` that holds nothing of theirs. */
export function readUsedSchemas(database: Connection): Promise<string[]> {
  return database.values<string>(`
    select nspname::text from pg_namespace n where ${isUserSchema("nspname")} and (nspname <> 'public' or exists (
      select from pg_depend d where (refclassid, refobjid) = (n.tableoid, n.oid) and classid <> 'pg_extension'::regclass and classid <> 0
        and not exists (select from pg_depend where (classid, objid) = (d.classid, d.objid) and deptype in ('e', 'i'))))`);
}

const PG_NAMESPACE = 2615;

/** A dump takes the schema `public` for granted, and gives its grants only where they are not a new database's. */
const PUBLIC = `
  select n.oid, case when nspowner = to_regrole('pg_database_owner') then pg_get_userbyid(datdba)
                     when nspowner <> 10 then pg_get_userbyid(nspowner) else '' end as owner,
         array(select format('GRANT %s ON SCHEMA "public" TO %s%s;', privilege_type,
                             case grantee when 0 then 'PUBLIC' else '"' || replace(pg_get_userbyid(grantee), '"', '""') || '"' end,
                             case when is_grantable then ' WITH GRANT OPTION' end)
               from aclexplode(nspacl) where grantee <> nspowner) as grants
  from pg_namespace n, pg_database where nspname = 'public' and datname = current_database()`;

function schemaOf({ kind, tag, schema }: Entry, names: string[]): string {
  return kind === "SCHEMA" ? tag : (names.find((name) => tag === `SCHEMA ${identifier(name)}`) ?? schema);
}

/** A dump's entries, as they are to be on the target. In a rollback, only those `within` these schemas are the migration's. */
export async function renamedEntries({ source, target }: Sides, dump: Entry[], within?: string[]): Promise<Entry[]> {
  if (target.renames.length === 0) return dump;
  const names = target.renames.map(({ from }) => from);
  const taken = within
    ? undefined
    : target.renames.find(({ to }) => dump.some(({ kind, schema }) => schema === to && kind !== "ACL"));
  if (taken)
    throw refusal(
      "bad-plan",
      `The source now has a schema ${taken.to}, which is the name that ${taken.from} has on the target.`,
      "Give it another name on the source, then run the same command again.",
    );
  // The target's schema public and its extensions are its other tenants' too.
  const isShared = (entry: Entry): boolean =>
    (!within && entry.schema === "" && schemaOf(entry, ["public"]) === "public" && !names.includes("public")) ||
    (entry.kind === "COMMENT" && entry.tag.startsWith("EXTENSION "));
  let entries = dump.filter((entry) => !isShared(entry) && (within?.includes(schemaOf(entry, within)) ?? true));
  const isOfSchema = (entry: Entry): boolean => entry.schema === "" && names.includes(schemaOf(entry, names));
  const spare = 1 + dump.reduce((most, { id }) => Math.max(most, id), 0);

  // An extension stays in the old schema, where the target's other tenants may have it too.
  const homes = new Set(entries.flatMap(({ kind, needs }) => (kind === "EXTENSION" ? needs : [])));
  const kept = entries
    .filter(
      (entry) =>
        isOfSchema(entry) &&
        schemaOf(entry, names) !== "public" &&
        [entry.id, ...entry.needs].some((id) => homes.has(id)),
    )
    .map((entry) => ({
      ...entry,
      id: entry.id + 2 * spare,
      catalog: 0,
      needs: entry.needs.map((id) => id + 2 * spare),
    }));

  type Public = { oid: number; owner: string; grants: string[] };
  for (const { oid, owner, grants } of names.includes("public") ? await source.rows<Public>(PUBLIC) : []) {
    const blank = {
      schema: "",
      beforeRows: true,
      drop: "",
      tablespace: null,
      accessMethod: null,
      owner,
      catalog: 0,
      oid: 0,
    };
    const [sql, drop] = ['CREATE SCHEMA "public";\n', 'DROP SCHEMA "public";\n'];
    const id = entries.find(({ kind, tag }) => kind === "SCHEMA" && tag === "public")?.id ?? spare;
    entries = [
      { ...blank, id, kind: "SCHEMA", tag: "public", catalog: PG_NAMESPACE, oid, sql, drop, needs: [] },
      ...(grants.length > 0
        ? [{ ...blank, id: spare + 1, kind: "ACL", tag: 'SCHEMA "public"', sql: grants.join("\n"), needs: [id] }]
        : []),
      ...entries.filter((entry) => !isOfSchema(entry) || schemaOf(entry, names) !== "public"),
    ];
  }

  const byId = new Map(entries.map((entry) => [entry.id, entry]));
  const rename = (entry: Entry): Entry => {
    if (entry.kind === "EXTENSION")
      return { ...entry, drop: "", needs: entry.needs.filter((id) => !isOfSchema(byId.get(id) ?? entry)) };
    const related = [entry, ...entry.needs.flatMap((id) => byId.get(id) ?? [])];
    const uses = (name: string): boolean => related.some(({ tag }) => tag === name || tag.startsWith(`${name}(`));
    const text = (sql: string): string => textIn(target, sql, { quoted: true, uses });
    const tag = entry.kind === "SCHEMA" ? schemaIn(target, entry.tag) : isOfSchema(entry) ? text(entry.tag) : entry.tag;
    return { ...entry, tag, schema: schemaIn(target, entry.schema), sql: text(entry.sql), drop: text(entry.drop) };
  };
  return [...kept, ...entries.map(rename)];
}
