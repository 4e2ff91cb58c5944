import { randomBytes } from "node:crypto";
import { setMaxListeners } from "node:events";
import { setTimeout as sleep } from "node:timers/promises";
import pg from "pg";
import { asError, ConnectionLost, Failure, Refusal } from "../../errors.js";
import { joined, nameOf, rcdml, render, say, SOURCE, type Text } from "../../words.js";
import { loginConfig } from "../driver/authentication.js";
import { socketOf } from "../driver/client.js";
import { LOCK } from "../locks/advisory.js";
import { parseLsn } from "../wal/lsn.js";
import { type Address, describeAddress, neighbourOf } from "./address.js";
import { Connection } from "./connection.js";
import { tlsAttempts } from "./credentials.js";
import { THIS_PROCESS } from "./process-name.js";
import {
  NOTICE_DEAD_CLIENT,
  OUR_SEARCH_PATH,
  PASS,
  sessionSettings,
  startupOptions,
  trySilencing,
} from "./settings.js";
import { IS_BUSY, watchForSilence } from "./silence.js";
import { hasCode, type ServerName, type Side, sideOf, SQLSTATE } from "./sqlstate.js";
import { forgetRefusedToken } from "./token.js";

/** Ends the name of every connection of this process. */
const PROCESS_TOKEN = randomBytes(4).toString("hex");

export function backendName(purpose: string): string {
  const holdsLocks = purpose === "main" || purpose === "rehearsal";
  return `rcdml ${purpose}${holdsLocks ? ` ${THIS_PROCESS}` : ""} ${PROCESS_TOKEN}`;
}

const SHOW_HOME = `select pg_advisory_lock_shared(${LOCK.presence})`;

const STARTED = "extract(epoch from pg_postmaster_start_time())::text";

const { INT8, PG_LSN } = pg.types.builtins;
// Only our own counts and positions are parsed. A user's value is always selected as text, or never selected at all.
const types = new pg.TypeOverrides();
types.setTypeParser(INT8, Number);
types.setTypeParser(PG_LSN, parseLsn);

const UNKNOWN_DATABASE: Record<ServerName, Text> = {
  source: "Correct the database's name.",
  standby: say`Give the ${SOURCE}'s database, on a standby that has replayed its creation.`,
  subscriber: "Correct the database's name.",
  target: say`Make that database with ${rcdml("prepare")}, or correct its name.`,
};

/** No connection could be made. */
export class Unreachable extends ConnectionLost {
  constructor(
    readonly side: Side,
    problem: Text,
    advice: Text /** Trying again will not help. */,
    readonly lasting: boolean,
    cause: Error,
  ) {
    super(lasting ? "cannot-connect" : "unreachable", problem, advice, { cause });
  }

  /** Nothing answers there, or the database has been dropped. A server that turns us away is alive. */
  get isGone(): boolean {
    return this.cause instanceof pg.DatabaseError ? this.cause.code === SQLSTATE.unknownDatabase : !this.lasting;
  }
}

export interface ConnectOptions {
  replication?: boolean;
  /** Leave the database's own `search_path`, time zone and formats in force. */
  nativeFormats?: boolean;
  /** Let triggers fire, as they do for the application. */
  triggers?: boolean;
  /** From the very start, so that a login trigger which writes makes the login fail. */
  readOnly?: boolean;
}

/** One side of a migration, and every connection that is open to it. */
export class Server {
  /** When the server's main process started. Known after the first connection, and the same for every later one. */
  started = "";
  /** The least that a new connection has waited for a small answer, in milliseconds. */
  roundTrip = Infinity;
  /** For work that gives way to the application: how long it is tried again, in milliseconds, and who is told. */
  courtesy: { patience: number; onGivingWay: (message: string) => void } = {
    patience: 0,
    onGivingWay: () => undefined,
  };
  /** While the application waits for this server: how long a connection may be silent then, in milliseconds. */
  haste = (): number => Infinity;
  /** How long it had been silent when a connection was given up for that. */
  silentFor = 0;
  private readonly given: Address;
  private slowestLogin = 0;
  private readonly open = new Set<Connection>();
  private readonly closing = new AbortController();
  private silencing: string | undefined;
  private configured = "";
  private rejectsNoticing = false;
  private tls: pg.ClientConfig["ssl"];
  private facts: { version: number; encoding: string } | undefined;

  constructor(
    readonly name: ServerName,
    /** Of several hosts, it names the one that was chosen, from the first connection on. */
    public address: Address,
    /** How long a connection may be silent, in milliseconds. */
    private readonly usualSilence: number,
  ) {
    setMaxListeners(0, this.signal);
    this.given = address;
  }

  get isAtHome(): boolean {
    return this.given.home !== undefined;
  }

  /** For `open`, and every later connection. `forGood`: for every other that the command makes to this address, too. */
  async moveTo(home: number, open: Connection, { forGood }: { forGood: boolean }): Promise<void> {
    if (forGood) this.given.home = home;
    const before = this.address.home ?? 0;
    if (before !== home && before > 0) await open.run(`select pg_advisory_unlock_shared(${LOCK.presence})`);
    this.address = { ...this.address, home };
    if (before !== home && home > 0) await open.run(SHOW_HOME);
  }

  /** However great the haste, there is time to ask the server whether it is at work. */
  get silence(): number {
    return Math.min(this.usualSilence, Math.max(this.haste(), 1000, 4 * this.slowestLogin));
  }

  get side(): Side {
    return sideOf(this.name);
  }

  /** A standby of this server, whose sessions are set up alike, and which is closed together with it. */
  standbyAt(address: Address): Server {
    const standby = new Server(
      "standby",
      { ...address, home: this.address.home, renames: this.address.renames },
      this.silence,
    );
    [standby.courtesy, standby.configured] = [this.courtesy, this.configured];
    const close = (): void => standby.close(this.signal.reason as Error);
    this.signal.addEventListener("abort", close, { signal: standby.signal });
    if (this.signal.aborted) close();
    return standby;
  }

  /** Aborted once the server is closed. */
  get signal(): AbortSignal {
    return this.closing.signal;
  }

  /** `server_version_num`. Known after the first connection. */
  get version(): number {
    return this.facts?.version ?? 0;
  }

  get noticesDeadClients(): boolean {
    return this.version >= 14_00_00 && !this.rejectsNoticing;
  }

  get encoding(): string {
    return this.facts?.encoding ?? "";
  }

  async connect(purpose: string, options: ConnectOptions = {}): Promise<Connection> {
    const began = performance.now();
    const client = await this.login(purpose, options);
    this.slowestLogin = Math.max(this.slowestLogin, performance.now() - began);
    return this.adopt(client, options);
  }

  async withConnection<Result>(
    purpose: string,
    use: (connection: Connection) => Promise<Result>,
    options?: ConnectOptions,
  ): Promise<Result> {
    const connection = await this.connect(purpose, options);
    try {
      return await use(connection);
    } finally {
      connection.close();
    }
  }

  /** For a server that is wanted for one connection only. It is closed afterwards. */
  once<Result>(purpose: string, use: (connection: Connection) => Promise<Result>): Promise<Result> {
    return this.withConnection(purpose, use).finally(() => this.close());
  }

  /** Another database of the same server. */
  neighbour(database: string): Server {
    return new Server(this.name, neighbourOf(this.address, database), this.silence);
  }

  /** For a library that makes its own client. Good after the first connection, which settles the use of TLS. */
  clientConfig(purpose: string, options: ConnectOptions = {}, ssl = this.tls): pg.ClientConfig {
    const { address } = this;
    return {
      ...loginConfig(address, ssl),
      application_name: backendName(purpose),
      options:
        startupOptions(address.options, { formats: !options.nativeFormats }) +
        (options.readOnly ? " -c default_transaction_read_only=on" : ""),
      connectionTimeoutMillis: (this.haste() === Infinity && Number(address.connect_timeout) * 1000) || this.silence,
      types,
      ...(options.replication ? { replication: "database" } : {}),
    };
  }

  /** Takes charge of a client that has just connected. */
  async adopt(client: pg.Client, options: ConnectOptions = { replication: true }): Promise<Connection> {
    const connection = this.track(client);
    const path = options.nativeFormats ? "" : `set ${OUR_SEARCH_PATH};`;
    if (!this.facts) {
      const { direct, ...facts } = await connection.row<{ direct: boolean; version: number; encoding: string }>(`
        ${path}
        select current_setting('${PASS}', true) is not null as direct, current_setting('server_version_num')::int as version,
               current_setting('server_encoding') as encoding`);
      // A pooler drops the options of the startup packet, if it does not reject them.
      if (!direct) throw this.poolerRefusal();
      this.facts = facts;
    }
    await connection.adoptEncoding(this.encoding);
    const silent = !options.replication && !options.triggers;
    if (silent) this.silencing ??= await connection.value<string>(trySilencing(this.version));
    const settings = `${path} ${silent ? this.silencing : ""} ${this.configured} ${this.address.home ? `${SHOW_HOME};` : ""} ${sessionSettings(this)}`;
    const askedAt = performance.now();
    const [{ started, pid }] = await Promise.all([
      connection.row<{ started: string; pid: number }>(
        `${settings}; select ${STARTED} as started, pg_backend_pid() as pid`,
      ),
      !options.replication &&
        this.noticesDeadClients &&
        connection.run(`set ${NOTICE_DEAD_CLIENT}`).catch((error: unknown) => {
          if (!hasCode(error, SQLSTATE.invalidParameterValue)) throw error;
          this.rejectsNoticing = true;
        }),
    ]);
    this.roundTrip = Math.min(this.roundTrip, performance.now() - askedAt);
    connection.pid = pid;
    if ((this.started ||= started) === started) return connection;
    // What was read from the earlier server need not hold for this one, so the command has to start over.
    connection.close();
    throw new ConnectionLost(
      "connection-lost",
      say`The ${nameOf(this.name)} has been restarted, or another server has taken its address.`,
    );
  }

  /** Runs these SET statements on `open`, and on every later connection. */
  async configure(settings: string, open: Connection): Promise<void> {
    const before = this.configured;
    if ((this.configured = settings) !== before) await open.run(settings);
  }

  /** Watches a connection on which bytes are due. Returns the function that stops watching. */
  watchForSilence(connection: Connection): () => void {
    const { silence } = this;
    return watchForSilence(connection, silence, {
      isBusy: (pid) => this.isBusy(pid),
      onSilent: () => (this.silentFor = 2 * silence),
    });
  }

  /**
   * Ends the backends that this process lost its connections to, which may still hold locks, tasks or the slot.
   * The connection that holds a rehearsal's lock outlasts every attempt.
   */
  async endStrays(connection: Connection): Promise<void> {
    await connection.run(
      `select pg_terminate_backend(pid) from pg_stat_activity
       where application_name like $1 and datname = current_database() and usename = session_user and pid <> all ($2)
         and application_name not like 'rcdml rehearsal %'`,
      [`rcdml % ${PROCESS_TOKEN}`, [...this.open].map(({ pid }) => pid)],
    );
  }

  async sleep(milliseconds: number): Promise<void> {
    await sleep(milliseconds, undefined, { signal: this.signal }).catch(() => this.signal.throwIfAborted());
  }

  /** Ends every connection, and allows no new one. */
  close(
    reason: Error = new ConnectionLost(
      "connection-lost",
      say`The connections to the ${nameOf(this.name)} were closed.`,
    ),
  ): void {
    this.closing.abort(reason);
    for (const connection of this.open) connection.close(reason);
  }

  private track(client: pg.Client): Connection {
    const connection = new Connection(
      this.name,
      client,
      (watched, waiting) => waiting.finally(this.watchForSilence(watched)),
      this,
    );
    this.open.add(connection);
    connection.socket.once("close", () => this.open.delete(connection));
    if (this.signal.aborted) connection.close(this.signal.reason as Error);
    return connection;
  }

  private async isBusy(pid: number): Promise<boolean> {
    const client = new pg.Client({
      ...this.clientConfig("probe"),
      query_timeout: this.silence / 2,
      connectionTimeoutMillis: this.silence / 2,
    });
    client.on("error", () => undefined);
    try {
      await client.connect();
      return (await client.query<{ exists: boolean }>(IS_BUSY, [pid])).rows[0]?.exists === true;
    } catch (error) {
      // A server with no connection to spare is alive, and says nothing against the one we have.
      return error instanceof pg.DatabaseError && error.code === SQLSTATE.tooManyConnections;
    } finally {
      void client.end().catch(() => undefined);
    }
  }

  /** The first connection tries each host in turn, as libpq does. */
  private async login(purpose: string, options: ConnectOptions): Promise<pg.Client> {
    const { hosts, target_session_attrs: wanted = "any" } = this.address;
    if (!hosts || this.facts) return this.loginWithToken(purpose, options);

    const failures: Unreachable[] = [];
    for (const attribute of wanted === "prefer-standby" ? ["standby", "any"] : [wanted]) {
      for (const host of hosts) {
        [this.address, this.tls] = [{ ...this.address, ...host }, undefined];
        try {
          const client = await this.loginWithToken(purpose, options);
          const standby = (await client.query<{ standby: boolean }>("select pg_catalog.pg_is_in_recovery() as standby"))
            .rows[0]?.standby;
          if (attribute === "any" || standby === /standby|read-only/.test(attribute)) return client;
          void client.end().catch(() => undefined);
          throw this.explain(
            new Error(`it is ${standby ? "a standby" : "a primary"}, and target_session_attrs is ${attribute}`),
          );
        } catch (error) {
          if (!(error instanceof Unreachable)) throw error;
          failures.push(error);
        }
      }
    }
    const [first, ...rest] = failures.map(({ problem }) => problem);
    const advice = new Map(failures.map(({ advice }) => [render(advice), advice]));
    throw new Unreachable(
      this.side,
      first ?? "",
      joined([...rest, ...advice.values()]),
      failures.every(({ lasting }) => lasting),
      // What a server said tells more than a host that is down.
      failures.map(({ cause }) => cause).find((cause) => cause instanceof pg.DatabaseError) ?? (failures[0] as Error),
    );
  }

  private loginWithToken(purpose: string, options: ConnectOptions): Promise<pg.Client> {
    return this.loginAtHost(purpose, options).catch((error: unknown) => {
      if (!(error instanceof Unreachable && forgetRefusedToken(this.address, error.cause))) throw error;
      return this.loginAtHost(purpose, options);
    });
  }

  private async loginAtHost(purpose: string, options: ConnectOptions): Promise<pg.Client> {
    const errors: Error[] = [];
    try {
      for (const ssl of this.tls === undefined ? tlsAttempts(this.address) : [this.tls]) {
        this.signal.throwIfAborted();
        const client = new pg.Client(this.clientConfig(purpose, options, ssl)).on("error", () => undefined);
        const hangUp = (): void => void socketOf(client).destroy();
        this.signal.addEventListener("abort", hangUp);
        try {
          await client.connect();
          this.tls = ssl;
          return client;
        } catch (error) {
          hangUp();
          errors.push(asError(error));
          if (/timeout/.test(asError(error).message)) break;
        } finally {
          this.signal.removeEventListener("abort", hangUp);
        }
      }
    } catch (error) {
      errors.push(asError(error));
    }
    this.signal.throwIfAborted();
    // Of two attempts, the one that got further has the more telling error.
    const vague = (error: Error): boolean => /does not support SSL|no pg_hba.conf entry/.test(error.message);
    throw this.explain(errors.find((error) => !vague(error)) ?? errors.at(-1) ?? new Error("no way to connect"));
  }

  private explain(error: Error): Error {
    const unreachable = (why: Text, advice: Text = "", lasting = true): Error =>
      new Unreachable(
        this.side,
        say`Cannot connect to the ${nameOf(this.name)} (${describeAddress(this.address)}): ${why}`,
        advice,
        lasting,
        error,
      );
    if (error instanceof Failure) return unreachable(error.problem, error.advice);
    if (/unsupported startup parameter/.test(error.message)) return this.poolerRefusal();
    const { code = "" } = error as NodeJS.ErrnoException;
    const advice: Record<string, Text> = {
      [SQLSTATE.invalidPassword]: this.address.passwordCommand
        ? `Check what the command in password.${this.name} prints.`
        : "Check the password in the URL, in PGPASSWORD or in ~/.pgpass.",
      [SQLSTATE.invalidAuthorization]: "Check the user name, the sslmode and the server's pg_hba.conf.",
      [SQLSTATE.unknownDatabase]: UNKNOWN_DATABASE[this.name],
    };
    if (advice[code]) return unreachable(`${error.message}.`, advice[code]);
    if (error instanceof pg.DatabaseError && !/^(08|57P0|53300)/.test(code)) return unreachable(`${error.message}.`);
    if (/alert protocol version|unsupported protocol|no protocols available/.test(error.message))
      return unreachable(
        "it offers no version of TLS that is allowed.",
        "Check ssl_min_protocol_version and ssl_max_protocol_version, here and on the server.",
      );
    if (/certificate|does not support SSL/i.test(error.message)) {
      return unreachable(`${error.message}.`, "Check sslmode, sslrootcert and the host name.");
    }
    return unreachable(
      `${error.message || code}.`,
      "Check the host and port, and that the server is up and has connections to spare." +
        (this.address.sslnegotiation === "direct"
          ? " sslnegotiation=direct needs PostgreSQL 17 or later, with ssl on."
          : ""),
      false,
    );
  }

  private poolerRefusal(): Refusal {
    return new Refusal(
      "pooler-address",
      say`The ${nameOf(this.name)} (${describeAddress(this.address)}) is a connection pooler such as PgBouncer, which cannot hold a snapshot, a lock or a slot.`,
      "Give the address of PostgreSQL itself.",
    );
  }
}
