import { listed } from "../../plan/quantities.js";
import { ROLE_SETTINGS } from "../../postgres/sql/identifiers.js";
import { blocker, those } from "../../report/finding.js";
import { type Kind, reaching } from "../kind.js";

const IS_OFF = "setting ~* '^standard_conforming_strings=(of|f|n|0)'";

/** The server's own value cannot be seen, since our sessions have it on. */
export const STRING_ESCAPES: Kind = {
  applies: reaching(19),
  async find(scene) {
    const names = await scene.source.values<string>(`
      select coalesce('role ' || nullif(setrole, 0)::regrole, 'the database') from ${ROLE_SETTINGS} settings where ${IS_OFF}
      union select 'function ' || p.oid::regprocedure from pg_proc p, unnest(proconfig) setting
      where ${IS_OFF} and ${scene.moves("p.tableoid", "p.oid", "pronamespace")}
      order by 1`);
    return those(
      names.length > 0 &&
        blocker(
          "string-escapes",
          `From version 19 on, a backslash in a plain string is no escape. standard_conforming_strings is off for ${listed(names, 10)}.`,
          "Write such strings as E'…', then reset that setting on the source.",
        ),
    );
  },
};
