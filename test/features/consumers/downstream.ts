import { execFileSync } from "node:child_process";
import { copyFileSync, existsSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { afterAll, beforeAll, expect, onTestFinished } from "vitest";
import type { ThrowawayServer } from "../../../src/postgres/programs/throwaway.js";
import { Database } from "../../support/database.js";
import type { Version } from "../../support/installed.js";
import { type Move, startServer } from "../../support/move.js";

export const EVENT = "create table event (id int primary key)";
export const LIST = `${EVENT}; create publication feed for table event`;
export const ALL_TABLES = `${EVENT}; create publication feed for all tables`;

/** Gives a test file a third server. The function that it returns subscribes a new database there to the source's `feed`. */
export function useSubscriber(version: Version = 15) {
  let server: ThrowawayServer;
  beforeAll(async () => {
    server = await startServer(version, { wal_retrieve_retry_interval: "100ms", log_statement: "all" });
  });
  afterAll(() => server.remove());
  // With no key, a row that comes twice shows.
  return async (
    move: Move,
    { tables = "create table event (id int)", conninfo = move.source.url(), more = "" } = {},
  ) => {
    const reports = new Database(server, move.source.name);
    await new Database(server, "postgres").run(`create database ${reports.name}`);
    await reports.run(tables, `create subscription feed connection $$${conninfo}$$ publication feed ${more}`);
    onTestFinished(async () => {
      await reports.close();
      await reports.run("alter subscription feed disable");
    });
    await expect.poll(() => reports.count("pg_subscription_rel where srsubstate <> 'r'")).toBe(0);
    return reports;
  };
}

export function stopReaderAtEnd({ folder }: Move) {
  const file = join(folder, "audit.pid");
  onTestFinished(() => void (existsSync(file) && process.kill(Number(readFileSync(file, "utf8")), "SIGKILL")));
}

/** Starts the runbook's pg_recvlogical on the slot `audit`. Returns what gives the ids that it has had. */
export async function startReader(move: Move) {
  const { source, folder } = move;
  await source.run("select pg_create_logical_replication_slot('audit', 'test_decoding')");
  copyFileSync("runbooks/consumers/audit.sh", join(folder, "audit.sh"));
  Object.assign(move.env, { PGUSER: "postgres", PATH: `${process.env.PATH}:${source.server.programs}` });
  const route = { RCDML_HOST: "127.0.0.1", RCDML_PORT: String(source.server.port), RCDML_DATABASE: source.name };
  execFileSync("sh", ["audit.sh"], { cwd: folder, env: { ...move.env, ...route, RCDML_SLOT: "audit" } });
  stopReaderAtEnd(move);
  return () => idsIn(existsSync(join(folder, "audit.log")) ? readFileSync(join(folder, "audit.log"), "utf8") : "");
}

export function idsIn(decoded: string, table = "event") {
  const found = decoded.matchAll(new RegExp(String.raw`^table public\.${table}: INSERT: id\[\w+\]:(\d+)`, "gm"));
  return [...found].map(([, id]) => Number(id)).sort((a, b) => a - b);
}

export async function idsOf(database: Database, table = "event") {
  return (await database.run(`select id::int from ${table} order by 1`)).flat();
}

export async function slotsOf(database: Database) {
  const ours = "database = current_database() and slot_name !~ '^rcdml'";
  return (await database.run(`select slot_name from pg_replication_slots where ${ours} order by 1`)).flat();
}

export function insert(database: Database, from: number, to: number) {
  return database.run(`insert into event select generate_series(${from}, ${to})`);
}

export function upTo(last: number) {
  return Array.from({ length: last }, (_, index) => index + 1);
}

/** Leaves the first one's WAL position far above the second's. */
export async function raiseAbove(higher: Database, lower: Database) {
  const position = async (side: Database) => Number(await side.value("select pg_current_wal_lsn() - '0/0'"));
  while ((await position(higher)) < (await position(lower)) + 40e6)
    await higher.run("select pg_create_restore_point('raise')", "select pg_switch_wal()");
}

/** Inserts 1, 2, 3 and so on into the side that is in use. */
export class Counter {
  last = 0;
  private stopping = false;
  private readonly working: Promise<void>;

  constructor(move: Move) {
    this.working = this.work(move);
    onTestFinished(() => this.stop());
  }

  private async work({ source, target }: Move) {
    const [old, fresh] = await Promise.all([source.session(), target.session()]);
    // The target's guard opens a moment before the seal.
    const sealed = "select from pg_sequences where sequencename = 'sealed' and last_value is not null";
    for (; !this.stopping; await sleep(5)) {
      const write = (side: typeof old) =>
        side.query(`insert into event values (${this.last + 1})`).then(
          () => ++this.last,
          (error) => (error.code === "25006" ? 0 : Promise.reject(error)),
        );
      if (!(await write(old)) && (await old.query(sealed)).rowCount) await write(fresh);
    }
  }

  async served() {
    const before = this.last;
    await expect.poll(() => this.last).toBeGreaterThan(before + 10);
  }

  async stop() {
    this.stopping = true;
    await this.working;
  }
}
