import { type Ownership, granteeOf } from "../../copy/definitions/ownership.js";
import type { Connection } from "../../postgres/connect/connection.js";
import type { Side } from "../../postgres/connect/sqlstate.js";
import type { Sides } from "../../postgres/connect/workers.js";
import { identifier, literal, READS_HASHES } from "../../postgres/sql/identifiers.js";
import { PASSWORDLESS_GROUP, PROVIDED_ROLE } from "../../preflight/providers.js";
import type { UsedRole } from "../../preflight/roles.js";
import { change, type Change, type Changes, HIDDEN, settingChange } from "./steps.js";

/** Each of these takes more than the right to create roles, so each has a statement of its own, which may fail alone. */
const POWERS = {
  rolsuper: "superuser",
  rolcreatedb: "createdb",
  rolcreaterole: "createrole",
  rolreplication: "replication",
  rolbypassrls: "bypassrls",
};
const ATTRIBUTES = { ...POWERS, rolcanlogin: "login", rolinherit: "inherit" };

type Role = Record<keyof typeof ATTRIBUTES, boolean> & {
  name: string;
  limit: number;
  until: string | null;
  settings: string[];
  groups: { name: string; admin: boolean; inherit: boolean | null; set: boolean | null }[];
};

export interface RoleChanges extends Changes {
  /** The new roles that can log in, and whose passwords could not be read. */
  needPasswords: string[];
}

async function readRoles(connection: Connection): Promise<Map<string, Role>> {
  const roles = await connection.rows<Role>(`
    select rolname as name, ${Object.keys(ATTRIBUTES).join(", ")}, rolconnlimit as limit, rolvaliduntil::text as until,
           array(select unnest(setconfig) from pg_db_role_setting where (setrole, setdatabase) = (r.oid, 0)) as settings,
           array(select json_build_object('name', pg_get_userbyid(roleid), 'admin', bool_or(admin_option),
                                          'inherit', bool_or((to_jsonb(m) ->> 'inherit_option')::bool), 'set', bool_or((to_jsonb(m) ->> 'set_option')::bool))
                 from pg_auth_members m where member = r.oid group by roleid order by roleid) as groups
    from pg_roles r order by rolname`);
  return new Map(roles.map((role) => [role.name, role]));
}

async function readPasswords(source: Connection): Promise<Map<string, string | null> | undefined> {
  if (!(await source.value<boolean>(READS_HASHES))) return undefined;
  const rows = await source.rows<{ name: string; hash: string | null }>(
    "select rolname as name, rolpassword as hash from pg_authid",
  );
  return new Map(rows.map(({ name, hash }) => [name, hash]));
}

/** Those that are named, whoever gets in as a member of one, and the groups that all of them belong to. */
function withKin(named: string[], roles: Map<string, Role>, access: Ownership): Set<string> {
  const all = new Set(named);
  const groupsOf = (name: string): string[] =>
    roles.get(name)?.groups.map((group) => granteeOf(group.name, access)) ?? [];
  const reaches = new Set([
    ...named.filter((name) => !PROVIDED_ROLE.test(name)),
    "pg_read_all_data",
    "pg_write_all_data",
  ]);
  for (const group of reaches)
    for (const member of roles.keys())
      if (groupsOf(member).includes(group) && !PROVIDED_ROLE.test(member) && granteeOf(member, access) === member)
        [all, reaches].forEach((set) => set.add(member));
  for (const name of all) if (!PROVIDED_ROLE.test(name)) groupsOf(name).forEach((group) => all.add(group));
  return new Set([...all].filter((name) => !PROVIDED_ROLE.test(name)));
}

/** A role that the target has is never altered. The migrating role joins the new owners, or it could give them nothing. */
export async function planRoles({ source, target }: Sides, used: UsedRole[], access: Ownership): Promise<RoleChanges> {
  const [ours, theirs, passwords] = await Promise.all([readRoles(source), readRoles(target), readPasswords(source)]);
  const me = await target.row<{ name: string; superuser: boolean; modern: boolean }>(`
    select current_user as name, current_setting('is_superuser')::bool as superuser, current_setting('server_version_num')::int >= 160000 as modern`);
  const wanted = withKin(
    used.map(({ name }) => name),
    ours,
    access,
  );
  const made = new Set([...wanted].filter((name) => !theirs.has(name)));
  const roles = [...wanted].flatMap((name) => ours.get(name) ?? []);

  const memberships = roles.flatMap((member) =>
    member.groups
      .map((group) => ({ ...group, name: granteeOf(group.name, access), member: member.name }))
      .filter(({ name }) => name !== member.name)
      .filter(
        ({ name, inherit, set }) =>
          (inherit !== false || set !== false) && !theirs.get(member.name)?.groups.some((group) => group.name === name),
      ),
  );
  const isJoined = (group: string): boolean =>
    memberships.some(
      ({ name, member, inherit, set }) => name === group && member === me.name && inherit !== false && set !== false,
    );
  const joined = used.filter(({ name, owns }) => owns && made.has(name) && !me.superuser && !isJoined(name));
  type Membership = (typeof memberships)[number];
  const isNew = ({ name, member }: Membership): boolean => made.has(name) || made.has(member);
  const mine = new Set([me.name, ...joined.map(({ name }) => name)]);
  for (const role of mine)
    for (const { name } of [
      ...(theirs.get(role)?.groups ?? []),
      ...memberships.filter((each) => each.member === role && isNew(each) && wanted.has(each.name)),
    ])
      mine.add(name);
  /** Undefined if the membership is granted. */
  const whyNot = (membership: Membership): string | undefined => {
    const { name, member } = membership;
    if (!wanted.has(name) && !theirs.has(name)) return " The target has no such role.";
    if (!isNew(membership)) return "";
    if (PASSWORDLESS_GROUP.test(name))
      return mine.has(member) && !mine.has(name)
        ? ` Grant it after the move: ${me.name} is a member of ${member}, and could lose its login by password.`
        : undefined;
    return wanted.has(name) || /^(pg_|rds_replication$)/.test(name)
      ? undefined
      : " Grant it by hand if it needs those powers.";
  };
  return {
    steps: [
      ...[...made].flatMap((name) => creation(name, ours.get(name), passwords?.get(name))),
      ...memberships
        .filter((each) => whyNot(each) === undefined)
        .map(({ name, member, admin, inherit, set }) => {
          const options = [
            ...(admin ? ["admin option"] : []),
            ...(me.modern && inherit !== null ? [`inherit ${inherit}`, `set ${set}`] : []),
          ];
          // From 16 on, whoever makes a role is its admin already, and may not grant that to itself.
          const given = member === me.name ? options.filter((option) => option !== "admin option") : options;
          return change(
            `grant ${identifier(name)} to ${identifier(member)}${given.length > 0 ? ` with ${given.join(", ")}` : ""}`,
          );
        }),
      ...joined.map(({ name }) => change(`grant ${identifier(name)} to ${identifier(me.name)}`)),
    ],
    differences: [
      ...roles.flatMap((role) => describeDifference(role, theirs.get(role.name)) ?? []),
      ...memberships.flatMap((each) => {
        const why = whyNot(each);
        return why === undefined ? [] : `${each.member} is a member of ${each.name} only on the source.${why}`;
      }),
    ],
    needPasswords: passwords ? [] : [...made].filter((name) => ours.get(name)?.rolcanlogin),
  };
}

/** A role that only the plan names has no attributes. */
function creation(name: string, role: Role | undefined, hash: string | null | undefined): Change[] {
  const [create, alter] = [`create role ${identifier(name)}`, `alter role ${identifier(name)}`];
  if (!role) return [change(create)];
  const start = [
    create,
    role.rolcanlogin && "login",
    !role.rolinherit && "noinherit",
    role.limit >= 0 && `connection limit ${role.limit}`,
    role.until !== null && `valid until ${literal(role.until)}`,
  ]
    .filter(Boolean)
    .join(" ");
  return [
    hash ? change(`${start} password ${literal(hash)}`, `${start} password ${HIDDEN}`) : change(start),
    ...role.settings.map((setting) => settingChange(alter, setting)),
    ...Object.entries(POWERS).flatMap(([column, word]) =>
      role[column as keyof typeof POWERS] ? change(`${alter} ${word}`) : [],
    ),
  ];
}

function describeDifference(ours: Role, theirs: Role | undefined): string | undefined {
  if (!theirs) return undefined;
  const traits = (role: Role): string[] => [
    ...Object.entries(ATTRIBUTES).flatMap(([column, word]) => (role[column as keyof typeof ATTRIBUTES] ? word : [])),
    ...(role.limit >= 0 ? [`connection limit ${role.limit}`] : []),
    ...role.settings.map((setting) => settingChange("", setting).shown.trim()),
  ];
  const only = (one: Role, other: Role, side: Side): string[] => {
    const own = traits(one).filter((trait) => !traits(other).includes(trait));
    return own.length > 0 ? [`${own.join(", ")} only on the ${side}`] : [];
  };
  const parts = [...only(ours, theirs, "source"), ...only(theirs, ours, "target")];
  return parts.length > 0 ? `The role ${ours.name} has ${parts.join("; and ")}.` : undefined;
}
