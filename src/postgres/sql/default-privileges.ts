import { LOCK } from "../locks/advisory.js";

/**
 * For each of this role's default privileges: the statements that set it aside, and those that bring it back. An entry for
 * a schema adds to the built-in privileges, and one for the whole database takes their place.
 */
const STATEMENTS = `
  select string_agg(case when extra then revoke else "grant" end, ';' order by not extra),
         string_agg(case when extra then "grant" else revoke end, ';' order by extra)
  from pg_catalog.pg_default_acl,
  lateral (select pg_catalog.acldefault(translate(defaclobjtype, 'S', 's')::"char", defaclrole) where defaclnamespace = 0
           union all select null where defaclnamespace <> 0) usual (acl),
  lateral (
    select true, * from (select * from aclexplode(defaclacl) except select * from aclexplode(acl)) more
    union all
    select false, * from (select * from aclexplode(acl) except select * from aclexplode(defaclacl)) fewer
  ) item (extra),
  concat('alter default privileges ', 'in schema ' || nullif(defaclnamespace, 0)::regnamespace) scope,
  concat(privilege_type, ' on ', case defaclobjtype when 'r' then 'tables' when 'S' then 'sequences' when 'f' then 'functions'
                                                    when 'T' then 'types' when 'n' then 'schemas' else 'large objects' end) what,
  coalesce(nullif(grantee, 0)::regrole::text, 'public') who,
  format('%s revoke %s from %s', scope, what, who) revoke,
  format('%s grant %s to %s %s', scope, what, who, case when is_grantable then 'with grant option' end) "grant"
  where pg_get_userbyid(defaclrole) = current_user`;

/**
 * Objects that are made between these two statements, in one transaction, get none of the role's default privileges: those
 * could open a private table, or our own state, to anyone. No other session sees them gone.
 */
export const WITHOUT_DEFAULTS = {
  before: `
    do $defaults$
    declare
      aside text;
      back text;
    begin
      if exists (select from pg_default_acl where pg_get_userbyid(defaclrole) = current_user) then
        perform pg_advisory_xact_lock(${LOCK.defaults});
        ${STATEMENTS} into aside, back;
      end if;
      perform set_config('rcdml.defaults', coalesce(back, ''), true);
      execute coalesce(aside, '');
    end $defaults$`,
  after: "do $$ begin execute current_setting('rcdml.defaults'); end $$",
};

export function withoutDefaults(sql: string): string {
  return `${WITHOUT_DEFAULTS.before}; ${sql}; ${WITHOUT_DEFAULTS.after}`;
}
