import { readCatalogTables } from "../catalog/relations.js";
import { twinsIn } from "../catalog/target.js";
import { listed } from "../plan/quantities.js";
import type { Connection } from "../postgres/connect/connection.js";
import type { Server } from "../postgres/connect/server.js";
import type { Servers } from "../postgres/connect/workers.js";
import { type ColumnPair, layoutOf } from "../postgres/sql/columns.js";
import { identifier } from "../postgres/sql/identifiers.js";
import { holdsXml } from "../postgres/sql/xml.js";
import { type Crossing, crossingOf, isUtc } from "../postgres/sql/zones.js";
import { blocker, type Finding, those, warning } from "../report/finding.js";
import type { Selection } from "../state/record.js";
import { listedTables, type Table } from "../state/tables.js";
import { say, SOURCE, TARGET } from "../words.js";

/** A column whose values gain or lose their time zone on the way. */
export interface CrossingColumn {
  label: string;
  crossing: Crossing;
}

export function findCrossings(tables: { table: Table; columns: ColumnPair[] }[]): CrossingColumn[] {
  return tables.flatMap(({ table, columns }) =>
    columns.flatMap(({ from, to }) => {
      const crossing = crossingOf(layoutOf(from), layoutOf(to));
      return crossing
        ? { crossing, label: `${table.label}.${identifier(from.name)} (${from.type} to ${to.type})` }
        : [];
    }),
  );
}

/** What the columns' types would do to their values, as far as the target has the tables yet. */
export async function checkValues(
  servers: Servers,
  target: Connection,
  tables: Table[],
  { schema, timezone }: Selection,
  planned: string | undefined,
): Promise<Finding[]> {
  const find = twinsIn(target, schema === "clone" ? [] : await readCatalogTables(target));
  const pairs = tables.map((table) => {
    const theirs = new Map(find(table)?.columns.map((column) => [column.name, column]));
    const columns = table.columns.flatMap((from) => {
      const to = theirs.get(from.name);
      return to ? { from, to: { ...from, ...to } } : [];
    });
    return { table, columns };
  });
  const withXml = tables.filter(({ columns }) => columns.some((column) => holdsXml(layoutOf(column))));
  return those(
    ...(timezone === undefined
      ? []
      : await checkZone(servers, target, findCrossings(pairs), timezone ?? planned ?? null)),
    withXml.length > 0 &&
      warning(
        "xml",
        say`The log gives XML as PostgreSQL prints it, without a declaration such as <?xml version="1.0"?>. Rows written during the move print the same on the ${TARGET}, but a cast to text lacks that declaration: ${listedTables(
          withXml,
          10,
        )}.`,
        "If the application needs it, hold back writes to those tables during the move.",
      ),
  );
}

/** Whether `zone`, or with none the databases themselves, say what these columns' values mean. */
export async function checkZone(
  servers: Servers,
  target: Connection,
  columns: CrossingColumn[],
  zone: string | null,
): Promise<Finding[]> {
  const labels = (these: CrossingColumn[]): string => listedTables(these, 10);
  if (zone === null) {
    if (columns.length === 0) return [];
    const [ours, theirs] = await Promise.all([readZones(servers.source), readZones(servers.target)]);
    const local = [...ours, ...theirs].find((name) => !isUtc(name));
    return those(
      local !== undefined &&
        blocker(
          "time-zone",
          say`A timestamp or time gains or loses its time zone in ${labels(columns)}. The ${SOURCE} keeps ${listed(ours)} time and the ${TARGET} ${listed(theirs)}.`,
          `Say in the plan which zone the values without one are in, such as: timezone: ${local}`,
        ),
    );
  }
  if (isUtc(zone)) return [];
  const unreachable = columns.filter(({ crossing }) => crossing === "outOfReach");
  return those(
    !(await isZoneName(target, zone)) &&
      blocker(
        "time-zone",
        say`The plan's timezone, ${zone}, is not the full name of a time zone that the ${TARGET} knows.`,
        "Give a name such as Europe/Berlin or Etc/GMT-2, and no abbreviation or offset. pg_timezone_names lists them.",
      ),
    unreachable.length > 0 &&
      blocker(
        "time-zone",
        `The plan's timezone cannot be applied inside a composite type or a range of times: ${labels(unreachable)}.`,
        say`Give the ${TARGET} the ${SOURCE}'s type, and change it after the move.`,
      ),
  );
}

/** AT TIME ZONE takes CET for the abbreviation, which has no summer time, and +02 for two hours west. */
function isZoneName(target: Connection, zone: string): Promise<boolean> {
  return target.value<boolean>(
    `select exists (select from pg_timezone_names where lower(name) = lower($1))
        and not exists (select from pg_timezone_abbrevs where lower(abbrev) = lower($1))`,
    [zone],
  );
}

/** The zones that the application's sessions may start in. Our own role's may not be the database's. */
function readZones(server: Server): Promise<string[]> {
  const sql = `
    select pg_catalog.current_setting('TimeZone')
    union
    select pg_catalog.split_part(setting, '=', 2) from pg_catalog.pg_db_role_setting, pg_catalog.unnest(setconfig) setting
    where setting ilike 'timezone=%'
      and setdatabase in (0, (select oid from pg_catalog.pg_database where datname = pg_catalog.current_database()))
    order by 1`;
  return server.withConnection("zone", (connection) => connection.values<string>(sql), { nativeFormats: true });
}
