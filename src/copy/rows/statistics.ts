import { analyzeTables } from "../../apply/pins.js";
import type { Connection } from "../../postgres/connect/connection.js";
import { isUserSchema } from "../../postgres/sql/identifiers.js";
import type { Relation } from "../../state/tables.js";

const UNANALYZED = `
  with wanting (relation) as (
    select indrelid from pg_index join pg_class i on i.oid = indexrelid join pg_namespace n on n.oid = relnamespace
    where indexprs is not null and relkind = 'i'
      and not exists (select from pg_stats where (schemaname, tablename) = (nspname, relname))
    union
    select stxrelid from pg_statistic_ext join pg_namespace n on n.oid = stxnamespace
    where not exists (
      select from pg_stats_ext where (statistics_schemaname, statistics_name) = (nspname, stxname)
        and num_nonnulls(n_distinct, dependencies, most_common_vals) > 0)
  )
  select c.oid, nspname as schema, relname as name, format('%I.%I', nspname, relname) as label
  from wanting join pg_class c on c.oid = relation join pg_namespace n on n.oid = relnamespace
  where ${isUserSchema("nspname")} and pg_has_role(relowner, 'usage')
    and (relkind = 'p' or relkind = 'r' and pg_relation_size(c.oid) > 0)`;

/** An expression index or extended statistics that came after the table's rows have no statistics, and autovacuum does not notice. */
export async function analyzeNewExpressions(target: Connection): Promise<void> {
  for (const table of await target.rows<Relation>(UNANALYZED)) await analyzeTables(target, [table]);
}
