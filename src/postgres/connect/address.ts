import { existsSync, readFileSync } from "node:fs";
import { homedir, userInfo } from "node:os";
import { join } from "node:path";
import { closest, distance } from "fastest-levenshtein";
import { UsageError } from "../../errors.js";
import { type Keywords, parseConninfo } from "./conninfo.js";
import type { ServerName } from "./sqlstate.js";
import { type Rename } from "../../postgres/sql/renames.js";

/** The libpq keywords that are honoured, each with the variable that stands in for it. */
const VARIABLES = {
  host: "PGHOST",
  hostaddr: "PGHOSTADDR",
  port: "PGPORT",
  dbname: "PGDATABASE",
  user: "PGUSER",
  password: "PGPASSWORD",
  passfile: "PGPASSFILE",
  options: "PGOPTIONS",
  connect_timeout: "PGCONNECT_TIMEOUT",
  sslmode: "PGSSLMODE",
  sslcert: "PGSSLCERT",
  sslkey: "PGSSLKEY",
  sslrootcert: "PGSSLROOTCERT",
  sslcrl: "PGSSLCRL",
  sslcrldir: "PGSSLCRLDIR",
  sslcertmode: "PGSSLCERTMODE",
  sslsni: "PGSSLSNI",
  sslnegotiation: "PGSSLNEGOTIATION",
  ssl_min_protocol_version: "PGSSLMINPROTOCOLVERSION",
  ssl_max_protocol_version: "PGSSLMAXPROTOCOLVERSION",
  requirepeer: "PGREQUIREPEER",
  channel_binding: "PGCHANNELBINDING",
  require_auth: "PGREQUIREAUTH",
  target_session_attrs: "PGTARGETSESSIONATTRS",
} as const;

/** Keywords that are accepted and have no effect, because rcdml sets these things itself. */
const OVERRIDDEN = /^((fallback_)?application_name|client_encoding|keepalives\w*|tcp_user_timeout|sslcompression)$/;
/** Where the builds of libpq by Debian and Red Hat look for their own files. */
const SYSTEM_FOLDERS = ["/etc/postgresql-common", "/etc/sysconfig/pgsql"];
const SESSION_ATTRIBUTES = ["any", "read-write", "read-only", "primary", "standby", "prefer-standby"];
const SSL_MODES = ["disable", "allow", "prefer", "require", "verify-ca", "verify-full"];
const TLS_VERSIONS = ["TLSv1", "TLSv1.1", "TLSv1.2", "TLSv1.3"] as const;
/** `sslcertmode=require` is not among them, since Node does not tell whether a server asked for a certificate. */
const CHOICES = {
  channel_binding: ["disable", "prefer", "require"],
  sslcertmode: ["disable", "allow"],
  sslnegotiation: ["postgres", "direct"],
  ssl_min_protocol_version: TLS_VERSIONS,
  ssl_max_protocol_version: TLS_VERSIONS,
};

type Host = { host: string; port: string; hostaddr: string | undefined };

export type Address = Partial<Record<keyof typeof VARIABLES, string>> &
  Record<"host" | "port" | "dbname" | "user" | "sslmode", string> & {
    /** Each of them, if several were given. `host` and `port` are then the first's. */
    hosts?: Host[];
    /** The database that the operator named, where this is another of its server. Its line in `~/.pgpass` serves too. */
    namedDatabase?: string;
    /** The migration's there, once it has been found. */
    home?: number | undefined;
    renames?: Rename[] | undefined;
    /** Prints the password, and is run in that folder. */
    passwordCommand?: { command: string; folder: string };
  };

/** Fills in a connection string, or its keywords, as psql would: from its service, then the environment, then the defaults. */
export function resolveAddress(
  text: string | Keywords,
  side: ServerName | "PgBouncer",
  environment: NodeJS.ProcessEnv,
): Address {
  const { service = environment.PGSERVICE, ...given } = typeof text === "string" ? parseConninfo(text, side) : text;
  const keywords = { ...demandsOf(environment), ...(service ? readService(service, environment) : {}), ...given };
  for (const [key, value] of Object.entries(keywords)) {
    if (key === "gssencmode" && value === "require")
      throw new UsageError(
        "bad-address",
        `The ${side} needs GSSAPI encryption (gssencmode or PGGSSENCMODE), which rcdml lacks. Use sslmode.`,
      );
    if (Object.hasOwn(VARIABLES, key) || OVERRIDDEN.test(key) || key === "gssencmode") continue;
    throw unknownParameter(key, keywords, side);
  }
  const found: Partial<Address> = Object.fromEntries(
    Object.entries(VARIABLES).flatMap(([key, variable]) => {
      const value = keywords[key] ?? environment[variable];
      return value ? [[key, value]] : [];
    }),
  );
  for (const key of Object.keys(CHOICES) as (keyof typeof CHOICES)[]) {
    if (found[key] === undefined) continue;
    const choice = CHOICES[key].find((each) => each.toLowerCase() === found[key]?.toLowerCase());
    if (!choice)
      throw new UsageError(
        "bad-address",
        `The ${side}'s ${key} (or ${VARIABLES[key]}) must be one of ${CHOICES[key].join(", ")}.`,
      );
    found[key] = choice;
  }
  const user = found.user ?? userInfo().username;
  const sslmode = found.sslmode ?? (found.sslrootcert === "system" ? "verify-full" : "prefer");
  const hosts = listHosts(found, side);
  if (hosts.length > 1 && !SESSION_ATTRIBUTES.includes(found.target_session_attrs ?? "any"))
    throw new UsageError(
      "bad-address",
      `The ${side}'s target_session_attrs must be one of ${SESSION_ATTRIBUTES.join(", ")}.`,
    );
  if (!SSL_MODES.includes(sslmode))
    throw new UsageError("bad-address", `The ${side}'s sslmode must be one of ${SSL_MODES.join(", ")}.`);
  // With sslrootcert=system, libpq refuses require and verify-ca as well. Here they are as strict as verify-full.
  const strict = found.sslrootcert === "system" ? "sslrootcert" : found.sslnegotiation === "direct" && "sslnegotiation";
  if (strict && SSL_MODES.indexOf(sslmode) < SSL_MODES.indexOf("require"))
    throw new UsageError(
      "bad-address",
      `The ${side} has ${strict}=${found[strict]} with sslmode=${sslmode}, which allows a connection in plain text.`,
      `Use sslmode=verify-full, or leave ${strict} out. Either may come from a PG* variable or a service.`,
    );
  const { ssl_min_protocol_version: oldest = "TLSv1.2", ssl_max_protocol_version: newest = oldest } = found;
  if (newest < oldest)
    throw new UsageError(
      "bad-address",
      `The ${side}'s ssl_max_protocol_version is ${newest}, which is below its ssl_min_protocol_version, ${oldest}.`,
      "Change one of them. Either may come from a PG* variable or a service.",
    );
  if (found.requirepeer && hosts.some(({ host }) => host.startsWith("/")))
    throw new UsageError(
      "bad-address",
      `The ${side} has requirepeer (or PGREQUIREPEER), and rcdml cannot tell who is behind a Unix socket.`,
      "Leave it out, or connect by TCP with sslmode=verify-full.",
    );
  return {
    ...found,
    ...(hosts[0] as Host),
    ...(hosts.length > 1 ? { hosts } : {}),
    user,
    sslmode,
    dbname: found.dbname ?? user,
  };
}

/** A password that lacks its quotes or its percent-encoding falls apart, and a piece of it can pass for a parameter. */
function unknownParameter(key: string, keywords: Keywords, side: string): UsageError {
  const [known, keys] = [[...Object.keys(VARIABLES), "service"], Object.keys(keywords)];
  const nearest = closest(key, known);
  const isTypo = distance(key, nearest) <= Math.min(2, key.length / 3);
  // An object lists a key that is a number first, wherever it stood.
  const isOdd = !/^[A-Za-z][\w.-]{0,40}$/.test(key) || keywords[key]?.includes("@");
  const isWords = /^(ssl[a-z]{4,}|[a-z]{3,}([A-Z][a-z]{2,})+)$/.test(key) && keywords[key] !== "";
  const followsPassword = !isWords && keys[keys.indexOf(key) - 1] === "password";
  if (!isTypo && (isOdd || followsPassword))
    return new UsageError(
      "bad-address",
      `The ${side} connection string has a parameter that rcdml does not know${followsPassword ? ", right after password" : ""}. ` +
        "It is not shown, since it may be a piece of the password.",
      "If it is, percent-encode the password in a URL, or put it in single quotes among key=value pairs. If not, remove it.",
    );
  return new UsageError(
    "bad-address",
    `The ${side} connection string has a parameter that rcdml does not know: ${key}.`,
    isTypo ? `Did you mean ${nearest}?` : `Remove it, or say the same with one of these: ${known.join(", ")}.`,
  );
}

function listHosts({ host = "", hostaddr = "", port = "" }: Partial<Address>, side: string): Host[] {
  const [names = [], numbers = [], ports = []] = [host, hostaddr, port].map((list) => list.split(","));
  const count = Math.max(names.length, numbers.length);
  if (ports.length !== 1 && ports.length !== count)
    throw new UsageError("bad-address", `The ${side} must have one port, or one for each host.`);
  return Array.from({ length: count }, (_, index) => {
    const port = ports[ports.length > 1 ? index : 0] || "5432";
    if (!/^\d+$/.test(port) || Number(port) > 65535)
      throw new UsageError("bad-address", `The ${side}'s port is not a number up to 65535.`);
    return {
      port,
      host: names[index] || numbers[index] || localSocketFolder(port),
      hostaddr: numbers[index] || undefined,
    };
  });
}

/** Variables that ask for encryption must not be passed over, though no keyword of ours goes with them. */
function demandsOf({ PGREQUIRESSL, PGSSLMODE, PGGSSENCMODE }: NodeJS.ProcessEnv): Keywords {
  return {
    ...(PGREQUIRESSL?.startsWith("1") && !PGSSLMODE ? { sslmode: "require" } : {}),
    ...(PGGSSENCMODE ? { gssencmode: PGGSSENCMODE } : {}),
  };
}

function localSocketFolder(port: string): string {
  return ["/var/run/postgresql", "/tmp"].find((folder) => existsSync(join(folder, `.s.PGSQL.${port}`))) ?? "localhost";
}

function readService(name: string, environment: NodeJS.ProcessEnv): Keywords {
  const files = [
    environment.PGSERVICEFILE ?? join(homedir(), ".pg_service.conf"),
    ...(environment.PGSYSCONFDIR ? [environment.PGSYSCONFDIR] : SYSTEM_FOLDERS.filter(existsSync)).map((folder) =>
      join(folder, "pg_service.conf"),
    ),
  ];
  const sections = files.filter(existsSync).flatMap((file) => readFileSync(file, "utf8").split(/^\s*\[/m));
  const section = sections.find((candidate) => candidate.startsWith(`${name}]`));
  if (section === undefined)
    throw new UsageError("bad-address", `There is no service "${name}" in ${files.join(" or ")}.`);
  // Of a key that is given twice, the first counts.
  return Object.fromEntries(
    [...section.matchAll(/^\s*(\w+)=(.*?)\s*$/gm)].map(([, key = "", value = ""]) => [key, value] as const).reverse(),
  );
}

/** Another database of the same server, with the same login. */
export function neighbourOf(address: Address, dbname: string): Address {
  return {
    ...address,
    dbname,
    home: undefined,
    renames: undefined,
    namedDatabase: address.namedDatabase ?? address.dbname,
  };
}

/** The address without its password. */
export function describeAddress({ user, host, port, dbname }: Address): string {
  return `${user}@${host}:${port}/${dbname}`;
}

/** Hands the address to a libpq program through its environment, where a process list does not show the password. */
export function libpqEnvironment(address: Address): NodeJS.ProcessEnv {
  const entries = Object.entries(VARIABLES).map(
    ([key, variable]) => [variable, address[key as keyof typeof VARIABLES]] as const,
  );
  return { ...process.env, PGSERVICE: undefined, ...Object.fromEntries(entries), PGTARGETSESSIONATTRS: undefined };
}
