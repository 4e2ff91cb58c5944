import type { TableFilter } from "../plan/plan.js";
import type { Connection } from "../postgres/connect/connection.js";
import { isLeftOut, MOVED_EXTENSIONS, type QualifiedName } from "../postgres/sql/identifiers.js";
import { matches } from "./selection.js";

export interface ExtensionTable extends QualifiedName {
  label: string;
  extension: string;
  version: string;
  isSequence: boolean;
  /** The extension calls it configuration, and this is the WHERE clause for the user's rows. */
  condition: string | null;
  /** The transaction that made it the extension's. */
  since: string;
  readable: boolean;
  columns: { name: string; type: string }[];
  /** The columns of its primary key, if it has one. */
  key: string[];
}

/** Those that the plan does not leave behind. pg_cron's jobs move in a way of their own, and its log of runs stays. */
export async function readExtensionTables(connection: Connection, filter?: TableFilter): Promise<ExtensionTable[]> {
  const tables = await connection.rows<ExtensionTable>(`
    select nspname as schema, relname as name, c.oid::regclass::text as label, extname as extension, extversion as version, d.xmin::text as since,
           relkind = 'S' as "isSequence", extcondition[array_position(extconfig, c.oid)] as condition,
           has_table_privilege(c.oid, 'select') and has_schema_privilege(n.oid, 'usage') and not row_security_active(c.oid) as readable,
           array(select json_build_object('name', attname, 'type', format_type(atttypid, atttypmod)) from pg_attribute
                 where attrelid = c.oid and attnum > 0 and not attisdropped and attgenerated = '' order by attnum) as columns,
           array(select attname::text from pg_index join pg_attribute on attrelid = indrelid and attnum = any (indkey)
                 where indrelid = c.oid and indisprimary order by attnum) as key
    from ${MOVED_EXTENSIONS} e
    join pg_depend d on (refclassid, refobjid, deptype) = (e.tableoid, e.oid, 'e') and classid = 'pg_class'::regclass
    join pg_class c on c.oid = objid join pg_namespace n on n.oid = relnamespace
    where relkind in ('r', 'S') and extname <> 'pg_cron' and not ${isLeftOut("schemas", "nspname")} order by c.oid`);
  const matched = (patterns: string[], table: ExtensionTable): boolean =>
    patterns.some((pattern) => matches(pattern, table));
  return tables.filter(
    (table) =>
      !filter || ((filter.include.length === 0 || matched(filter.include, table)) && !matched(filter.exclude, table)),
  );
}
