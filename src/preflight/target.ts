import { enterReplicaMode } from "../apply/writing.js";
import { readCatalogTables } from "../catalog/relations.js";
import type { Chosen } from "../catalog/selection.js";
import { byName, findMisfits } from "../catalog/target.js";
import { listed } from "../plan/quantities.js";
import type { Connection } from "../postgres/connect/connection.js";
import { hasCode, SQLSTATE } from "../postgres/connect/sqlstate.js";
import type { Servers, Sides } from "../postgres/connect/workers.js";
import { measureTables } from "../postgres/sql/pages.js";
import { blocker, type Finding, those, warning } from "../report/finding.js";
import { oidsOf, type Relation, type Table, tablesWithRows } from "../state/tables.js";
import type { ServerFacts } from "./source-server.js";

export async function checkTargetServer(servers: Servers, sides: Sides, facts: ServerFacts): Promise<Finding[]> {
  const { source, target } = servers;
  const major = ({ version }: { version: number }): number => Math.floor(version / 10_000);
  const [ours, theirs] = await Promise.all([readCollation(sides.source), readCollation(sides.target)]);
  return those(
    major(target) < major(source) &&
      blocker(
        `The target is PostgreSQL ${major(target)}, older than the source's ${major(source)}.`,
        `Use a target of version ${major(source)} or later.`,
      ),
    ...(await checkReplicaMode(sides.target, facts)),
    source.encoding !== target.encoding &&
      (target.encoding !== "UTF8" || source.encoding === "SQL_ASCII") &&
      warning(
        `The source is ${source.encoding} and the target ${target.encoding}. A value that the target cannot hold will stop the move.`,
        `Create the target with encoding ${source.encoding}.`,
      ),
    ours !== theirs &&
      warning(
        `Text will sort differently: the source's collation is ${ours} and the target's ${theirs}.`,
        "If that is not meant, create the target with the source's locale.",
      ),
    (await sides.target.value<boolean>("select exists (select from pg_publication where puballtables)")) &&
      warning(
        "The target publishes all its tables. That takes in rcdml's own, and forbids deletes from a table with no key.",
        "Create that publication after rcdml cleanup.",
      ),
    (await sides.target.value<boolean>(`
      select current_setting('synchronous_standby_names') <> '' and current_setting('synchronous_commit') <> 'local'
         and not exists (select from pg_stat_replication where application_name !~ '^rcdml ')`)) &&
      blocker(
        "The target's commits wait for a synchronous standby, and none is connected.",
        `Start the standby; or on the target: alter role ${facts.role} set synchronous_commit = local;`,
      ),
  );
}

function readCollation(connection: Connection): Promise<string> {
  return connection.value(`
    select coalesce(to_jsonb(d) ->> 'datlocale', to_jsonb(d) ->> 'daticulocale', datcollate::text)
    from pg_database d where datname = current_database()`);
}

export async function checkReplicaMode(target: Connection, { role, provider }: ServerFacts): Promise<Finding[]> {
  try {
    await enterReplicaMode(target);
    return [];
  } catch (error) {
    if (!hasCode(error, SQLSTATE.insufficientPrivilege)) throw error;
    return [
      blocker(
        `${role} may not set session_replication_role on the target.`,
        provider
          ? `Connect to the target as ${provider.name}'s admin role, which is ${provider.admin} or a member of it. Or, as that role: grant ${provider.admin} to ${role};`
          : (await target.value<boolean>("select current_setting('server_version_num')::int >= 150000"))
            ? `On the target: grant set on parameter session_replication_role to ${role};`
            : "Before version 15 that cannot be granted. Connect to the target as a superuser.",
      ),
    ];
  }
}

/** An empty database moved into a full one would seal the empty one, and report success. */
export async function checkDirection({ source, target }: Sides, { tables, excluded }: Chosen): Promise<Finding[]> {
  const all = [...tables, ...excluded];
  if ([...(await measureTables(source, oidsOf(all))).values()].some(({ bytes }) => bytes > 0)) return [];
  const present = (await readCatalogTables(target)).filter(({ kind }) => kind === "plain");
  const readable = new Set(
    await target.values<number>(
      `select oid from pg_class where oid = any ($1)
         and has_schema_privilege(relnamespace, 'usage') and has_table_privilege(oid, 'select') and not row_security_active(oid)`,
      [oidsOf(present)],
    ),
  );
  const occupied = [
    ...(await tablesWithRows(
      target,
      present.filter(({ oid }) => readable.has(oid)).map((into) => ({ into, partitioned: false })),
    )),
    ...(await target.values<string>(
      "select oid::regclass::text from pg_class where oid = any ($1) and pg_relation_size(oid) > 0",
      [present.filter(({ oid }) => !readable.has(oid)).map(({ oid }) => oid)],
    )),
  ];
  return those(
    occupied.length > 0 &&
      (all.length === 0 ? blocker : warning)(
        `The source has no ${all.length === 0 ? "tables" : "rows"}, and the target holds rows in ${listed(occupied)}. The two addresses may be swapped.`,
        "Give the database that has the data as the source, and the new one as the target.",
      ),
  );
}

export async function checkTargetLargeObjects(target: Connection): Promise<Finding[]> {
  return those(
    (await target.value<boolean>("select exists (select from pg_largeobject_metadata)")) &&
      blocker(
        "The target already holds large objects, and ends up with only the source's.",
        "Use a target database that has none.",
      ),
  );
}

/**
 * The target's tables must be empty, those that rules fill too, and fit for the source's rows. With `mayBeAbsent`, the
 * schema is still to be made.
 */
export async function checkTargetTables(
  target: Connection,
  { copied, filled }: { copied: Table[]; filled: Relation[] },
  facts: ServerFacts,
  mayBeAbsent: boolean,
): Promise<Finding[]> {
  const find = byName(await readCatalogTables(target));
  const present = [...copied, ...filled].flatMap((table) => find(table) ?? []);
  const unusable = await target.values<number>(
    `select oid from pg_class
     where oid = any ($1) and not (pg_has_role(relowner, 'usage') and has_schema_privilege(relnamespace, 'usage') and not row_security_active(oid)
       and has_table_privilege(oid, 'select') and has_table_privilege(oid, 'insert') and has_table_privilege(oid, 'delete') and has_table_privilege(oid, 'truncate'))`,
    [oidsOf(present)],
  );
  const readable = present.filter(({ oid, kind }) => !unusable.includes(oid) && kind !== "foreign");
  const occupied = await tablesWithRows(
    target,
    readable.map((table) => ({ into: table, partitioned: table.kind === "partitioned" })),
  );
  return those(
    ...(mayBeAbsent
      ? []
      : copied.flatMap((table) => findMisfits(table, find(table)).map(({ problem, fix }) => blocker(problem, fix)))),
    ...present
      .filter(({ oid }) => unusable.includes(oid))
      .map(({ label }) =>
        blocker(
          `${facts.role} must own the target's ${label}, and see every row of it.`,
          `On the target: alter table ${label} owner to ${facts.role}, no force row level security;`,
        ),
      ),
    occupied.length > 0 &&
      blocker(
        `The target already holds rows in ${listed(occupied, 10)}.`,
        "Use a new database. Empty those tables only if you are sure that this one is not in use, as it is after an earlier Go Live.",
      ),
  );
}
