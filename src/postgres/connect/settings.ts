import type { Side } from "./sqlstate.js";

/** The guard on a frozen or sealed database admits a session that has this, if it is the migrating role's. */
export const PASS = "rcdml.way_back";

/** No default of the database or the role may cut our work short, or change what a statement means. */
const BEHAVIOUR = {
  statement_timeout: "0",
  lock_timeout: "0",
  idle_in_transaction_session_timeout: "0",
  default_transaction_read_only: "off",
  default_transaction_isolation: "read committed",
  standard_conforming_strings: "on",
  client_min_messages: "error",
  exit_on_error: "off",
  jit: "off",
  // What the database's own triggers write as we log in, or as we remove our objects, must not lock us out.
  [PASS]: "on",
  // A server gives up on a host that has died within a minute, which frees its locks, its task and the slot.
  tcp_keepalives_idle: "30",
  tcp_keepalives_interval: "10",
  tcp_keepalives_count: "3",
};

/** PostgreSQL's defaults, so that the user's functions seldom see other ones than the application gives them. */
export const VALUE_STYLES = { DateStyle: "ISO, MDY", IntervalStyle: "postgres", bytea_output: "hex" };

/** One server must read a value's text exactly as the other wrote it. */
const FORMATS = {
  ...VALUE_STYLES,
  TimeZone: "UTC",
  extra_float_digits: "3",
  lc_monetary: "C",
  xmloption: "content",
  array_nulls: "on",
  quote_all_identifiers: "off",
  // A policy that would hide rows raises an error instead.
  row_security: "off",
};

/**
 * The `options` of the startup packet, which are in force before the first statement.
 * The user's own SQL, such as a materialized view's query, runs without `formats`, as the application would run it.
 */
export function startupOptions(given: string | undefined, { formats }: { formats: boolean }): string {
  const pinned = Object.entries({ ...BEHAVIOUR, ...(formats ? FORMATS : {}) });
  return [given ?? "", ...pinned.map(([name, value]) => `-c ${name}=${value.replaceAll(" ", "\\ ")}`)].join(" ").trim();
}

/** Not in the startup packet: a login trigger may rely on the usual path, and some extensions' scripts read it from there. */
export const OUR_SEARCH_PATH = "search_path = pg_catalog";

/** Our DDL is no business of the application's event triggers, which might log it to a table, or forbid it. */
export const SILENCING = { session_replication_role: "replica", event_triggers: "off" };

/** SQL that tries each of those, and selects the statements that worked. Providers grant them in ways that no catalog shows. */
export function trySilencing(version: number): string {
  const settings = Object.entries(SILENCING).slice(0, version >= 17_00_00 ? 2 : 1);
  const tries = settings.map(
    ([name, value]) => `
    begin set ${name} = ${value}; done := done || 'set ${name} = ${value};'; exception when insufficient_privilege then end;`,
  );
  return `
    do $$ declare done text := ''; begin ${tries.join("")} perform set_config('rcdml.silencing', done, true); end $$;
    select current_setting('rcdml.silencing')`;
}

/** What cannot go in the startup packet, because an older server or a lesser role would have it rejected. */
export function sessionSettings({ version, side }: { version: number; side: Side }): string {
  return [
    "set check_function_bodies = off",
    // A commit must reach the disk. On the source it holds no rows, and must not hang for a standby that is away.
    `select set_config('synchronous_commit', 'local', false) where ${side === "source"} or current_setting('synchronous_commit') = 'off'`,
    version >= 14_00_00 && "set idle_session_timeout = 0",
    version >= 17_00_00 && "set transaction_timeout = 0",
  ]
    .filter(Boolean)
    .join("; ");
}

/** Makes a dead client's backend stop in mid-statement. Servers before 14, and those on Windows, reject it. */
export const NOTICE_DEAD_CLIENT = "client_connection_check_interval=500";
