import type { Connection } from "../postgres/connect/connection.js";
import type { Sides } from "../postgres/connect/workers.js";
import { LOCK } from "../postgres/locks/advisory.js";
import { HOME, STAGING } from "../postgres/sql/home.js";
import { identifier } from "../postgres/sql/identifiers.js";
import { hasDump, type MigrationRecord } from "./record.js";
import { namingIn } from "../postgres/sql/renames.js";

/*
 * pg_dump fails on any table that it may not read. Ours hold copies of the moved rows, so they are open to just the roles
 * that can read all of those already. A grant cannot follow those roles' rights, so it is reviewed before more is staged.
 */

type Scope = Pick<MigrationRecord, "name" | "selection">;

interface Role {
  name: string;
  /** Those whose privileges it has, itself included. */
  inherits: string[];
}

/** All but those that have the rights of the state's owner. */
const OTHERS = `
  select rolname as name, array(select rolname::text from pg_roles above where pg_has_role(r.oid, above.oid, 'usage')) as inherits
  from pg_roles r
  where rolname !~ '^pg_' and not pg_has_role(r.oid, (select nspowner from pg_namespace where nspname = '${STAGING}'), 'usage')`;

const GRANTEES = `
  select pg_get_userbyid(grantee)::text from pg_class, aclexplode(relacl)
  where oid = '${STAGING}.changes'::regclass and grantee not in (0, relowner) and privilege_type = 'SELECT'`;

const moved = (target: Connection): string => `
  select (select c.oid from pg_class c join pg_namespace n on n.oid = relnamespace
          where (nspname, relname) = ((${namingIn(target, "definition ->> 'schema'")})::name, (definition ->> 'name')::name))
  from ${HOME}.tables`;
const PUBLISHED = "select prrelid from pg_publication_rel join pg_publication p on p.oid = prpubid where pubname = $1";

/** Those of the roles for which a row or a column of these tables is out of reach. */
function findOutsiders(connection: Connection, tables: string, parameters: unknown[]): Promise<string[]> {
  return connection.values<string>(
    `select rolname from pg_roles r where rolname = any ($${parameters.length}) and exists (
       select from pg_class c where c.oid in (${tables}) and not (
         has_schema_privilege(r.oid, relnamespace, 'usage') and has_table_privilege(r.oid, c.oid, 'select')
         and (not relrowsecurity or rolsuper or rolbypassrls or not relforcerowsecurity and pg_has_role(r.oid, relowner, 'usage'))))`,
    parameters,
  );
}

/** Says which of the roles must not read our tables, and to which of them and their groups those may be granted. */
async function judge(
  { source, target }: Sides,
  { name, selection }: Scope,
  roles: Role[],
): Promise<{ outsiders: Role[]; admits: (role: string) => boolean }> {
  const names = roles.map(({ name }) => name);
  const [published, onSource, onTarget] = await Promise.all([
    source.values<number>(PUBLISHED, [name]),
    // A right that a role has lost on the source is about to be lost on the target.
    hasDump(selection) && selection.grants !== "drop" ? findOutsiders(source, PUBLISHED, [name, names]) : [],
    findOutsiders(target, moved(target), [names]),
  ]);
  // Nobody has rights yet on a table that the target is still to get, and a raw copy has what its transform leaves out.
  const settled =
    !selection.transforms?.length &&
    (await target.value<boolean>(
      `select coalesce(bool_and(oid is not null), false) and $1 <@ array(select oid from ${HOME}.tables) from (${moved(target)}) moved (oid)`,
      [published],
    ));
  const barred = new Set([...onSource, ...onTarget]);
  const outsiders = roles.filter(({ name }) => barred.has(name));
  // A group's grant reaches its members, and its BYPASSRLS does not.
  const reaching = new Set(outsiders.flatMap(({ inherits }) => inherits));
  return { outsiders, admits: (role) => settled && !reaching.has(role) };
}

function onOurObjects(verb: "grant" | "revoke", roles: string[]): string {
  const whom = `${verb === "grant" ? "to" : "from"} ${roles.map(identifier).join(", ")}`;
  // A GRANT locks no table, and fails if another GRANT or a TRUNCATE writes the table's row meanwhile.
  return `select pg_advisory_xact_lock(${LOCK.readers}); lock table ${STAGING}.changes in access share mode;
          ${verb} select on all tables in schema ${HOME}, ${STAGING} ${whom};
          ${verb} select on all sequences in schema ${HOME}, ${STAGING} ${whom}`;
}

/** When the target has all the source's tables: at the end of the copy, and after a schema change. */
export async function openToBackups(sides: Sides, scope: Scope): Promise<void> {
  const { target } = sides;
  await closeToOutsiders(target, () => Promise.resolve(sides.source), scope);
  const roles = await target.rows<Role>(`${OTHERS} and not has_table_privilege(r.oid, '${STAGING}.changes', 'select')`);
  if (roles.length === 0) return;
  const { admits } = await judge(sides, scope, roles);
  const admitted = roles.map(({ name }) => name).filter(admits);
  if (admitted.length > 0) await target.run(onOurObjects("grant", admitted));
}

/** For the tables that an upgrade has added: they are open to those, and only those, who can read staging. */
export async function openLikeStaging(target: Connection): Promise<void> {
  const grantees = await target.values<string>(GRANTEES);
  if (grantees.length > 0) await target.run(onOurObjects("grant", grantees));
  if (await target.value<boolean>(`select relrowsecurity from pg_class where oid = '${STAGING}.changes'::regclass`))
    await hideRows(target);
}

/** Before rows are staged. Where no other role can read them, it is one small query. */
export async function closeToOutsiders(
  target: Connection,
  source: () => Promise<Connection>,
  scope: Scope,
): Promise<void> {
  const readers = await target.rows<Role>(`${OTHERS} and has_table_privilege(r.oid, '${STAGING}.changes', 'select')`);
  if (readers.length === 0) return;
  const [{ outsiders, admits }, grantees] = await Promise.all([
    judge({ source: await source(), target }, scope, readers),
    target.values<string>(GRANTEES),
  ]);
  const unwanted = grantees.filter((role) => !admits(role));
  if (unwanted.length > 0) await target.run(onOurObjects("revoke", unwanted));
  if (outsiders.some(({ inherits }) => inherits.includes("pg_read_all_data"))) await hideRows(target);
}

/** `pg_read_all_data` needs no grant. Only row security keeps it out, as that does on the application's tables. */
async function hideRows(target: Connection): Promise<void> {
  const tables = await target.values<string>(`
    select oid::regclass::text from pg_class
    where relkind = 'r' and not relrowsecurity
      and (relnamespace = '${STAGING}'::regnamespace or oid in (to_regclass('${HOME}.suspects'), to_regclass('${HOME}.ranges')))`);
  for (const table of tables) await target.run(`alter table ${table} enable row level security`);
}
