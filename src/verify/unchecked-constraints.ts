import type { Connection } from "../postgres/connect/connection.js";
import type { Sides } from "../postgres/connect/workers.js";
import { loadParser, Sql } from "../postgres/sql/syntax.js";
import { textIn } from "../postgres/sql/renames.js";

export interface UncheckedConstraint {
  oid: number;
  /** Such as `the foreign key a of public.b`. */
  name: string;
  /** The rest of a FROM clause for the rows that break it. */
  breaches: string;
}

/**
 * Triggers enforce foreign keys and deferrable constraints, and rows are written in replica mode, which silences them. A
 * copy keeps the source's constraints all the same, but a rule need not. These are the ones that touch some tables,
 * their partitions or their parents.
 */
export function readUncheckedConstraints(
  target: Connection,
  tableOids: number[],
  among?: number[],
): Promise<UncheckedConstraint[]> {
  return target.rows(
    `with recursive
     below (oid) as (select unnest($1::oid[]) union select inhrelid from below join pg_inherits on inhparent = oid),
     family (oid) as (table below union select inhparent from family join pg_inherits on inhrelid = oid),
     constraints as (
       select *, format('%I of %s', conname, conrelid::regclass) as name,
              (select case relkind when 'r' then 'only ' else '' end || c.oid::regclass from pg_class c where c.oid = conrelid) as own,
              (select case relkind when 'r' then 'only ' else '' end || c.oid::regclass from pg_class c where c.oid = confrelid) as other
       from pg_constraint k
       where convalidated and conparentid = 0 and not coalesce((to_jsonb(k) ->> 'conperiod')::boolean, false)
         and (conrelid in (table family) or confrelid in (table family)) and ($2::oid[] is null or oid = any ($2))
     )
     select 'the foreign key ' || name as name, oid,
            format('%s c where (%s) and not exists (select from %s p where %s)', own, given, other, matched) as breaches
     from constraints, lateral (
       select string_agg(format('num_nulls(c.%I) = 0', c.attname), case confmatchtype when 'f' then ' or ' else ' and ' end) as given,
              string_agg(format('p.%I::%s operator(%s.%s) c.%I::%s%s', p.attname, format_type(oprleft, -1), oprnamespace::regnamespace, oprname,
                                c.attname, format_type(oprright, -1), ' collate ' || nullif(nullif(p.attcollation, c.attcollation), 0)::regcollation), ' and ') as matched
       from unnest(conkey, confkey, conpfeqop) pair (child, parent, operator)
       join pg_attribute c on (c.attrelid, c.attnum) = (conrelid, child)
       join pg_attribute p on (p.attrelid, p.attnum) = (confrelid, parent)
       join pg_operator o on o.oid = operator
     ) columns
     where contype = 'f'
     union all
     select 'the constraint ' || name, constraints.oid,
            case contype
              when 'x' then format('%1$s a where exists (select from %1$s b where (a.tableoid, a.ctid) <> (b.tableoid, b.ctid) and %2$s)',
                                   format('(select tableoid, ctid, %s from %s where %s)', terms, own, coalesce(pg_get_expr(indpred, indrelid), 'true')), clash)
              else format('(select count(*) over (partition by %1$s) as copies from %2$s where %3$s) alike where copies > 1', keys, own,
                          case when (to_jsonb(i) ->> 'indnullsnotdistinct')::boolean then 'true' else format('num_nulls(%s) = 0', keys) end)
            end
     from constraints join pg_index i on indexrelid = conindid, lateral (
       select string_agg(term, ', ') as keys, string_agg(format('%s as v%s', term, place), ', ') as terms,
              string_agg(format('a.v%1$s operator(%2$s.%3$s) b.v%1$s', place, oprnamespace::regnamespace, oprname), ' and ') as clash
       from generate_series(1, indnkeyatts) place
       cross join pg_get_indexdef(indexrelid, place, false) term
       left join pg_operator o on o.oid = conexclop[place]
     ) columns
     where contype in ('p', 'u', 'x') and condeferrable
     order by 1`,
    [tableOids, among ?? null],
  );
}

/** Each constraint that triggers enforce. */
const RULES = `
  select oid, conrelid::regclass::text as table, pg_get_constraintdef(oid) as definition
  from pg_constraint k
  where (convalidated or oid = any ($1)) and conparentid = 0 and (contype = 'f' or contype in ('p', 'u', 'x') and condeferrable)
    and not exists (select from pg_trigger where tgconstraint = k.oid and tgenabled not in ('O', 'A'))`;

type Rule = { oid: number; table: string; definition: string };

/** In words that do not depend on the server. What a foreign key does about a delete is left out. */
function demandOf({ table, definition }: Rule): string {
  const [demand] = Sql.of(definition).clauses("ON UPDATE", "ON DELETE", "DEFERRABLE", "NOT VALID");
  return `${table} ${demand.text}`;
}

function unmatched(rules: Rule[], others: Rule[], wording: (rule: Rule) => string): Rule[] {
  const known = new Set(others.map(wording));
  return rules.filter((rule) => !known.has(wording(rule)));
}

/** Those of the target's, on these tables, that the source does not enforce too. It has enforced its `lenient` keys for every row that moves. */
export async function readLoneConstraints(
  { source, target }: Sides,
  tables: number[],
  lenient: number[] = [],
): Promise<UncheckedConstraint[]> {
  const [read, ours] = await Promise.all([source.rows<Rule>(RULES, [lenient]), target.rows<Rule>(RULES, [[]])]);
  const theirs = read.map(({ oid, table, definition }) => ({
    oid,
    table: textIn(target, table),
    definition: textIn(target, definition),
  }));
  // A rollback does this inside the pause, so only those that differ are read.
  const unlike = unmatched(ours, theirs, ({ table, definition }) => `${table} ${definition}`);
  if (unlike.length === 0) return [];
  await loadParser();
  const affected = new Set(unlike.map(({ table }) => table));
  const rivals = theirs.filter(({ table }) => affected.has(table));
  const lone = unmatched(unlike, rivals, demandOf).map(({ oid }) => oid);
  return lone.length === 0 ? [] : readUncheckedConstraints(target, tables, lone);
}
