import { lookup } from "node:dns/promises";
import { readFileSync } from "node:fs";
import { dirname, resolve } from "node:path";
import { Failure } from "../../errors.js";
import type { PoolerPlan } from "../../plan/plan.js";
import { listed } from "../../plan/quantities.js";
import { blocker, type Finding, warning } from "../../report/finding.js";
import type { Route } from "../../state/record.js";
import { say, SOURCE, TARGET } from "../../words.js";
import { ConsoleError, type Settings } from "./admin-console.js";
import { PoolerFile, PROBE } from "./pooler-file.js";
import { adminOf, type Pooler, routeOf } from "./pooler.js";
import { isSocket, openConsoles } from "./shared-port.js";

/** A login by `auth_query` waits for a paused database like any client, so nobody could log in to end the pause. */
export function findLockout({ plan }: Pooler, settings: Settings): Finding | undefined {
  const { auth_dbname, auth_user, auth_type = "", auth_file, conffile } = settings;
  const admin = adminOf(plan);
  if (auth_dbname !== plan.database || !auth_user || ["any", "pam", "ldap"].includes(auth_type)) return undefined;
  if (isSocket(admin) && admin.user === "pgbouncer") return undefined;
  const users = auth_file ? resolve(dirname(conffile ?? ""), auth_file) : undefined;
  const lines = users === undefined ? [] : readIfAllowed(users).split("\n");
  if (lines.some((line) => line.trimStart().startsWith(`"${admin.user.replaceAll('"', '""')}" `))) return undefined;
  return blocker(
    "pgbouncer",
    `PgBouncer looks up logins in ${plan.database} (auth_dbname), and rcdml does not find ${admin.user} in its auth_file. While that database is paused, ${admin.user} could not log in to resume it.`,
    `Add ${admin.user} to ${users ?? "an auth_file"}, and let rcdml read that file. Or give auth_dbname an entry of its own.`,
  );
}

function readIfAllowed(path: string): string {
  try {
    return readFileSync(path, "utf8");
  } catch {
    return "";
  }
}

/** A Unix socket leads to one process. Others may share its TCP port, and the plan must then name them too. */
export async function findProcessesLeftOut(
  { plan }: Pooler,
  { so_reuseport, listen_addr }: Settings,
  all: PoolerPlan[],
): Promise<Finding | undefined> {
  const admin = adminOf(plan);
  if (!isSocket(admin) || so_reuseport !== "1" || !listen_addr) return undefined;
  const [listening = ""] = listen_addr.split(",");
  const host = listening.trim().replace(/^(\*|0\.0\.0\.0|::)$/, "localhost");
  const fix = `Make switch.pgbouncer.admin a login at ${host}:${admin.port}, where rcdml finds all the processes.`;
  const named = all.map(adminOf).flatMap((each) => (each.port === admin.port ? resolve(each.host) : []));
  try {
    const consoles = await openConsoles({ ...admin, host });
    const found = await Promise.all(consoles.map((each) => each.settings().finally(() => each.close())));
    const others = found
      .filter(({ unix_socket_dir }) => !unix_socket_dir || !named.includes(resolve(unix_socket_dir)))
      .map(({ unix_socket_dir, conffile }) => `the one of ${unix_socket_dir || conffile}`);
    if (others.length === 0) return undefined;
    return blocker(
      "pgbouncer",
      `Several PgBouncers share a port (so_reuseport), and the plan leaves out ${listed(others)}.`,
      fix,
    );
  } catch (error) {
    if (!(error instanceof ConsoleError)) throw error;
    return blocker(
      "pgbouncer",
      `PgBouncer has so_reuseport, and rcdml cannot look for its other processes. ${error.message}.`,
      fix,
    );
  }
}

/** Entries that the plan does not switch. `source` has the ways in which the source is known to be reached. */
export async function findOtherEntries(
  pooler: Pooler,
  { conffile }: Settings,
  all: PoolerPlan[],
  source: Route[],
): Promise<Finding | undefined> {
  const entries = new Map((await pooler.entries()).map((entry) => [entry.name, routeOf(entry)]));
  // SHOW DATABASES leaves out the fallback entry.
  for (const file of [pooler.plan.file, conffile]) {
    const route = file && fallbackIn(file);
    const dbname = source[0]?.dbname ?? "";
    if (route && (route.dbname !== "*" || (!entries.has(dbname) && !pooler.file.fallsBack())))
      entries.set("*", route.dbname === "*" ? { ...route, dbname } : route);
  }
  const { host, port } = adminOf(pooler.plan);
  for (const other of all)
    if (adminOf(other).host === host && adminOf(other).port === port) entries.delete(other.database);

  const places = (await Promise.all(source.map(placesOf))).flat();
  const names: string[] = [];
  for (const [name, route] of entries) {
    if (name.startsWith(PROBE) || !source.some(({ dbname }) => dbname === route.dbname)) continue;
    if ((await placesOf(route)).some((place) => places.includes(place))) names.push(name);
  }
  if (names.length === 0) return undefined;
  return warning(
    "pgbouncer",
    say`PgBouncer also sends ${listed(names)} to the ${SOURCE}. Those clients will not be held or switched, and cannot write after the seal.`,
    say`List each such entry under switch.pgbouncer, or point it at the ${TARGET} yourself.`,
  );
}

function fallbackIn(file: string): Route | undefined {
  try {
    return new PoolerFile(file, "*").route();
  } catch (error) {
    if (error instanceof Failure) return undefined;
    throw error;
  }
}

/** One server goes by many names: a socket, a loopback address, any of its names in DNS. */
async function placesOf({ host: hosts, port }: Route): Promise<string[]> {
  const addresses = await Promise.all(
    hosts.split(",").map(async (host) => {
      if (host === "" || isSocket({ host })) return ["127.0.0.1"];
      const found = await lookup(host, { all: true }).catch(() => []);
      return [host, ...found.map(({ address }) => (address === "::1" ? "127.0.0.1" : address))];
    }),
  );
  return addresses.flat().map((address) => `${address} ${port}`);
}
