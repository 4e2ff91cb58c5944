import type { Connection } from "../postgres/connect/connection.js";
import { arrayLiteral, belongsToExtension, isUserSchema } from "../postgres/sql/identifiers.js";

/** A valid foreign key with rows that move at one end, and at the other rows that each side keeps for itself. */
export interface CrossingKey {
  oid: number;
  child: string;
  parent: string;
  /** The child's columns, as a list. */
  columns: string;
  /** Those of the given tables that hold the child's rows. Null if the parent's rows move, or not all of the child's. */
  holders: number[] | null;
  /** The table at the end whose rows do not move. */
  outside: string;
}

/** `moving` stands for its partitions too. An extension's own tables are brought over in another way. */
export function readCrossingKeys(connection: Connection, moving: number[]): Promise<CrossingKey[]> {
  return connection.rows<CrossingKey>(
    `-- The statistics of the catalog are stale just after a schema is made.
     set local enable_nestloop = off;
     with recursive
     moving (oid, holder) as (
       select oid, oid from unnest(${arrayLiteral(moving)}::oid[]) oid
       union
       select inhrelid, holder from moving join pg_inherits on inhparent = oid join pg_class c on c.oid = inhrelid where relispartition
     ),
     keys as (select * from pg_constraint where contype = 'f' and convalidated and conparentid = 0),
     trees (root, oid) as (
       select oid, oid from (select conrelid from keys union select confrelid from keys) ends (oid)
       union all
       select root, inhrelid from trees join pg_inherits on inhparent = oid join pg_class c on c.oid = inhrelid where relispartition
     ),
     ends as materialized (
       select root, array_agg(distinct holder) filter (where holder is not null) as holders,
              bool_or(holder is null and not (${belongsToExtension("c.oid")} and ${isUserSchema("nspname")})) as stays
       from trees join pg_class c using (oid) join pg_namespace n on n.oid = relnamespace left join moving on moving.oid = c.oid
       where relkind = 'r' group by root
     )
     select k.oid, conrelid::regclass::text as child, confrelid::regclass::text as parent,
            (select string_agg(quote_ident(attname), ', ' order by place)
             from unnest(conkey) with ordinality key (number, place) join pg_attribute on (attrelid, attnum) = (conrelid, number)) as columns,
            case when parent.holders is null and not child.stays then child.holders end as holders,
            (case when parent.stays then confrelid else conrelid end)::regclass::text as outside
     from keys k join ends child on child.root = conrelid join ends parent on parent.root = confrelid
     where child.holders is not null and parent.stays or parent.holders is not null and child.stays
     order by 2, 1;
     reset enable_nestloop`,
  );
}
