import { execFileSync } from "node:child_process";
import pg from "pg";
import { expect } from "vitest";
import type { ThrowawayServer } from "../../src/postgres/programs/throwaway.js";
import { pgDump } from "./tools.js";

const PLAIN =
  "-c statement_timeout=0 -c idle_in_transaction_session_timeout=0 -c default_transaction_read_only=off -c search_path=public -c quote_all_identifiers=off -c standard_conforming_strings=on " +
  "-c DateStyle=ISO,MDY -c IntervalStyle=postgres -c TimeZone=UTC -c extra_float_digits=3 -c bytea_output=hex";
const USERS = "nspname !~ '^(pg_|information_schema$|rcdml(_move_[0-9]+)?(_staging)?$)'";

/** One database, as a superuser sees it. It shares no code with the product, so that it can judge it. */
export class Database {
  /** One that reads the other side too, so that their dumps can be compared. */
  pgDump = pgDump?.path;
  private readonly clients = new Set<pg.Client>();

  constructor(
    readonly server: ThrowawayServer,
    readonly name: string,
  ) {}

  url(user = "postgres") {
    return this.server.url(this.name, user);
  }

  /** A session that stays open until the test ends. */
  async session(applicationName = "test") {
    const client = new pg.Client({ connectionString: this.url(), options: PLAIN, application_name: applicationName });
    client.on("error", () => undefined);
    await client.connect();
    this.clients.add(client);
    return client;
  }

  /** Each argument is sent by itself, on one session. Returns the last one's rows, as arrays. */
  async run(...statements: string[]) {
    const client = await this.session();
    try {
      let rows: unknown[][] = [];
      for (const text of statements) rows = [await client.query({ text, rowMode: "array" })].flat().at(-1)?.rows ?? [];
      return rows;
    } finally {
      this.clients.delete(client);
      await client.end();
    }
  }

  /** Writes past the target's guard, as only a deliberate act can. */
  tamper(...statements: string[]) {
    return this.run("set session_replication_role = replica", ...statements);
  }

  async value(sql: string) {
    return (await this.run(sql))[0]?.[0];
  }

  async count(from: string) {
    return Number(await this.value(`select count(*) from ${from}`));
  }

  /** Resolves once new sessions go by the server's files as they are now. */
  async reload() {
    const loaded = () => this.value("select pg_conf_load_time()::text");
    const before = await loaded();
    await this.run("select pg_reload_conf()");
    await expect.poll(loaded).not.toBe(before);
  }

  /** Resolves once the reader of a slot has reported its position so many more times. */
  async heardFromReader(times: number) {
    const last = () => this.value("select max(reply_time)::text from pg_stat_replication");
    for (let heard = 0; heard < times; heard++) {
      const before = await last();
      await expect.poll(last).not.toBe(before);
    }
  }

  async major() {
    return Math.floor(Number(await this.value("show server_version_num")) / 10_000);
  }

  /** The SQLSTATE with which a write fails, or "ok". */
  attempt(sql: string) {
    return this.run(sql).then(
      () => "ok",
      (error) => error.code as string,
    );
  }

  /** A count and a checksum for each table and large object, and each sequence's state. */
  async contents() {
    const queries = await this.run(`
      select case relkind
        when 'S' then format('select %L, concat(last_value, is_called) from %s', c.oid::regclass, c.oid::regclass)
        else format(
          'select %L, count(*) || '' rows '' || md5(coalesce(string_agg(h, '''' order by h), ''''))
           from (select md5(convert_to(row(%s)::text, ''UTF8'')) h from only %s t) r',
          c.oid::regclass,
          (select string_agg('t.' || quote_ident(attname), ',' order by convert_to(attname, 'UTF8')) from pg_attribute
           where attrelid = c.oid and attnum > 0 and not attisdropped),
          c.oid::regclass) end
      from pg_class c join pg_namespace n on n.oid = relnamespace
      where relkind in ('r', 'm', 'S') and relispopulated and ${USERS}`);
    const objects = `select 'object ' || oid, concat(md5(lo_get(oid)), lomowner::regrole, lomacl, obj_description(oid, 'pg_largeobject'))
                     from pg_largeobject_metadata`;
    const client = await this.session();
    const results = await client.query({ text: [...queries.flat(), objects].join(";"), rowMode: "array" });
    await client.end();
    return Object.fromEntries([results].flat().flatMap(({ rows }) => rows)) as Record<string, string>;
  }

  /** Everything that pg_dump has to say of it, rcdml's own objects included. */
  schema(...flags: string[]) {
    const dump = execFileSync(this.pgDump!, ["--schema-only", "-E", "UTF8", ...flags, this.url()], {
      encoding: "utf8",
      maxBuffer: Infinity,
      env: { PGOPTIONS: PLAIN },
    });
    // The newest servers keep a version of their own among each column's options.
    return dump
      .replace(/(, )?pg_attver=\d+(, )?/g, (_, before, after) => (before && after) ?? "")
      .split("\n")
      .filter((line) => line && !/^(--|\\(un)?restrict)| SET \(\);$/.test(line))
      .join("\n");
  }

  /** What rcdml has put here. */
  async traces() {
    const rows = await this.run(`
      select 'slot ' || slot_name from pg_replication_slots where database = current_database() and slot_name ~ '^rcdml'
      union all select 'publication ' || pubname from pg_publication where pubname ~ '^rcdml'
      union all select 'schema ' || nspname from pg_namespace where nspname ~ '^rcdml'
      union all select distinct 'guard' from pg_trigger where tgname ~ '^rcdml'
      union all select 'event trigger ' || evtname from pg_event_trigger where evtname ~ '^rcdml'
      order by 1`);
    return rows.flat();
  }

  async close() {
    await Promise.all([...this.clients].map((client) => client.end().catch(() => undefined)));
  }
}
