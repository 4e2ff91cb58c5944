import { listed } from "../../plan/quantities.js";
import { stringIn } from "../../postgres/sql/syntax.js";
import { blocker, those } from "../../report/finding.js";
import { type Kind, reaching } from "../kind.js";

const PART = String.raw`[a-z_\P{ASCII}][\w$\P{ASCII}]*`;
const VALID = new RegExp(String.raw`^${PART}(\.${PART})*$`, "iu");

/** Each part of a custom setting's name must now be an identifier. */
export const SETTING_NAMES: Kind = {
  applies: reaching(14),
  async find(scene) {
    const found = (await scene.routines()).flatMap(({ signature, body }) => {
      const names = body.tokens
        .filter(({ kind }, at) => kind === "string" && at > 1 && body.isAt(at - 2, "SET_CONFIG ( ? ,"))
        .map(stringIn)
        .filter((name) => !VALID.test(name));
      return names.length > 0 ? `${signature} (${names.join(", ")})` : [];
    });
    return those(
      found.length > 0 &&
        blocker(
          "setting-names",
          `From version 14 on, a setting's name holds only letters, digits, _ and dots, so these will fail: ${listed(found, 10)}.`,
          "Rename each such setting on the source, and in the application.",
        ),
    );
  },
};
