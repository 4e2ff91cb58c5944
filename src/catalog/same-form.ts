import type { Connection } from "../postgres/connect/connection.js";
import type { Sides } from "../postgres/connect/workers.js";
import { isUserSchema } from "../postgres/sql/identifiers.js";
import { textIn } from "../postgres/sql/renames.js";

/** Each object that holds no rows, and what defines it, as text with no ids. */
export const FORMS = `
  select tableoid, oid, pronamespace, case prokind
           when 'a' then (select concat_ws(' ', aggkind, aggtransfn, aggfinalfn, aggtranstype::regtype, agginitval) from pg_aggregate where aggfnoid = p.oid)
           else pg_get_functiondef(oid) end
  from pg_proc p
  union all
  select tableoid, oid, typnamespace, concat_ws(' ', typtype, format_type(nullif(typbasetype, 0), typtypmod), typnotnull, typdefault, nullif(typcollation, 0)::regcollation,
           array(select enumlabel from pg_enum where enumtypid = t.oid order by enumsortorder),
           array(select conname || pg_get_constraintdef(oid) from pg_constraint where contypid = t.oid and contype = 'c' order by conname),
           array(select concat_ws(' ', attname, format_type(atttypid, atttypmod), nullif(attcollation, 0)::regcollation) from pg_attribute where attrelid = typrelid and not attisdropped order by attnum),
           (select rngsubtype::regtype from pg_range where rngtypid = t.oid))
  from pg_type t where typtype in ('d', 'e', 'r') or typrelid in (select oid from pg_class where relkind = 'c')
  union all select tableoid, oid, relnamespace, concat(reloptions, pg_get_viewdef(oid)) from pg_class where relkind = 'v'
  union all select c.tableoid, oid, relnamespace, (to_jsonb(s) - 'seqrelid')::text from pg_sequence s join pg_class c on oid = seqrelid
            where not exists (select from pg_depend where (classid, objid, refclassid) = (c.tableoid, oid, c.tableoid))
  union all select tableoid, oid, oprnamespace, concat_ws(' ', oprcode, oprcom::regoperator, oprnegate::regoperator) from pg_operator
  union all select tableoid, oid, null, concat_ws(' ', castfunc::regprocedure, castcontext, castmethod) from pg_cast
  union all select tableoid, oid, collnamespace, concat_ws(' ', collprovider, collisdeterministic, to_jsonb(c) ->> 'collicurules',
                     coalesce(to_jsonb(c) ->> 'colllocale', to_jsonb(c) ->> 'colliculocale', collcollate::text)) from pg_collation c
  union all select tableoid, oid, dictnamespace, concat((select tmplname from pg_ts_template where oid = dicttemplate), dictinitoption) from pg_ts_dict
  union all select tableoid, oid, cfgnamespace, array(
                     select concat(maptokentype, mapdict::regdictionary) from pg_ts_config_map where mapcfg = c.oid order by maptokentype, mapseqno)::text
            from pg_ts_config c`;

interface Form {
  address: string;
  name: string;
  form: string;
  /** A view's grants, since it will show the rows that move. */
  readers: string | null;
}

/** Printing a view locks its tables, so only those of these `names` are printed. */
function readForms(connection: Connection, names: string[] | null): Promise<Form[]> {
  return connection.rows<Form>(
    `select catalog || '/' || object as address, pg_describe_object(catalog, object, 0) as name, form,
            (select relacl::text from pg_class v where (v.tableoid, v.oid, relkind) = (catalog, object, 'v')) as readers
     from (${FORMS}) forms (catalog, object, namespace, form)
     where object >= 16384 and (namespace is null or namespace in (select oid from pg_namespace where ${isUserSchema("nspname")}))
       and not exists (select from pg_depend where (classid, objid) = (catalog, object) and deptype in ('e', 'i'))
       and ($1::text[] is null or pg_describe_object(catalog, object, 0) = any ($1))`,
    [names],
  );
}

/** The addresses of the source's definitions that the target already has in the same form, as from its template. */
export async function findAlike({ source, target }: Sides): Promise<Set<string>> {
  const theirs = new Map((await readForms(target, null)).map((each) => [each.name, each]));
  const read =
    theirs.size > 0
      ? await readForms(
          source,
          [...theirs.keys()].map((name) => textIn(source, name)),
        )
      : [];
  const ours = read.map((each) => ({ ...each, name: textIn(target, each.name), form: textIn(target, each.form) }));
  const isAlike = ({ name, form, readers }: Form): boolean =>
    theirs.get(name)?.form === form && (theirs.get(name)?.readers ?? readers) === readers;
  return new Set(ours.filter(isAlike).map(({ address }) => address));
}
