import { listed } from "../../plan/quantities.js";
import { those, warning } from "../../report/finding.js";
import { type Kind, reaching } from "../kind.js";
import { USES_DATABASE } from "../scene.js";

/** The migrating role is left out, since it is the admin of each role that `prepare` makes. */
export const ROLE_ADMINS: Kind = {
  applies: reaching(16),
  needs: "start",
  async find({ source, target }) {
    const [makers, admins] = await Promise.all([
      source.values<string>(
        `select rolname::text from pg_roles r where rolcreaterole and not rolsuper and rolname <> current_user and ${USES_DATABASE} order by 1`,
      ),
      target.values<string>("select pg_get_userbyid(member)::text from pg_auth_members where admin_option"),
    ]);
    const names = makers.filter((name) => !admins.includes(name));
    return those(
      names.length > 0 &&
        warning(
          "role-admins",
          `From version 16 on, CREATEROLE lets a role alter, grant and drop only the roles that it is an admin of. On the target, these are admins of none: ${listed(names, 10)}.`,
          "For each role that one of them manages, on the target: grant ROLE to MANAGER with admin true, inherit false, set false;",
        ),
    );
  },
};
