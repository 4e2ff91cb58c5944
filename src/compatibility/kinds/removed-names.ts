import { listed } from "../../plan/quantities.js";
import type { Connection } from "../../postgres/connect/connection.js";
import { MOVED_EXTENSIONS } from "../../postgres/sql/identifiers.js";
import { those, warning } from "../../report/finding.js";
import { type Kind, reaching, upgrading } from "../kind.js";

/** By the version that lacks them. They cannot be read from the servers, since some are hidden from most roles. */
const SETTINGS: Record<number, string[]> = {
  14: ["operator_precedence_warning", "vacuum_cleanup_index_scale_factor"],
  15: ["stats_temp_directory"],
  16: ["force_parallel_mode", "lc_collate", "lc_ctype", "promote_trigger_file", "vacuum_defer_cleanup_age"],
  17: ["db_user_namespace", "old_snapshot_threshold", "trace_recovery_messages"],
  19: ["escape_string_warning"],
};

/** The factorials, and `@` between two operands. The other `!!` is tsquery's. */
const OPERATORS = /(?<= )(!!?|(?<=[\w)'] )(?<!\b(select|return|and|or|when|then|else|if|where) )@)(?= )/g;

/** Of these words, those that name something of PostgreSQL's or an extension's: `function(`, or `view.column`. */
function readProvided(connection: Connection, words: string[]): Promise<string[]> {
  const isProvided = (row: string): string => `(${row}.oid < 16384 or exists (
    select from pg_depend, ${MOVED_EXTENSIONS} e where (classid, objid, refobjid, deptype) = (${row}.tableoid, ${row}.oid, e.oid, 'e')))`;
  return connection.values<string>(
    `select proname || '(' from pg_proc p where proname = any ($1) and ${isProvided("p")}
     union select relname || '.' || attname from pg_class c join pg_attribute on attrelid = c.oid
           where relname = any ($1) and attname = any ($1) and relkind in ('r', 'v') and ${isProvided("c")}`,
    [words],
  );
}

/** PL/pgSQL looks a name up only when its statement runs. */
export const REMOVED_NAMES: Kind = {
  applies: upgrading,
  needs: "definitions",
  async find(scene) {
    const routines = (await scene.routines())
      .filter(({ words }) => !words.includes("server_version"))
      .map((each) => ({
        ...each,
        names: new Set(each.words.match(/[a-z_]\w*/g)),
      }));
    if (routines.length === 0) return [];
    const words = [...new Set(routines.flatMap(({ names }) => [...names]))];
    const [ours, theirs] = await Promise.all([readProvided(scene.source, words), readProvided(scene.target, words)]);
    const removed = ours.filter((name) => !theirs.includes(name));
    const settings = Object.entries(SETTINGS).flatMap(([version, names]) =>
      reaching(Number(version))(scene.versions) ? names : [],
    );
    const found = routines.flatMap(({ signature, language, words, names }) => {
      const isUsed = (name: string): boolean =>
        name.endsWith("(")
          ? new RegExp(String.raw`\b${name.slice(0, -1)} ?\(`).test(words)
          : name.split(".").every((part) => names.has(part));
      const used = [
        ...(language === "plpgsql" ? removed.filter(isUsed).map((name) => name.replace("(", "()")) : []),
        ...(language === "plpgsql" && reaching(14)(scene.versions) && !words.includes("tsquery")
          ? (words.replace(/'[^']*'/g, "''").match(OPERATORS) ?? [])
          : []),
        ...settings.filter((name) => new RegExp(String.raw`('|\b(show|set|local) )${name}\b`).test(words)),
      ];
      return used.length > 0 ? `${signature} (${used.join(", ")})` : [];
    });
    return those(
      found.length > 0 &&
        warning(
          "removed-names",
          `These name a function, an operator, a column or a setting that the target no longer has, and will fail when they get to it: ${listed(found, 10)}.`,
          "Have each choose the name by server_version_num, or replace it on the target after Go Live.",
        ),
    );
  },
};
