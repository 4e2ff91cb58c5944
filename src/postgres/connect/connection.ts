import { randomBytes } from "node:crypto";
import type { Socket } from "node:net";
import pg from "pg";
import { ConnectionLost } from "../../errors.js";
import type { Rename } from "../../postgres/sql/renames.js";
import { nameOf, say } from "../../words.js";
import { announcedPid, isIdle, queryExtended, setPipelining, socketOf } from "../driver/client.js";
import { Script, type Statement } from "../driver/script.js";
import { Wire } from "../driver/wire.js";
import { type Charset, loadCharset, UTF8 } from "../encoding/charset.js";
import { atHome } from "../sql/home.js";
import { literal } from "../sql/identifiers.js";
import { classify, ServerError, type ServerName, type Side, sideOf, SQLSTATE } from "./sqlstate.js";

/** Watches the wait for an answer, and rejects if the connection has gone silent. */
export type Watch = <T>(connection: Connection, waiting: Promise<T>) => Promise<T>;

/** Queries are sent as they are asked for, and answered in that order. So those in one `Promise.all` cost one round trip. */
export class Connection {
  /** The database's. */
  encoding = "UTF8";
  charset: Charset = UTF8;
  /** The backend's process id. A proxy, such as Neon's, announces another. */
  pid: number;
  private wire: Wire | undefined;
  private answered: Promise<void> = Promise.resolve();
  private waiting = 0;
  private broken: Error | undefined;
  private readonly plans = new Map<string, string>();

  constructor(
    readonly name: ServerName,
    readonly client: pg.Client,
    private readonly watcher: Watch,
    private readonly server: { address: { home?: number | undefined; renames?: Rename[] | undefined } },
  ) {
    this.pid = announcedPid(client);
    client.on("error", (error) => {
      this.broken ??= this.lost(error);
    });
  }

  get side(): Side {
    return sideOf(this.name);
  }

  get renames(): Rename[] {
    return this.server.address.renames ?? [];
  }

  /** Every statement and parameter is about this one. */
  get home(): number {
    return this.server.address.home ?? 0;
  }

  get socket(): Socket {
    return socketOf(this.client);
  }

  /** Makes the session speak the database's own encoding, so that the server converts no name, value or definition. */
  async adoptEncoding(encoding: string): Promise<void> {
    if (encoding === "UTF8") return;
    this.encoding = encoding;
    this.charset = await loadCharset(encoding, (sql) => this.value(sql));
    this.wire = new Wire(this.client, encoding, this.charset);
    await this.speak(encoding);
  }

  /** For COPY data and a slot's messages, which are in the session's encoding. It must be UTF8 or the database's own. */
  async speak(encoding: string): Promise<void> {
    if (!this.wire || this.wire.spoken === encoding) return;
    // Nothing may be encoded while this is on its way.
    await this.exclusive(() => this.watch(this.client.query(`set client_encoding = ${literal(encoding)}`)));
  }

  async speaking<Result>(encoding: string, work: () => Promise<Result>): Promise<Result> {
    if (encoding === this.encoding) return work();
    await this.speak(encoding);
    try {
      return await work();
    } finally {
      // In a failed transaction, the rollback does it.
      await this.speak(this.encoding).catch(() => undefined);
    }
  }

  async rows<Row>(sql: string, parameters?: unknown[]): Promise<Row[]> {
    const results = await this.results(sql, parameters);
    return (results.findLast((result) => result.fields.length > 0)?.rows ?? []) as Row[];
  }

  async row<Row>(sql: string, parameters?: unknown[]): Promise<Row> {
    const [row] = await this.rows<Row>(sql, parameters);
    if (row === undefined) throw new Error(`The ${this.name} returned no row for: ${sql}`);
    return row;
  }

  async value<Value>(sql: string, parameters?: unknown[]): Promise<Value> {
    return Object.values(await this.row<Record<string, Value>>(sql, parameters))[0] as Value;
  }

  async values<Value>(sql: string, parameters?: unknown[]): Promise<Value[]> {
    return (await this.rows<Record<string, Value>>(sql, parameters)).map((row) => Object.values(row)[0] as Value);
  }

  /**
   * For a query of the freeze that takes longer to plan than to run. The session plans it when it first runs, and keeps the plan.
   * `use` gets its name, for EXECUTE, and must send its statement at once.
   */
  async planned<Result>(query: string, use: (name: string) => Promise<Result>): Promise<Result> {
    const sql = atHome(query, this.home);
    const known = this.plans.get(sql);
    if (known) return use(known);
    const name = `rcdml_${randomBytes(8).toString("hex")}`;
    this.plans.set(sql, name);
    const preparing = this.run(`prepare ${name} as ${sql}`);
    preparing.catch(() => this.plans.delete(sql));
    return (await Promise.all([preparing, use(name)]))[1];
  }

  /** Runs one or more statements, and returns how many rows the last one touched. */
  async run(sql: string, parameters?: unknown[]): Promise<number> {
    return (await this.results(sql, parameters)).at(-1)?.rowCount ?? 0;
  }

  /** Runs text that must be a single statement. The extended protocol takes no more. */
  async runOne(sql: string): Promise<void> {
    const text = atHome(sql, this.home);
    await this.send(text, [], () => queryExtended(this.client, text));
  }

  /** Runs many statements in one round trip, and returns all the rows that they gave. */
  async batch<Row>(statements: Statement[]): Promise<Row[]> {
    return (await this.script(statements)).flat().flatMap((result) => result.rows as Row[]);
  }

  /** The same, with each statement's results apart. If any has parameters, only a transaction stops the rest after a failure. */
  async script(statements: Statement[]): Promise<pg.QueryResult[][]> {
    return (await Promise.all(Script.intoQueries(statements).map((query) => this.asOneQuery(query)))).flat();
  }

  private async asOneQuery(given: Statement[]): Promise<pg.QueryResult[][]> {
    const statements = given.map((statement) => ({ ...statement, sql: atHome(statement.sql, this.home) }));
    let script: Script | undefined;
    const start = (): Promise<pg.QueryResult | pg.QueryResult[]> =>
      new Promise((resolve, reject) => {
        script = new Script(statements, (error, results) => (error ? reject(error) : resolve(results)));
        this.client.query(script);
      });
    try {
      return Script.byStatement([await this.send(Script.textOf(statements), [], start)].flat());
    } catch (error) {
      if (!(error instanceof ServerError)) throw error;
      const failed = (script ?? new Script(statements, () => undefined)).failed(error.position);
      error.statement = failed && given[statements.indexOf(failed)];
      throw error.statement?.onError ? error.within(error.statement.onError) : error;
    }
  }

  async transaction<Result>(work: () => Promise<Result>, begin = "begin"): Promise<Result> {
    try {
      await this.run(begin);
      const result = await work();
      await this.run("commit");
      return result;
    } catch (error) {
      await this.run("rollback").catch(() => undefined);
      throw error;
    }
  }

  /** Gives `use` the connection to itself, as a COPY that is streamed needs it. */
  exclusive<Result>(use: () => Promise<Result>): Promise<Result> {
    this.waiting++;
    return this.inOrder(this.answered.then(() => this.start(use, { pipeline: false })).finally(() => this.waiting--));
  }

  /** Waits for something that depends on the server alone. */
  async watch<Result>(waiting: Promise<Result>): Promise<Result> {
    try {
      return await this.watcher(this, waiting);
    } catch (error) {
      throw classify(this.name, error);
    }
  }

  /** Ends the connection at once. Whatever it was doing fails with `reason`, and the server rolls it back. */
  close(
    reason: Error = new ConnectionLost("connection-lost", say`The connection to the ${nameOf(this.name)} was closed.`),
  ): void {
    const idle = !this.broken && isIdle(this.client);
    this.broken ??= reason;
    // A goodbye keeps the server's log clean. It is written at once, so the socket can go straight after.
    if (idle && this.socket.writable) this.socket.write(Buffer.from("X\0\0\0\x04", "latin1"));
    this.socket.destroy(reason);
  }

  private lost(error: Error): Error {
    const reason = classify(this.name, error);
    return reason instanceof ServerError
      ? new ConnectionLost("connection-lost", say`Disconnected: ${reason.problem}`, reason.advice)
      : reason;
  }

  private async results(text: string, given?: unknown[]): Promise<pg.QueryResult[]> {
    const sql = atHome(text, this.home);
    const parameters = given?.map((each) => (typeof each === "string" ? atHome(each, this.home) : each));
    return [await this.send(sql, parameters, () => this.client.query(sql, parameters))].flat();
  }

  private send<Result>(sql: string, parameters: unknown[] | undefined, query: () => Promise<Result>): Promise<Result> {
    const use = (): Promise<Result> => {
      this.requireEncodable(sql, parameters);
      return this.watch(query());
    };
    return this.waiting > 0 ? this.exclusive(use) : this.inOrder(this.start(use, { pipeline: true }));
  }

  private async start<Result>(use: () => Promise<Result>, mode: { pipeline: boolean }): Promise<Result> {
    if (this.broken) throw this.broken;
    setPipelining(this.client, mode.pipeline);
    if (mode.pipeline) {
      // Queries that are asked for together go in one write, and wake the backend once.
      this.socket.cork();
      queueMicrotask(() => this.socket.uncork());
    }
    return use();
  }

  private inOrder<Result>(result: Promise<Result>): Promise<Result> {
    const before = this.answered;
    const earlier = (): Promise<void> => before;
    this.answered = result.then(earlier, earlier);
    return result;
  }

  /** Raises what the server would, if it did the converting. */
  private requireEncodable(sql: string, parameters: unknown[] = []): void {
    if (!this.wire) return;
    const given = JSON.stringify(parameters, (_, value: unknown) => (typeof value === "bigint" ? "" : value));
    for (const text of [sql, given]) {
      const at = this.wire.charset.findLacking(text);
      if (at < 0) continue;
      const character = String.fromCodePoint(text.codePointAt(at) ?? 0);
      const error = new pg.DatabaseError(`its encoding, ${this.encoding}, has no character "${character}"`, 0, "error");
      error.code = SQLSTATE.untranslatableCharacter;
      error.detail = `near: ${text.slice(Math.max(0, at - 80), at + 20)}`;
      if (text === sql) error.position = String([...sql.slice(0, at)].length + 1);
      throw new ServerError(this.name, error);
    }
  }
}
