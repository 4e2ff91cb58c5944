import { listed } from "../../plan/quantities.js";
import type { Connection } from "../../postgres/connect/connection.js";
import { readLocaleOptions } from "../../postgres/sql/locale.js";
import { warning } from "../../report/finding.js";
import { always, type Kind } from "../kind.js";

/** Of Ö, é, ß and the Turkish i, which have the same numbers in UTF8 and LATIN1. */
const BEHAVIOUR = String.raw`
  array[lower(chr(214)), upper(chr(233)), upper(chr(223)), upper('i'), lower('I'),
        (chr(214) ~ '\w')::text, to_tsvector('simple', chr(214))::text]::text`;

function readClasses(connection: Connection, tries: boolean): Promise<{ name: string; behaviour: string }> {
  return connection.row(`
    select concat_ws(' with ', datctype, coalesce(to_jsonb(d) ->> 'datlocale', to_jsonb(d) ->> 'daticulocale'), nullif(getdatabaseencoding(), 'UTF8')::text) as name,
           ${tries ? BEHAVIOUR : "datctype::text"} as behaviour
    from pg_database d where datname = current_database()`);
}

/** Two locales with different names often treat letters alike, so they are tried where that can be done. */
export const CHARACTER_CLASSES: Kind = {
  applies: always,
  needs: "start",
  async find(scene) {
    const { source, target } = scene;
    const tries = [source, target].every(({ encoding }) => encoding === "UTF8" || encoding === "LATIN1");
    const [ours, theirs] = await Promise.all([readClasses(source, tries), readClasses(target, tries)]);
    if (ours.behaviour === theirs.behaviour) return [];
    const callers = await scene.callers(["lower", "upper", "initcap", "to_tsvector", "texticlike", "texticregexeq"]);
    const names = callers.length > 0 ? ` That affects ${listed(callers.map(({ name }) => name))}.` : "";
    const isVersion = ours.name === theirs.name;
    const cause = isVersion
      ? `the two servers read the same locale, ${ours.name}, in different ways`
      : `the source's lc_ctype is ${ours.name} and the target's ${theirs.name}`;
    return [
      warning(
        "character-classes",
        `lower(), ILIKE, citext, regular expressions and text search will treat letters outside ASCII differently: ${cause}.${names}`,
        isVersion
          ? "No setting changes that. Try the application's searches on the target."
          : `If that is not meant, create the target's database with: template template0 ${await readLocaleOptions(source)}`,
      ),
    ];
  },
};
