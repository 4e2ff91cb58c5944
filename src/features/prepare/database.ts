import { granteeOf, ownerOf } from "../../copy/definitions/ownership.js";
import type { Connection } from "../../postgres/connect/connection.js";
import { HOME } from "../../postgres/sql/home.js";
import { identifier, makingExtensionSchema, MOVED_EXTENSIONS } from "../../postgres/sql/identifiers.js";
import { PROVIDED_ROLE } from "../../preflight/providers.js";
import type { Selection } from "../../state/record.js";
import { change, type Change, type Changes, settingChange, splitSetting } from "./steps.js";

/** What belongs to a database as a whole, and so is in no dump of its schema. */
export interface Database {
  name: string;
  owner: string;
  /** With no role, it is the database's own. */
  settings: { role: string | null; setting: string }[];
  /** With no role, it is granted to everyone. The owner's are left out. */
  grants: { role: string | null; privilege: string; grantable: boolean }[];
  extensions: { name: string; schema: string }[];
}

/** `switch.hosts` makes a sealed source read-only, and the live target must not follow it. */
const CLOSED_BY_US = `(
  setrole = 0 and setting = 'default_transaction_read_only=on'
  and coalesce(obj_description(to_regnamespace('${HOME}'), 'pg_namespace') like '%"hosts":true%', false))`;

export function readDatabase(connection: Connection): Promise<Database> {
  return connection.row<Database>(`
    select datname as name, pg_get_userbyid(datdba) as owner,
           array(select json_build_object('role', pg_get_userbyid(nullif(setrole, 0)), 'setting', setting)
                 from pg_db_role_setting, unnest(setconfig) setting
                 where setdatabase = d.oid and not ${CLOSED_BY_US} order by setrole) as settings,
           array(select json_build_object('role', pg_get_userbyid(nullif(grantee, 0)), 'privilege', lower(privilege_type), 'grantable', is_grantable)
                 from aclexplode(coalesce(datacl, acldefault('d', datdba))) where grantee <> datdba) as grants,
           array(select json_build_object('name', extname, 'schema', extschema) from ${MOVED_EXTENSIONS} e order by oid) as extensions
    from pg_database d where datname = current_database()`);
}

/** A database as CREATE DATABASE leaves it. */
export function newDatabase(name: string, owner: string): Database {
  const grants = ["connect", "temporary"].map((privilege) => ({ role: null, privilege, grantable: false }));
  return { name, owner, grants, settings: [], extensions: [{ name: "plpgsql", schema: "pg_catalog" }] };
}

/** The source's, with the plan's roles in place of its own, and without a provider's. `me` takes a provider's database. */
export function wantedDatabase(source: Database, access: Selection, me: string): Database {
  const mapped = <Entry extends { role: string | null }>(entries: Entry[]): Entry[] =>
    entries
      .map((entry) => ({ ...entry, role: entry.role && granteeOf(entry.role, access) }))
      .filter(({ role }) => !PROVIDED_ROLE.test(role ?? ""));
  const owner = ownerOf(source.owner, access);
  return {
    ...source,
    owner: PROVIDED_ROLE.test(owner) ? me : owner,
    settings: mapped(source.settings).filter(
      ({ setting }) => access.tablespaces !== "drop" || !/^(default_tablespace|temp_tablespaces)=/.test(setting),
    ),
    grants: access.grants === "drop" ? newDatabase("", "").grants : mapped(source.grants),
  };
}

/** A setting that the target has with another value is the operator's, and so is a grant that only the target has. */
export function planDatabase(wanted: Database, present: Database, { access }: { access: boolean }): Changes {
  const database = `database ${identifier(present.name)}`;
  const nameOf = ({ role, setting }: Database["settings"][number]): string =>
    `${splitSetting(setting)[0]}${role === null ? "" : ` of ${role}`}`;
  const values = new Map(present.settings.map((each) => [nameOf(each), each.setting]));
  const lacks = ({ grants, owner }: Database, { role, privilege }: Database["grants"][number]): boolean =>
    role !== owner && !grants.some((grant) => grant.role === role && grant.privilege === privilege);

  const rights = [
    ...wanted.grants
      .filter((grant) => lacks(present, grant))
      .map(
        ({ role, privilege, grantable }) =>
          `grant ${privilege} on ${database} to ${role === null ? "public" : identifier(role)}${grantable ? " with grant option" : ""}`,
      ),
    ...present.grants
      .filter((grant) => grant.role === null && lacks(wanted, grant))
      .map(({ privilege }) => `revoke ${privilege} on ${database} from public`),
    ...(wanted.owner === present.owner ? [] : [`alter ${database} owner to ${identifier(wanted.owner)}`]),
  ];
  return {
    steps: [
      ...wanted.settings
        .filter((each) => !values.has(nameOf(each)))
        .map(({ role, setting }) =>
          settingChange(role === null ? `alter ${database}` : `alter role ${identifier(role)} in ${database}`, setting),
        ),
      ...(access ? rights.map((sql) => change(sql)) : []),
    ],
    differences: wanted.settings
      .filter((each) => (values.get(nameOf(each)) ?? each.setting) !== each.setting)
      .map((each) => `The setting ${nameOf(each)} has another value in the target database.`),
  };
}

/** In the order in which the source made them, so that each comes after those that it needs. */
export function planExtensions(wanted: Database, present: Database, me: string): Change[] {
  return wanted.extensions
    .filter(({ name }) => !present.extensions.some((extension) => extension.name === name))
    .map(({ name, schema }) => {
      const home = makingExtensionSchema(identifier(schema), identifier(me));
      return change(`${home}create extension if not exists ${identifier(name)} with schema ${identifier(schema)}`);
    });
}
