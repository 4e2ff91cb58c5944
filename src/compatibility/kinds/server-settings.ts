import type { Server } from "../../postgres/connect/server.js";
import { identifier, literal } from "../../postgres/sql/identifiers.js";
import { isUtc } from "../../postgres/sql/zones.js";
import { those, warning } from "../../report/finding.js";
import { always, type Kind } from "../kind.js";

/** What each decides. */
const SETTINGS: Record<string, string> = {
  TimeZone: "the date and the local time",
  timezone_abbreviations: "how times are read",
  DateStyle: "how dates are read and printed",
  IntervalStyle: "how intervals are printed",
  lc_monetary: "what a money value is worth",
  lc_numeric: "what to_char gives",
  lc_time: "what to_char gives",
  bytea_output: "how bytes are printed",
  extra_float_digits: "how floats are printed",
  search_path: "which table a name means",
  transform_null_equals: "what = NULL means",
  default_text_search_config: "what a search finds",
  default_toast_compression: "whether a long value fits into an index",
};

/** Those that a session has from the server's own configuration, or also from its database. */
async function readSettings(server: Server, origins: string[]): Promise<Map<string, string>> {
  const sql = "select name, setting from pg_catalog.pg_settings where name = any ($1) and source = any ($2)";
  const rows = await server.withConnection(
    "zone",
    (connection) =>
      connection.rows<{ name: string; setting: string }>(sql, [
        Object.keys(SETTINGS),
        ["default", "configuration file", "command line", ...origins],
      ]),
    { nativeFormats: true },
  );
  return new Map(rows.map(({ name, setting }) => [name, setting]));
}

function meaningOf(value: string): string {
  return isUtc(value)
    ? "UTC"
    : value
        .toLowerCase()
        .replace(/\.utf-?8$|^pg_catalog\.|\s/g, "")
        .replace(/^posix$/, "c");
}

/** `prepare` brings the settings of the database and its roles, and nothing brings those in postgresql.conf. */
export const SERVER_SETTINGS: Kind = {
  applies: always,
  needs: "start",
  async find({ servers, given }) {
    // A scratch database lacks what the operator has set for the target's.
    if (given.isRehearsal) return [];
    const [ours, theirs] = await Promise.all([
      readSettings(servers.source, []),
      readSettings(servers.target, ["database"]),
    ]);
    const others = [...ours].filter(([name, value]) => meaningOf(theirs.get(name) ?? value) !== meaningOf(value));
    const alter = ([name, value]: [string, string]): string =>
      `alter database ${identifier(servers.target.address.dbname)} set ${name} = ${name === "search_path" ? value : literal(value)};`;
    return those(
      others.length > 0 &&
        warning(
          "server-settings",
          `The target is set up otherwise than the source: ${others.map(([name, value]) => `${name}, which decides ${SETTINGS[name]}, is ${theirs.get(name)} and not ${value}`).join("; ")}.`,
          `If that is not meant, on the target:\n${others.map(alter).join("\n")}`,
        ),
    );
  },
};
