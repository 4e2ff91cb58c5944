import { listed } from "../../plan/quantities.js";
import { MOVED_EXTENSIONS } from "../../postgres/sql/identifiers.js";
import { blocker, those, warning } from "../../report/finding.js";
import { always, type Kind } from "../kind.js";
import { FUNCTION_TRAITS } from "./catalog-edits.js";

interface Member {
  extension: string;
  name: string;
  /** It joined after the extension was made or last updated. */
  joined: boolean;
  /** It is a function that was altered since. */
  altered: boolean;
  traits: string;
  /** Its extension's, if it has grants. Those rewrite its row as an ALTER does. */
  version: string | null;
}

/** Tables are left to the check of extensions' rows, and a type that another object implies to that object. */
const MEMBERS = `
  select quote_ident(extname) as extension, (pg_identify_object(classid, objid, 0)).type || ' ' || (pg_identify_object(classid, objid, 0)).identity as name,
         age(d.xmin) < age(made.xmin) as joined, coalesce(age(p.xmin) < least(age(d.xmin), age(made.xmin)), false) as altered, ${FUNCTION_TRAITS} as traits,
         case when proacl is not null then made.extversion end as version
  from ${MOVED_EXTENSIONS} e join pg_extension made using (oid, extname)
  join pg_depend d on (refclassid, refobjid, deptype) = (made.tableoid, made.oid, 'e')
  left join pg_proc p on (p.tableoid, p.oid) = (classid, objid)
  where extname <> 'plpgsql'
    and not exists (select from pg_class c where (c.tableoid, c.oid) = (classid, objid) and relkind in ('r', 'p'))
    and not exists (select from pg_depend whole where (whole.classid, whole.objid, whole.deptype) = (d.classid, d.objid, 'i'))`;

/** A dump has only CREATE EXTENSION, which makes what the extension's script does. */
export const EXTENSION_EDITS: Kind = {
  applies: always,
  needs: "definitions",
  async find({ source, target }) {
    const ours = await source.rows<Member>(MEMBERS);
    // pg_upgrade adds each member by itself.
    const made = new Set(ours.flatMap(({ extension, joined }) => (joined ? [] : extension)));
    const edited = ours.filter(({ extension, joined, altered }) => altered || (joined && made.has(extension)));
    if (edited.length === 0) return [];
    const theirs = await target.rows<Member>(MEMBERS);
    const present = new Set(theirs.map(({ extension }) => extension));
    const versions = new Set(
      await target.values<string>("select quote_ident(extname) || extversion from pg_extension"),
    );
    const traits = new Map(theirs.map((member) => [member.name, member.traits]));
    const added = edited.filter(({ extension, name, joined }) => joined && present.has(extension) && !traits.has(name));
    const altered = edited.filter(
      (each) =>
        each.altered &&
        (each.version === null || versions.has(each.extension + each.version)) &&
        (traits.get(each.name) ?? each.traits) !== each.traits,
    );
    const names = (members: Member[]): string =>
      listed(
        members.map(({ name, extension }) => `${name} of ${extension}`),
        10,
      );
    return those(
      added.length > 0 &&
        blocker(
          "extension-edits",
          `These were added to an extension on the source, so the target will lack them: ${names(added)}.`,
          `To have them move like any other, on the source:\n${added.map(({ extension, name }) => `alter extension ${extension} drop ${name};`).join("\n")}`,
        ),
      altered.length > 0 &&
        warning(
          "extension-edits",
          `These were altered on the source, and the target will have them as their extension makes them: ${names(altered)}.`,
          "Create the extension on the target before the copy, and repeat each change there.",
        ),
    );
  },
};
