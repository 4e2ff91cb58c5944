import { listed } from "../../plan/quantities.js";
import { those, warning } from "../../report/finding.js";
import { type Kind, reaching } from "../kind.js";

/** Almost everywhere the new type is converted back, but RETURN QUERY wants the very type that is declared. */
export const EXTRACT_NUMERIC: Kind = {
  applies: reaching(14),
  async find(scene) {
    const names = (await scene.routines()).flatMap(({ signature, result, words }) =>
      result.includes("double precision") && /\breturn query [^;]*\bextract \(/.test(words) ? signature : [],
    );
    return those(
      names.length > 0 &&
        warning(
          "changed-functions",
          `From version 14 on, EXTRACT gives a numeric. These will fail if RETURN QUERY gives that for a double precision: ${listed(names, 10)}.`,
          "On the source, have them call date_part in its place.",
        ),
    );
  },
};
