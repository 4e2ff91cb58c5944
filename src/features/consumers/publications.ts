import { createHash } from "node:crypto";
import { dropPublication } from "../../changes/publication.js";
import type { Connection } from "../../postgres/connect/connection.js";
import type { Server } from "../../postgres/connect/server.js";
import { cannot } from "../../postgres/connect/sqlstate.js";
import { inBatchesOf } from "../../postgres/locks/lock-table.js";
import { atHome, HOME, OUR_SCHEMAS } from "../../postgres/sql/home.js";
import { readResidents } from "../../state/homes.js";
import { identifier, literal, qualified, type QualifiedName } from "../../postgres/sql/identifiers.js";
import { withSlotSnapshot } from "../../postgres/wal/slots.js";

/*
 * FOR ALL TABLES would send our state to the consumers. So in a database that holds that state, such a publication is
 * narrowed to the user's schemas, or before version 15 to the user's tables. Its comment says so, and it is widened again in
 * the transaction that drops the state.
 */
const NARROWED = "rcdml cleanup makes this FOR ALL TABLES again.\n";
const IS_USERS = `nspname !~ '^pg_' and nspname <> 'information_schema' and nspname !~ '${OUR_SCHEMAS}'`;
const DRAFT = `${HOME}_draft`;

interface Member extends QualifiedName {
  /** Its column list and its row filter. */
  clauses: string;
}

export interface Publication {
  name: string;
  owner: string;
  comment: string | null;
  options: string;
  /** Also while it is narrowed. */
  allTables: boolean;
  narrowed: boolean;
  schemas: string[];
  tables: Member[];
  /** This role may drop it. */
  isOurs: boolean;
  /** It has sequences, or leaves tables out, as version 19 allows. */
  isUnknown: boolean;
}

/** The user's. The notes of a stream are left out of its comment, since they hold the source's oids. */
export async function readPublications(
  database: Connection,
  { version }: Pick<Server, "version">,
): Promise<Publication[]> {
  const since15 = (sql: string, before: string): string => (version >= 15_00_00 ? sql : before);
  const columns = `' (' || (select string_agg(quote_ident(attname), ', ' order by attnum) from pg_attribute
                            where attrelid = prrelid and attnum = any (prattrs)) || ')'`;
  return database.rows<Publication>(
    `select pubname as name, pg_get_userbyid(pubowner) as owner, pg_has_role(pubowner, 'usage') as "isOurs",
            puballtables or narrowed as "allTables", narrowed,
            case when narrowed then nullif(substr(comment, length($1) + 1), '') when comment !~ '^{"format"' then comment end as comment,
            format('publish = %L, publish_via_partition_root = %s%s',
                   concat_ws(', ', case when pubinsert then 'insert' end, case when pubupdate then 'update' end,
                                   case when pubdelete then 'delete' end, case when pubtruncate then 'truncate' end),
                   pubviaroot::text, case when to_jsonb(p) ->> 'pubgencols' = 's' then ', publish_generated_columns = stored' end) as options,
            array(${since15(
              "select nspname::text from pg_publication_namespace join pg_namespace n on n.oid = pnnspid where pnpubid = p.oid order by nspname",
              "select '' where false",
            )}) as schemas,
            array(select json_build_object('schema', nspname, 'name', relname, 'clauses',
                                           ${since15(`concat(${columns}, ' where (' || pg_get_expr(prqual, prrelid) || ')')`, "''")})
                  from pg_publication_rel join pg_class c on c.oid = prrelid join pg_namespace n on n.oid = relnamespace
                  where prpubid = p.oid order by nspname, relname) as tables,
            to_jsonb(p) @> '{"puballsequences": true}' or puballtables and p.oid in (select prpubid from pg_publication_rel) as "isUnknown"
     from pg_publication p, obj_description(p.oid, 'pg_publication') comment, coalesce(starts_with(comment, $1), false) narrowed
     where pubname !~ '^rcdml_' order by pubname`,
    [NARROWED],
  );
}

export function digestOf(publications: Publication[]): string {
  return createHash("sha256").update(JSON.stringify(publications)).digest("hex");
}

/** What a publication can name. */
export async function readContents(database: Connection): Promise<Pick<Publication, "schemas" | "tables">> {
  const [schemas, tables] = await Promise.all([
    database.values<string>(`select nspname from pg_namespace where ${IS_USERS} order by nspname`),
    database.rows<Member>(`
      select nspname as schema, relname as name, '' as clauses from pg_class join pg_namespace n on n.oid = relnamespace
      where relkind in ('r', 'p') and relpersistence = 'p' and ${IS_USERS} order by nspname, relname`),
  ]);
  return { schemas, tables };
}

export function narrowed(
  publication: Publication,
  { schemas, tables }: Pick<Publication, "schemas" | "tables">,
  { version }: Pick<Server, "version">,
): Publication {
  return {
    ...publication,
    narrowed: true,
    ...(version >= 15_00_00 ? { schemas, tables: [] } : { schemas: [], tables }),
  };
}

/** Equal for two publications that would be made alike. */
export function definitionOf(publication: Publication): string {
  return [publication.options, ...membersOf(publication).toSorted(), finishing(publication)].join("\n");
}

function membersOf({ schemas, tables }: Publication): string[] {
  return [
    ...tables.map((table) => `table only ${qualified(table)}${table.clauses}`),
    ...schemas.map((schema) => `tables in schema ${identifier(schema)}`),
  ];
}

/** Only a superuser can be given one that has whole schemas, and not every role may give one away. It then stays ours. */
function finishing({ name, owner, comment, narrowed }: Publication): string {
  const text = narrowed ? NARROWED + (comment ?? "") : comment;
  const giving = `begin alter publication ${identifier(name)} owner to ${identifier(owner)};
                  exception when insufficient_privilege or undefined_object then end`;
  return `comment on publication ${identifier(name)} is ${text === null ? "null" : literal(text)}; do ${literal(giving)}`;
}

/** It is built under another name, a few tables at a time, and then takes the place of any that has its own. */
export async function putPublication(
  database: Connection,
  publication: Publication,
  patience: number,
  beforeSwap?: () => Promise<void>,
): Promise<void> {
  const name = identifier(publication.name);
  const run = (sql: string): Promise<number> =>
    database
      .run(`set local lock_timeout = ${Math.ceil(patience)}; ${sql}`)
      .catch(
        cannot(`create the publication ${publication.name}`, "Remove the cause, then run the same command again."),
      );
  await dropPublication(database, atHome(DRAFT, database.home), patience);
  await run(`create publication ${DRAFT} with (${publication.options})`);
  for (const members of inBatchesOf(100, membersOf(publication)))
    await run(members.map((member) => `alter publication ${DRAFT} add ${member}`).join(";"));
  await beforeSwap?.();
  await run(
    `drop publication if exists ${name}; alter publication ${DRAFT} rename to ${name}; ${finishing(publication)}`,
  );
}

/**
 * For a database that is in use. A transaction from before the draft could be decoded against it, and would find it empty.
 * Making a slot waits for all such.
 */
export async function narrowPublications(database: Connection, server: Server, patience: number): Promise<void> {
  const outlast = (): Promise<void> => withSlotSnapshot(server, patience, () => Promise.resolve());
  for (const publication of await readPublications(database, server))
    if (publication.allTables)
      await putPublication(database, narrowed(publication, await readContents(database), server), patience, outlast);
}

/** The statements that undo the narrowing, unless another migration has tables here, and drop what a kill has left. */
export async function widening(database: Connection): Promise<string> {
  const { version, hasDraft } = await database.row<{ version: number; hasDraft: boolean }>(`
    select current_setting('server_version_num')::int as version, '${DRAFT}' in (select pubname from pg_publication) as "hasDraft"`);
  const isShared = (await readResidents(database)).some(({ home, hasState }) => hasState && home !== database.home);
  const statements = (await readPublications(database, { version }))
    .filter(({ narrowed }) => narrowed && !isShared)
    .map(
      (each) => `
        drop publication ${identifier(each.name)};
        create publication ${identifier(each.name)} for all tables with (${each.options});
        ${finishing({ ...each, narrowed: false })};`,
    );
  return statements.join("") + (hasDraft ? `drop publication ${DRAFT}` : "");
}
