import { listed } from "../../plan/quantities.js";
import { those, warning } from "../../report/finding.js";
import { type Kind, reaching } from "../kind.js";
import { USES_DATABASE } from "../scene.js";

const MAY_CREATE = "has_schema_privilege(r.oid, to_regnamespace('public'), 'create')";

/** Not everyone may create in a new database's `public`. A clone brings the old grant, if it can. */
export const PUBLIC_SCHEMA: Kind = {
  applies: reaching(15),
  needs: "definitions",
  async find({ source, target }) {
    const able = await source.values<string>(
      `select rolname::text from pg_roles r where not rolsuper and ${MAY_CREATE} and ${USES_DATABASE}`,
    );
    const names = await target.values<string>(
      `select quote_ident(rolname) from pg_roles r where rolname = any ($1) and not ${MAY_CREATE} order by 1`,
      [able],
    );
    return those(
      names.length > 0 &&
        warning(
          "public-schema",
          `These may create tables in the source's schema public, and not in the target's, so their next deploy may fail: ${listed(names, 10)}.`,
          `If they need to, on the target:\ngrant create on schema public to ${names.join(", ")};`,
        ),
    );
  },
};
