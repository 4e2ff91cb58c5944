import { isBefore26, NUMBERS_AS_TEXT } from "../changes/wal2json-options.js";
import type { Plugin } from "../plan/plan.js";
import { listed } from "../plan/quantities.js";
import type { Connection } from "../postgres/connect/connection.js";
import type { Server } from "../postgres/connect/server.js";
import { hasCode, ServerError } from "../postgres/connect/sqlstate.js";
import type { Servers } from "../postgres/connect/workers.js";
import { majorOf } from "../postgres/programs/pg-dump.js";
import { literal } from "../postgres/sql/identifiers.js";
import { passingSlotName } from "../postgres/wal/slots.js";
import { blocker, type Finding, those, warning } from "../report/finding.js";
import { oidsOf, type Relation } from "../state/tables.js";
import { say, SOURCE } from "../words.js";

const UNDEFINED_FILE = "58P01";

/** Whether the source has the migration's plugin, and allows it. Snapshots take their slots from pgoutput in any case. */
export async function checkPlugin(
  servers: Servers,
  source: Connection,
  plugin: Plugin,
  tables: Relation[],
): Promise<Finding[]> {
  const allowed = await readAllowed(source);
  const barred = [...new Set(["pgoutput", plugin])].filter((name) => allowed && !allowed.includes(name));
  if (barred.length > 0) return [notAllowed(barred, allowed)];
  if (plugin !== "wal2json") return [];

  const failure = await tryWal2json(source);
  // Any other failure is an open transaction, or has a finding of its own.
  const atRisk = isBefore26(failure) ? await tablesWithNullableFloats(source, tables) : [];
  return those(
    await explainPluginFailure(servers.source, source, plugin, failure),
    atRisk.length > 0 &&
      warning(
        "plugin",
        say`The ${SOURCE}'s wal2json is older than 2.6. One change with both NULL and NaN or Infinity stops the move until its table is copied again: ${listed(atRisk, 10)}.`,
        "If these tables get such values, install wal2json 2.6, or use plugin: pgoutput.",
      ),
  );
}

/** A blocker, if a slot failed because its plugin is missing or is not allowed. */
export async function explainPluginFailure(
  { version }: Server,
  source: Connection,
  plugin: string,
  error: unknown,
): Promise<Finding | undefined> {
  if (!(error instanceof ServerError)) return undefined;
  const { message, detail, hint } = error.cause as { message: string; detail?: string; hint?: string };
  if (/output_plugin_libraries|as an output plugin/.test([message, detail, hint].join()))
    return notAllowed([plugin], await readAllowed(source));
  if (!hasCode(error, UNDEFINED_FILE)) return undefined;
  const debian = plugin === "wal2json" ? ` (on Debian: apt install postgresql-${majorOf({ version })}-wal2json)` : "";
  return blocker(
    "plugin",
    say`The ${SOURCE} does not have the plugin ${plugin}.`,
    say`Install it on the ${SOURCE}'s host${debian}, or use pgoutput.`,
  );
}

/** Undefined where there is no such setting, or the role may not see it. */
async function readAllowed(source: Connection): Promise<string[] | undefined> {
  const [setting] = await source.values<string>(
    "select setting from pg_settings where name = 'output_plugin_libraries'",
  );
  return setting?.split(/[\s,"]+/).filter(Boolean);
}

function notAllowed(plugins: string[], allowed = ["pgoutput", "test_decoding"]): Finding {
  const all = [...new Set([...allowed, ...plugins])].map(literal).join(", ");
  return blocker(
    "plugin",
    say`The ${SOURCE}'s output_plugin_libraries does not allow ${plugins.join(" or ")}.`,
    say`On the ${SOURCE}: alter system set output_plugin_libraries = ${all}; select pg_reload_conf();`,
  );
}

/** Only a slot can load a plugin. It does so before it waits for open transactions, and any error drops a temporary one. */
async function tryWal2json(source: Connection): Promise<ServerError | undefined> {
  const slot = literal(passingSlotName("trial"));
  try {
    await source.run(`
      set local lock_timeout = '200ms';
      select pg_create_logical_replication_slot(${slot}, 'wal2json', true);
      select from pg_logical_slot_peek_binary_changes(${slot}, '0/1', 1, '${NUMBERS_AS_TEXT}', '1');
      select pg_drop_replication_slot(${slot})`);
    return undefined;
  } catch (error) {
    if (!(error instanceof ServerError)) throw error;
    return error;
  }
}

/** With a full identity, one column is enough: an update has its old value and its new one. */
function tablesWithNullableFloats(source: Connection, tables: Relation[]): Promise<string[]> {
  return source.values<string>(
    `select c.oid::regclass::text from pg_class c join pg_attribute on attrelid = c.oid
     where c.oid = any ($1) and relpersistence = 'p' and atttypid = any ('{float4,float8,numeric}'::regtype[]) and not attnotnull
     group by c.oid, relreplident
     having count(*) > 1 or relreplident in ('f', 'n') or not exists (select from pg_index where indrelid = c.oid and indisprimary)
     order by 1`,
    [oidsOf(tables)],
  );
}
