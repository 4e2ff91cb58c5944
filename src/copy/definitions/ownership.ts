import type { Connection } from "../../postgres/connect/connection.js";
import { identifier, literal } from "../../postgres/sql/identifiers.js";
import { type Edit, nameIn, Sql, type Token } from "../../postgres/sql/syntax.js";
import type { Selection } from "../../state/record.js";
import type { Entry } from "./archive.js";

export type Ownership = Pick<Selection, "owners" | "grants" | "forward" | "amongOthers" | "othersObjects">;

/** Who gets, on the target, what this role is granted. */
export function granteeOf(role: string, { owners }: Ownership): string {
  return typeof owners === "object" && Object.hasOwn(owners, role) ? (owners[role] as string) : role;
}

/** Who gets what this role owns. */
export function ownerOf(role: string, access: Ownership): string {
  return typeof access.owners === "string" ? access.owners : granteeOf(role, access);
}

/** For a rollback: gives what is new to the roles that the plan had replaced, unless the source has a use for the new ones too. */
export async function reverseOwners(source: Connection, { owners }: Ownership): Promise<Record<string, string>> {
  if (owners === undefined) return {};
  const used = await source.values<string>(`
    select pg_get_userbyid(owner) from (
      select lomowner from pg_largeobject_metadata union all select relowner from pg_class where oid >= 16384 and relkind in ('r', 'p')
    ) owned (owner) group by owner order by count(*) desc`);
  const pairs =
    typeof owners === "object" ? Object.entries(owners) : used.slice(0, 1).map((role) => [role, owners] as const);
  return Object.fromEntries(pairs.filter(([, to]) => !used.includes(to)).map(([from, to]) => [to, from]));
}

/** The roles that a grant or a policy names. A dump quotes them all. */
function rolesIn(statement: Sql): Token[] {
  const sql = statement.before("USING").before("WITH CHECK");
  return [sql.after("FOR ROLE").slice(0, 1), sql.after("TO"), sql.after("FROM"), sql.after("AUTHORIZATION")]
    .flatMap(({ tokens }) => tokens)
    .filter(({ kind }) => kind === "quoted");
}

/** The dump's entries as the plan's `owners` and `grants` have them. */
export function withAccess(entries: Entry[], access: Ownership): Entry[] {
  const kept = entries.filter(({ kind }) => access.grants !== "drop" || !kind.endsWith("ACL"));
  if (access.owners === undefined) return kept;
  return kept.map((entry) => {
    // An owner's own privileges go with the object.
    const mapped = (role: string): string =>
      role === entry.owner && entry.kind !== "POLICY" ? ownerOf(role, access) : granteeOf(role, access);
    const renamed = (sql: Sql): string =>
      sql.edited(
        sql
          .split(";")
          .flatMap(rolesIn)
          .map((role) => [role, identifier(mapped(nameIn(role)))]),
      );
    const sql = /ACL$|^POLICY$/.test(entry.kind) ? renamed(Sql.of(entry.sql)) : entry.sql;
    const builtIn = entry.owner === "" || entry.owner === "pg_database_owner";
    return { ...entry, sql, owner: builtIn ? entry.owner : ownerOf(entry.owner, access) };
  });
}

/**
 * A dump has a grant that was passed on made by its grantor, in a way that takes a superuser. Being a member of that role does
 * as well. Failing that, the owner makes it, which gives the same access.
 */
export function withoutSuperuser(text: string): string {
  if (!text.includes("SESSION AUTHORIZATION")) return text;
  const sql = Sql.of(text);
  return sql.edited(
    sql.split(";").flatMap((statement): Edit[] => {
      if (statement.startsWith("RESET SESSION AUTHORIZATION")) return [[statement, "reset role"]];
      const role = statement.after("SET SESSION AUTHORIZATION").text;
      const trial = `begin set local role ${role}; exception when insufficient_privilege then end`;
      return role ? [[statement, `do ${literal(trial)}`]] : [];
    }),
  );
}
