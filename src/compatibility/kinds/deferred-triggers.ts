import { listed } from "../../plan/quantities.js";
import { those, warning } from "../../report/finding.js";
import { type Kind, reaching } from "../kind.js";

/** It matters only to a trigger that asks for the role, in a transaction that changes it. */
export const DEFERRED_TRIGGERS: Kind = {
  applies: reaching(18),
  async find(scene) {
    const names = await scene.source.values<string>(String.raw`
      select format('%I on %s', tgname, c.oid::regclass) from pg_trigger join pg_class c on c.oid = tgrelid join pg_proc p on p.oid = tgfoid
      where tgdeferrable and not tgisinternal and tgparentid = 0 and not prosecdef and prosrc collate "C" ~* '\mcurrent_(user|role)\M' and ${scene.moves()}
      order by 1`);
    return those(
      names.length > 0 &&
        warning(
          "deferred-triggers",
          `From version 18 on, a deferred trigger runs as the role that made the change, and not the one that commits. These ask for current_user: ${listed(names, 10)}.`,
          "If the role that logged in is meant, have them ask for session_user.",
        ),
    );
  },
};
