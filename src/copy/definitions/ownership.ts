import type { Connection } from "../../postgres/connect/connection.js";
import { identifier, literal, QUOTED, unquoted } from "../../postgres/sql/identifiers.js";
import type { Selection } from "../../state/record.js";
import type { Entry } from "./archive.js";

export type Ownership = Pick<Selection, "owners" | "grants" | "forward">;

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

/** A dump quotes every name, so a keyword outside quotes is a keyword. */
const ROLES = new RegExp(
  String.raw`'(?:[^']|'')*'|\b(TO|FROM|FOR ROLE|AUTHORIZATION) ((?:${QUOTED}|PUBLIC)(?:, (?:${QUOTED}|PUBLIC))*)|${QUOTED}|\b(USING|WITH CHECK) \([^]*`,
  "g",
);

/** The dump's entries as the plan's `owners` and `grants` have them. */
export function withAccess(entries: Entry[], access: Ownership): Entry[] {
  const kept = entries.filter(({ kind }) => access.grants !== "drop" || !kind.endsWith("ACL"));
  if (access.owners === undefined) return kept;
  return kept.map((entry) => {
    // An owner's own privileges go with the object.
    const mapped = (role: string): string =>
      role === entry.owner && entry.kind !== "POLICY" ? ownerOf(role, access) : granteeOf(role, access);
    const renamed = (list: string): string =>
      list.replace(new RegExp(QUOTED, "g"), (name) => identifier(mapped(unquoted(name))));
    const sql = /ACL$|^POLICY$/.test(entry.kind)
      ? entry.sql.replace(ROLES, (whole, word?: string, list?: string) => (list ? `${word} ${renamed(list)}` : whole))
      : entry.sql;
    const builtIn = entry.owner === "" || entry.owner === "pg_database_owner";
    return { ...entry, sql, owner: builtIn ? entry.owner : ownerOf(entry.owner, access) };
  });
}

/**
 * A dump has a grant that was passed on made by its grantor, in a way that takes a superuser. Being a member of that role does
 * as well. Failing that, the owner makes it, which gives the same access.
 */
export function withoutSuperuser(sql: string): string {
  return sql
    .replace(
      new RegExp(`^SET SESSION AUTHORIZATION (${QUOTED});$`, "gm"),
      (_, role: string) =>
        `do ${literal(`begin set local role ${role}; exception when insufficient_privilege then end`)};`,
    )
    .replace(/^RESET SESSION AUTHORIZATION;$/gm, "reset role;");
}
