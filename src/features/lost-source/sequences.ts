import type { Connection } from "../../postgres/connect/connection.js";
import { belongsToExtension, isUserSchema } from "../../postgres/sql/identifiers.js";

interface Use {
  oid: number;
  label: string;
  ascends: boolean;
  /** Queries that each give the furthest value in one column that draws on it. */
  furthest: string[];
}

/** A column draws on a sequence that it owns, or that its default calls. A value at the end of its range was not drawn from it. */
const USES = `
  with drawing (sequence, relation, number) as (
    select objid, refobjid, refobjsubid from pg_depend
    where classid = 'pg_class'::regclass and refclassid = 'pg_class'::regclass and deptype in ('a', 'i')
    union select refobjid, adrelid, adnum from pg_depend join pg_attrdef d on d.oid = objid
    where classid = 'pg_attrdef'::regclass and refclassid = 'pg_class'::regclass)
  select c.oid, format('%I.%I', nspname, relname) as label, seqincrement > 0 as ascends, array(
    select format(case when seqincrement > 0 then 'select max(%I)::numeric from %s where %1$I < %3$s'
                       else 'select min(%I)::numeric from %s where %1$I > %4$s' end, attname, relation::regclass, seqmax, seqmin)
    from drawing join pg_class t on t.oid = relation join pg_attribute on (attrelid, attnum) = (relation, number)
    join pg_type y on y.oid = atttypid
    where sequence = c.oid and t.relkind in ('r', 'p') and typcategory = 'N') as furthest
  from pg_class c join pg_sequence on seqrelid = c.oid join pg_namespace n on n.oid = relnamespace
  where relpersistence <> 't' and ${isUserSchema("nspname")} and not ${belongsToExtension("c.oid")}
    and has_sequence_privilege(seqrelid, 'update')`;

/** Sets each sequence past the values that its columns hold, and never back. Returns those that no column of numbers tells of. */
export async function setPastColumns(target: Connection): Promise<string[]> {
  const uses = await target.rows<Use>(USES);
  for (const { oid, label, ascends, furthest } of uses.filter(({ furthest }) => furthest.length > 0)) {
    const [pick, past] = ascends ? ["max", ">="] : ["min", "<="];
    await target.run(`
      select setval(${oid}, value::int8)
      from (select ${pick}(value) from (${furthest.join(" union all ")}) found (value)) furthest (value), ${label}
      where value ${past} last_value`);
  }
  return uses.flatMap(({ label, furthest }) => (furthest.length === 0 ? label : []));
}
