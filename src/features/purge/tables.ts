import { readUserSession } from "../../apply/user-session.js";
import { readReferrers } from "../../catalog/references.js";
import { type CatalogTable, readCatalogTables } from "../../catalog/relations.js";
import { choose } from "../../catalog/selection.js";
import { unguarded } from "../../freeze/guard.js";
import type { TableFilter } from "../../plan/plan.js";
import type { Connection } from "../../postgres/connect/connection.js";
import type { Server } from "../../postgres/connect/server.js";
import { hasCode, SQLSTATE } from "../../postgres/connect/sqlstate.js";
import { alterPolitely } from "../../postgres/locks/locks.js";
import { qualified } from "../../postgres/sql/identifiers.js";
import { oidsOf } from "../../state/tables.js";

/**
 * The source's tables whose rows have moved, children first. A parent has the guard whether or not it has moved, so it takes the
 * `filter` to tell. One with partitions goes if they all do.
 */
export async function readMoved(source: Connection, filter: TableFilter | undefined): Promise<CatalogTable[]> {
  const all = await readCatalogTables(source);
  const open = new Set(await unguarded(source, all));
  const chosen = new Set(filter && choose(all, filter).tables);
  const childrenOf = ({ oid }: CatalogTable): CatalogTable[] => all.filter(({ parents }) => parents.includes(oid));
  const hasMoved = (table: CatalogTable): boolean =>
    !open.has(table) &&
    (table.kind === "partitioned"
      ? childrenOf(table).every(hasMoved)
      : filter
        ? chosen.has(table)
        : childrenOf(table).length === 0);
  const depthOf = ({ parents }: CatalogTable): number =>
    Math.max(0, ...all.filter(({ oid }) => parents.includes(oid)).map((parent) => 1 + depthOf(parent)));
  const moved = all.filter(hasMoved).map((table) => ({ table, depth: table.parents.length > 0 ? depthOf(table) : 0 }));
  return moved.sort((a, b) => b.depth - a.depth).map(({ table }) => table);
}

/** What goes with a table by itself is a part of it. Anything else that needs it, or a part, would have to be dropped first. */
const DEPENDENTS = `
  with recursive doomed (catalog, oid) as (
    select 'pg_class'::regclass::oid, unnest($1::oid[])
    union
    select classid, objid from doomed join pg_depend on (refclassid, refobjid) = (catalog, doomed.oid) and deptype in ('a', 'i', 'P', 'S'))
  select distinct coalesce((select pg_describe_object('pg_class'::regclass, ev_class, 0) from pg_rewrite r
                            where (r.tableoid, r.oid) = (classid, objid) and rulename = '_RETURN'),
                           pg_describe_object(classid, objid, objsubid))
  from doomed join pg_depend on (refclassid, refobjid) = (catalog, doomed.oid) and deptype = 'n'
  where (classid, objid) not in (table doomed) order by 1`;

export function findDependents(source: Connection, tables: CatalogTable[]): Promise<string[]> {
  return source.values<string>(DEPENDENTS, [oidsOf(tables)]);
}

/** PostgreSQL keeps no record of what a function's body uses. One that only those tables' triggers call is of no more use anyway. */
export async function findMentions(source: Connection, server: Server, tables: CatalogTable[]): Promise<string[]> {
  const all = [...(await readReferrers(source, (await readUserSession(server)).searchPath)).values()];
  const doomed = new Set(tables.map(({ oid }) => `pg_class ${oid}`));
  const isCalled = (id: string): boolean =>
    all.some(({ uses, partOf }) => uses.includes(id) && partOf !== null && !doomed.has(partOf));
  return all
    .filter(({ kind, id }) => kind === "function" || (kind === "trigger function" && isCalled(id)))
    .flatMap(({ uses, description }) => (uses.some((id) => doomed.has(id)) ? description : []));
}

/** A foreign key's table locks the one that it refers to, which may be in use. Those that need one another go together, at the end. */
export async function dropTables(source: Connection, tables: CatalogTable[], patience: number): Promise<void> {
  const drop = (some: CatalogTable[]): Promise<void> =>
    alterPolitely(source, some[0] as CatalogTable, `drop table if exists ${some.map(qualified).join(", ")}`, patience);
  const left: CatalogTable[] = [];
  for (const table of tables)
    await drop([table]).catch((error: unknown) => {
      if (!hasCode(error, SQLSTATE.dependentObjects)) throw error;
      left.push(table);
    });
  if (left.length > 0) await (left.length < tables.length ? dropTables(source, left, patience) : drop(left));
}
