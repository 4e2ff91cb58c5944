import type { Connection } from "../postgres/connect/connection.js";
import { OUR_SCHEMAS } from "../postgres/sql/home.js";
import { belongsToExtension, isLeftOut, isUserSchema } from "../postgres/sql/identifiers.js";
import type { Selection } from "../state/record.js";
import type { Relation } from "../state/tables.js";
import { type Choosable, choose } from "./selection.js";

export interface TableLeftBehind extends Relation {
  /** It stays with its schema, and not by the plan's `tables`. */
  withSchema: boolean;
}

export function leavesTablesBehind({ tables, schemas }: Selection): boolean {
  return tables.include.length + tables.exclude.length + (schemas?.exclude.length ?? 0) > 0;
}

/** The source's tables whose rows do not move. A partitioned table holds none itself. It reads little, and takes no lock. */
export async function readTablesLeftBehind(source: Connection, selection: Selection): Promise<TableLeftBehind[]> {
  if (!leavesTablesBehind(selection)) return [];
  const all = await source.rows<Choosable & TableLeftBehind>(`
    select c.oid, nspname as schema, relname as name, format('%I.%I', nspname, relname) as label,
           case relkind when 'r' then 'plain' else 'partitioned' end as kind, relispartition as "isPartition",
           array(select inhparent from pg_inherits where inhrelid = c.oid) as parents, not ${isUserSchema("nspname")} as "withSchema"
    from pg_class c join pg_namespace n on n.oid = relnamespace
    where relkind in ('r', 'p') and relpersistence <> 't' and c.oid >= 16384 and not ${belongsToExtension("c.oid")}
      and (${isUserSchema("nspname")} or ${isLeftOut("schemas", "nspname")} and nspname !~ '${OUR_SCHEMAS}')
    order by nspname, relname`);
  const candidates = all.filter(({ withSchema }) => !withSchema);
  const moving = new Set(choose(candidates, selection.tables).tables);
  return all.filter((table) => table.kind === "plain" && !moving.has(table));
}
