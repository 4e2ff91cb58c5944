import { listed } from "../../plan/quantities.js";
import { blocker, those, warning } from "../../report/finding.js";
import { always, type Kind } from "../kind.js";

/** SQL for what can be altered or replaced of a function `p`. */
export const FUNCTION_TRAITS =
  "concat(p.provolatile, p.prosecdef, p.proleakproof, p.proisstrict, p.proconfig, p.prosrc)";

/** PL/pgSQL is the last thing that initdb makes. */
const IS_LATER = "xmin::text::int8 > (select xmin::text::int8 from pg_language where lanname = 'plpgsql')";
/** Each built-in text search configuration has this many. */
const MAPPINGS = 19;

/** A grant rewrites a function's row too, so one that has any counts only if both sides are of one version: `$1`. */
const OBJECTS = `
  select tableoid, oid, ${FUNCTION_TRAITS}, ${IS_LATER} and (oid >= 16384 or proacl is null or $1) from pg_proc p where pronamespace = 11
  union all select tableoid, oid, concat(castcontext, castmethod), ${IS_LATER} from pg_cast where oid < 16384
  union all select tableoid, oid, dictinitoption, ${IS_LATER} from pg_ts_dict where dictnamespace = 11
  union all select c.tableoid, oid, mappings, oid >= 16384 or later or count <> ${MAPPINGS} from pg_ts_config c, lateral (
    select string_agg(concat(maptokentype, ' ', mapdict::regdictionary), ',' order by maptokentype, mapseqno) as mappings,
           bool_or(${IS_LATER}) as later, count(*)
    from pg_ts_config_map where mapcfg = c.oid) map where cfgnamespace = 11
  union all select tableoid, oid, '', true from pg_operator where oprnamespace = 11 and oid >= 16384
  union all select tableoid, oid, '', true from pg_opclass where opcnamespace = 11 and oid >= 16384
  union all select tableoid, oid, '', true from pg_type where oid >= 16384 and typnamespace = 11 and typrelid = 0 and typcategory <> 'A'
  union all select tableoid, oid, '', true from pg_class where oid >= 16384 and relnamespace = 11 and relkind <> 'i'`;

function described(condition: string): string {
  return `
    select pg_describe_object(catalog, object, 0) as name, coalesce(form, '') as form from (${OBJECTS}) objects (catalog, object, form, edited)
    where ${condition} order by 1`;
}

/** No dump has anything that is in `pg_catalog`. */
export const CATALOG_EDITS: Kind = {
  applies: always,
  async find({ source, target, given, versions }) {
    type Row = { name: string; form: string };
    const sameVersion = [versions[0] === versions[1]];
    const ours = await source.rows<Row>(
      described(
        "edited and not exists (select from pg_depend where (classid, objid, deptype) = (catalog, object, 'e'))",
      ),
      sameVersion,
    );
    if (ours.length === 0) return [];
    const theirs = new Map(
      (await target.rows<Row>(described("true"), sameVersion)).map(({ name, form }) => [name, form]),
    );
    const names = ours.flatMap(({ name, form }) => (theirs.get(name) === form ? [] : name));
    return those(
      names.length > 0 &&
        // A provider keeps functions of its own there.
        (given.isManaged ? warning : blocker)(
          "catalog-edits",
          `These were added to the source's pg_catalog or altered there, which does not move, so the target lacks them or has them in another form: ${listed(names, 10)}.`,
          "Make the same changes in the target's database, as a superuser. Or move what is yours to a schema of your own, with ALTER … SET SCHEMA.",
        ),
    );
  },
};
