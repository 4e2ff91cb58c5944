import { listed } from "../../plan/quantities.js";
import type { Connection } from "../../postgres/connect/connection.js";
import { READS_HASHES } from "../../postgres/sql/identifiers.js";
import { blocker, those, warning } from "../../report/finding.js";
import { always, type Kind } from "../kind.js";
import { USES_DATABASE } from "../scene.js";

/** The methods by which a role can get in over the network: for each range of addresses, that of its first rule. */
function readMethods(target: Connection, role: string): Promise<string[]> {
  return target.values<string>(
    `select distinct on (address, netmask) auth_method from pg_hba_file_rules
     where type <> 'local' and auth_method <> 'reject' and database && array['all', current_database()::text]
       and (user_name && array['all', $1] or exists (
         select from pg_roles member, pg_roles g
         where member.rolname = $1 and '+' || g.rolname = any (user_name) and pg_has_role(member.oid, g.oid, 'member')))
     order by address, netmask, line_number`,
    [role],
  );
}

/** A rule that says md5 takes either kind of hash, and one that says scram-sha-256 only its own. */
export const MD5_PASSWORDS: Kind = {
  applies: always,
  async find({ source, target, versions }) {
    if (!(await source.value<boolean>(READS_HASHES))) return [];
    const hashed = await source.values<string>(
      `select rolname::text from pg_authid r where rolpassword like 'md5%' and ${USES_DATABASE} order by 1`,
    );
    if (hashed.length === 0) return [];
    const renewed = await target.values<string>(
      (await target.value<boolean>(READS_HASHES))
        ? "select rolname::text from pg_authid where coalesce(rolpassword, '') not like 'md5%'"
        : "select current_user::text",
    );
    const readsRules = await target.value<boolean>(
      "select has_table_privilege('pg_hba_file_rules', 'select') and has_function_privilege('pg_hba_file_rules()', 'execute')",
    );
    const [shutOut, doubtful]: [string[], string[]] = [[], []];
    for (const role of hashed.filter((name) => !renewed.includes(name))) {
      const scram = readsRules ? (await readMethods(target, role)).map((method) => method === "scram-sha-256") : [];
      if (scram.length > 0 && scram.every(Boolean)) shutOut.push(role);
      else if (!readsRules || scram.includes(true) || versions[1] >= 18) doubtful.push(role);
    }
    const fix = String.raw`Once the target has the roles, give each its password again there, in psql: set password_encryption = 'scram-sha-256'; and then \password NAME`;
    return those(
      shutOut.length > 0 &&
        blocker(
          "md5-passwords",
          `The target asks for SCRAM, and these roles have MD5 passwords, so they could not log in: ${listed(shutOut, 10)}.`,
          fix,
        ),
      doubtful.length > 0 &&
        warning(
          "md5-passwords",
          `These roles have MD5 passwords, which fail wherever the target asks for SCRAM, and which version 18 deprecates: ${listed(doubtful, 10)}.`,
          fix,
        ),
    );
  },
};
