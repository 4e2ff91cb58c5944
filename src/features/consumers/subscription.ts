import { isDeepStrictEqual } from "node:util";
import { Refusal } from "../../errors.js";
import type { Using } from "../../migration/migration.js";
import { resolveAddress } from "../../postgres/connect/address.js";
import type { Connection } from "../../postgres/connect/connection.js";
import { type Keywords, parseConninfo } from "../../postgres/connect/conninfo.js";
import { Server } from "../../postgres/connect/server.js";
import { hasCode, SQLSTATE } from "../../postgres/connect/sqlstate.js";
import { identifier, literal } from "../../postgres/sql/identifiers.js";
import { inSecret } from "../../postgres/sql/secrets.js";
import { formatLsn, type Lsn } from "../../postgres/wal/lsn.js";
import { joined } from "../../words.js";

/** The keywords that say which database a subscription reads. It keeps all the others. */
const ROUTE = ["host", "hostaddr", "port", "dbname"];

export interface Subscription {
  oid: number;
  name: string;
  enabled: boolean;
  /** Its tables that are still in their first copy, whose progress is a position on the source. */
  syncing: string[];
  /** They may hold a password. */
  keywords: Keywords;
}

export async function withSubscriber<Result>(
  { plan, servers }: Using<"plan" | "servers">,
  url: string,
  use: (subscriber: Connection) => Promise<Result>,
): Promise<Result> {
  const server = new Server("subscriber", resolveAddress(url, "subscriber", process.env), plan.wait.silence);
  servers.source.signal.addEventListener("abort", () => server.close(), { signal: server.signal });
  return server.once("handover", use);
}

/** Refuses unless there is one on this slot, which this role can hand over. */
export async function readSubscription(subscriber: Connection, slot: string): Promise<Subscription> {
  const ON_SLOT = "subslotname = $1 and subdbid = (select oid from pg_database where datname = current_database())";
  const version = await subscriber.value<number>("select current_setting('server_version_num')::int");
  const found = await subscriber.rows<{ role: string; grants: string[] }>(
    `select role, array_remove(array[
              case when not pg_has_role(subowner, 'usage') then format('alter subscription %I owner to %s;', subname, role) end,
              case when not required and current_setting('is_superuser') = 'off'
                   then format('alter subscription %I set (password_required = true);', subname) end,
              case when not has_column_privilege('pg_subscription', 'subconninfo', 'select')
                   then format('grant select (subconninfo) on pg_subscription to %s;', role) end,
              case when not has_function_privilege('pg_replication_origin_advance(text, pg_lsn)', 'execute')
                   then format('grant execute on function pg_replication_origin_advance to %s;', role) end,
              case when not has_database_privilege(current_database(), 'temp')
                   then format('grant temp on database %I to %s;', current_database(), role) end], null) as grants
     from quote_ident(current_user) role, (
       select subname, subowner, ${version >= 16_00_00 ? "subpasswordrequired" : "true"} as required
       from pg_subscription where ${ON_SLOT}) subscription`,
    [slot],
  );
  const [one] = found;
  if (!one || found.length > 1)
    throw new Refusal(
      "consumer",
      `The subscriber's database has ${one ? "several subscriptions" : "no subscription"} with the slot ${slot}.`,
      "Correct its line under consumers.",
    );
  if (one.grants.length > 0)
    throw new Refusal(
      "privilege",
      `${one.role} may not hand over the subscription with the slot ${slot}.`,
      joined([
        "Connect to the subscriber as a superuser. Or, from version 16 on and if the subscription logs in with a password that its connection string has, have one run there:",
        ...one.grants,
      ]),
    );
  const { conninfo, ...subscription } = await subscriber.row<Omit<Subscription, "keywords"> & { conninfo: string }>(
    `select oid, subname as name, subenabled as enabled, subconninfo as conninfo,
            array(select srrelid::regclass::text from pg_subscription_rel where srsubid = s.oid and srsubstate <> 'r') as syncing
     from pg_subscription s where ${ON_SLOT}`,
    [slot],
  );
  return { ...subscription, keywords: parseConninfo(conninfo, "subscription's") };
}

export function routeOf({ keywords }: Subscription): Keywords {
  return Object.fromEntries(Object.entries(keywords).filter(([key]) => ROUTE.includes(key)));
}

export function hasRoute(subscription: Subscription, route: Keywords): boolean {
  return isDeepStrictEqual(routeOf(subscription), route);
}

export async function disable(subscriber: Connection, { name }: Subscription): Promise<void> {
  await subscriber.run(`alter subscription ${identifier(name)} disable`);
}

/**
 * Starts a disabled subscription at this position of another database. Its own position is the source's, and if that were the
 * higher it would skip rows. Returns false, and does nothing, while its worker is still there.
 */
export async function point(
  subscriber: Connection,
  { oid, name, keywords }: Subscription,
  route: Keywords,
  start: Lsn,
): Promise<boolean> {
  const conninfo = [...Object.entries(route), ...Object.entries(keywords).filter(([key]) => !ROUTE.includes(key))]
    .map(([key, value]) => `${key}=${/^[^\s'\\]+$/.test(value) ? value : `'${value.replace(/['\\]/g, "\\$&")}'`}`)
    .join(" ");
  const alter = `alter subscription ${identifier(name)}`;
  try {
    await subscriber.transaction(async () => {
      await subscriber.run("select pg_replication_origin_advance($1, $2)", [`pg_${oid}`, formatLsn(start)]);
      await subscriber.batch([inSecret(subscriber, `${alter} connection ${literal(conninfo)}; ${alter} enable`)]);
    });
    return true;
  } catch (error) {
    if (!hasCode(error, SQLSTATE.objectInUse)) throw error;
    return false;
  }
}
