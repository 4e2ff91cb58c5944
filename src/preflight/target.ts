import { enterReplicaMode } from "../apply/writing.js";
import { readCatalogTables } from "../catalog/relations.js";
import type { Chosen } from "../catalog/selection.js";
import { asOn, findMisfits, readTwins } from "../catalog/target.js";
import { listed } from "../plan/quantities.js";
import type { Connection } from "../postgres/connect/connection.js";
import { hasCode, SQLSTATE } from "../postgres/connect/sqlstate.js";
import type { Servers, Sides } from "../postgres/connect/workers.js";
import { majorOf } from "../postgres/programs/pg-dump.js";
import { measureTables } from "../postgres/sql/pages.js";
import { qualified } from "../postgres/sql/identifiers.js";
import { blocker, type Finding, those, warning } from "../report/finding.js";
import { oidsOf, type Relation, type Table, tablesWithRows } from "../state/tables.js";
import { say, SOURCE, TARGET } from "../words.js";
import type { ServerFacts } from "./source-server.js";

export async function checkTargetServer(servers: Servers, sides: Sides, facts: ServerFacts): Promise<Finding[]> {
  const { source, target } = servers;
  const [ours, theirs] = await Promise.all([readCollation(sides.source), readCollation(sides.target)]);
  return those(
    majorOf(target) < majorOf(source) &&
      blocker(
        "version",
        say`The ${TARGET} is PostgreSQL ${majorOf(target)}, older than the ${SOURCE}'s ${majorOf(source)}.`,
        `Use a target of version ${majorOf(source)} or later.`,
      ),
    ...(await checkReplicaMode(sides.target, facts)),
    source.encoding !== target.encoding &&
      (target.encoding !== "UTF8" || source.encoding === "SQL_ASCII") &&
      warning(
        "encoding",
        say`The ${SOURCE} is ${source.encoding} and the ${TARGET} ${target.encoding}. A value that the ${TARGET} cannot hold will stop the move.`,
        say`Create the ${TARGET} with encoding ${source.encoding}.`,
      ),
    ours !== theirs &&
      warning(
        "collation",
        say`Text will sort differently: the ${SOURCE}'s collation is ${ours} and the ${TARGET}'s ${theirs}.`,
        say`If that is not meant, create the ${TARGET} with the ${SOURCE}'s locale.`,
      ),
    (await sides.target.value<boolean>("select exists (select from pg_publication where puballtables)")) &&
      warning(
        "publication",
        say`The ${TARGET} publishes all its tables. That takes in rcdml's own, and forbids deletes from a table with no key.`,
        "If the source has that publication too, list the slots that read it under consumers in the plan. Otherwise create it after rcdml cleanup.",
      ),
    (await sides.target.value<boolean>(`
      select current_setting('synchronous_standby_names') <> '' and current_setting('synchronous_commit') <> 'local'
         and not exists (select from pg_stat_replication where application_name !~ '^rcdml ')`)) &&
      blocker(
        "standby-awaited",
        say`The ${TARGET}'s commits wait for a synchronous standby, and none is connected.`,
        say`Start the standby; or on the ${TARGET}: alter role ${facts.role} set synchronous_commit = local;`,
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
        "privilege",
        say`${role} may not set session_replication_role on the ${TARGET}.`,
        provider
          ? say`Connect to the ${TARGET} as ${provider.name}'s admin role, which is ${provider.admin} or a member of it. Or, as that role: grant ${provider.admin} to ${role};${provider.replicaMode ? ` ${provider.replicaMode(role)}` : ""}`
          : (await target.value<boolean>("select current_setting('server_version_num')::int >= 150000"))
            ? say`On the ${TARGET}: grant set on parameter session_replication_role to ${role};`
            : say`Before version 15 that cannot be granted. Connect to the ${TARGET} as a superuser.`,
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
        "swapped",
        say`The ${SOURCE} has no ${all.length === 0 ? "tables" : "rows"}, and the ${TARGET} holds rows in ${listed(occupied)}. The two addresses may be swapped.`,
        say`Give the database that has the data as the ${SOURCE}, and the new one as the ${TARGET}.`,
      ),
  );
}

/** Small tables are counted, and large ones measured. */
async function seemSwapped({ source, target }: Sides, pairs: [Relation, Relation][]): Promise<boolean> {
  const weigh = async (database: Connection, tables: Relation[]): Promise<[bytes: number, rows: number]> => {
    const bytes = [...(await measureTables(database, oidsOf(tables))).values()].reduce(
      (sum, each) => sum + each.bytes,
      0,
    );
    const counts = tables
      .slice(0, bytes < 2 ** 24 ? 50 : 0)
      .map((table) => `(select count(*) from only ${qualified(table)})`);
    const rows = await database
      .value<number>(`set local lock_timeout = '1s'; select ${["0", ...counts].join(" + ")}`)
      .catch(() => 0);
    return [bytes, rows];
  };
  const [[ourBytes, ours], [theirBytes, theirs]] = await Promise.all([
    weigh(
      source,
      pairs.map(([one]) => one),
    ),
    weigh(
      target,
      pairs.map(([, other]) => other),
    ),
  ]);
  return ours > 0 && theirs > 0 ? theirs > ours : theirBytes > ourBytes;
}

/** They keep their ids. So in a target that has other tenants, those must be free. */
export async function checkTargetLargeObjects({ source, target }: Sides, amongOthers: boolean): Promise<Finding[]> {
  const theirs = await target.values<number>(`select oid from pg_largeobject_metadata ${amongOthers ? "" : "limit 1"}`);
  const taken = await source.values<string>("select oid::text from pg_largeobject_metadata where oid = any ($1)", [
    theirs,
  ]);
  return those(
    (amongOthers ? taken : theirs).length > 0 &&
      blocker(
        "target-not-empty",
        amongOthers
          ? say`The ${TARGET} already holds large objects with the ids of the ${SOURCE}'s: ${listed(taken)}.`
          : say`The ${TARGET} already holds large objects, and ends up with only the ${SOURCE}'s.`,
        amongOthers
          ? "Give those other ids on one side, and change the rows that refer to them."
          : "Use a target database that has none.",
      ),
  );
}

/**
 * The target's tables must be empty, those that rules fill too, and fit for the source's rows. With `mayBeAbsent`, the
 * schema is still to be made.
 */
export async function checkTargetTables(
  { source, target }: Sides,
  { copied, filled }: { copied: Table[]; filled: Relation[] },
  facts: ServerFacts,
  mayBeAbsent: boolean,
): Promise<Finding[]> {
  const find = await readTwins(target);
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
      : copied.flatMap((table) =>
          findMisfits(asOn(target, table), find(table)).map(({ problem, fix }) =>
            blocker("table-misfit", problem, fix),
          ),
        )),
    ...present
      .filter(({ oid }) => unusable.includes(oid))
      .map(({ label }) =>
        blocker(
          "privilege",
          say`${facts.role} must own the ${TARGET}'s ${label}, and see every row of it.`,
          say`On the ${TARGET}: alter table ${label} owner to ${facts.role}, no force row level security;`,
        ),
      ),
    occupied.length > 0 &&
      blocker(
        "target-not-empty",
        say`The ${TARGET} already holds rows in ${listed(occupied, 10)}.`,
        ((await seemSwapped(
          { source, target },
          copied.flatMap((table) =>
            occupied.includes(find(table)?.label ?? "") ? [[table, find(table) as Relation]] : [],
          ),
        ))
          ? "It has more of them than the source. Are the two swapped? If not:\n"
          : "") +
          "Use a new database. Empty those tables only if you are sure that this one is not in use, as it is after an earlier Go Live.",
      ),
  );
}
