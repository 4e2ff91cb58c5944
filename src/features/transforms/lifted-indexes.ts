import type { Connection } from "../../postgres/connect/connection.js";
import { ServerError } from "../../postgres/connect/sqlstate.js";

interface Index {
  oid: number;
  name: string;
  table: string;
  partitioned: boolean;
  /** The partitioned index that it is attached to, and the one at the top. */
  parent: string | null;
  root: number;
  create: string;
  /** Makes its constraint. For a partitioned index, that makes the index too. */
  constrain: string | null;
  drop: string;
  comments: string;
  tablespace: string;
  /** These statements say all that there is to it, and nothing else needs it. */
  liftable: boolean;
}

export interface LiftedIndexes {
  /** One for each index of each table that holds rows. They can run side by side. */
  builds: { label: string; sql: string }[];
  /** Then this makes them constraints again, and joins them into their partitioned indexes. It reads no rows. */
  attach: string;
}

/**
 * Drops the indexes of an empty table and of its partitions, and returns what makes them again. Building an index is
 * several times faster than filling it row by row, and the partitions' can be built side by side. If they could not be made
 * again, as without a privilege, they stay.
 */
export async function liftIndexes(
  target: Connection,
  tableOid: number,
  asRun: (sql: string) => string,
): Promise<LiftedIndexes> {
  const all = await target.rows<Index>(INDEXES, [tableOid]);
  const staying = new Set(all.filter(({ liftable }) => !liftable).map(({ root }) => root));
  const roots = all.filter(({ oid, root }) => oid === root && !staying.has(root));
  const lifted = all.filter((index) => roots.some(({ oid }) => oid === index.root));
  const result = {
    builds: lifted
      .filter(({ partitioned }) => !partitioned)
      .map(({ name, tablespace, create }) => ({ label: `build index ${name}`, sql: `${tablespace}; ${create}` })),
    attach: [
      ...lifted.map(({ partitioned, tablespace, constrain, create }) =>
        partitioned ? `${tablespace}; ${constrain ?? create}` : constrain,
      ),
      ...lifted.map(({ parent, name }) => parent && `alter index ${parent} attach partition ${name}`),
      ...lifted.map(({ comments }) => comments),
    ]
      .filter(Boolean)
      .join(";\n"),
  };
  const drop = roots.map((index) => index.drop).join(";");
  const remake = asRun([...result.builds.map(({ sql }) => sql), result.attach].join(";"));
  try {
    await target.run(`savepoint lifting; ${drop}; savepoint trial; ${remake}; rollback to trial; release lifting`);
    return result;
  } catch (error) {
    if (!(error instanceof ServerError)) throw error;
    await target.run("rollback to lifting");
    return { builds: [], attach: "" };
  }
}

/** The deepest first: a partitioned index is valid once each of its partitions is there and valid. */
const INDEXES = `
  select indexrelid as oid, name, "table", relkind = 'I' as partitioned,
         (select inhparent::regclass::text from pg_inherits where inhrelid = indexrelid) as parent,
         coalesce(pg_partition_root(indexrelid), indexrelid)::oid as root,
         pg_get_indexdef(indexrelid) as create,
         case when k.oid is not null then format('alter table only %s add constraint %I %s', "table", conname,
           case relkind when 'I' then pg_get_constraintdef(k.oid) else
             format('%s using index %I %s %s', case contype when 'p' then 'primary key' else 'unique' end, relname,
                    case when condeferrable then 'deferrable' end, case when condeferred then 'initially deferred' end) end)
         end as constrain,
         case when k.oid is null then 'drop index ' || name else format('alter table %s drop constraint %I', "table", conname) end as drop,
         concat_ws(';', format('comment on index %s is ', name) || quote_literal(obj_description(indexrelid, 'pg_class')),
                   'comment on constraint ' || quote_ident(conname) || ' on ' || "table" || ' is ' || quote_literal(obj_description(k.oid, 'pg_constraint'))) as comments,
         format('set local default_tablespace = %L', coalesce((select spcname from pg_tablespace where oid = reltablespace), '')) as tablespace,
         indisvalid and not indisexclusion and not indisreplident and not indisclustered
           and not (relkind = 'I' and k.oid is not null and reloptions is not null)
           and not exists (select from pg_attribute where attrelid = indexrelid and attstattarget > 0)
           and not exists (
             select from pg_depend where deptype = 'n' and (refclassid, refobjid) in ((i.tableoid, i.oid), (k.tableoid, k.oid))
           ) as liftable
  from pg_index
  join pg_class i on i.oid = indexrelid
  left join pg_constraint k on conindid = indexrelid and conrelid = indrelid and contype in ('p', 'u', 'x'),
  lateral (select indexrelid::regclass::text as name, indrelid::regclass::text as "table") names
  where indrelid = $1 or indrelid in (select relid from pg_partition_tree($1::oid::regclass))
  order by (select count(*) from pg_partition_ancestors(indexrelid)) desc, indexrelid`;
