import { randomUUID } from "node:crypto";
import { setTimeout as sleep } from "node:timers/promises";
import pg from "pg";
import { expect } from "vitest";
import type { Database } from "../support/database.js";

/** A write that is merged twice breaks the key of `entry`, but only doubles a row of `visit`. */
export const TABLES = `
  create table entry (id bigserial primary key, token text not null);
  create table visit (token text not null);
  create table tally (writer text primary key, writes int not null)`;

const WRITE = `
  with entered as (insert into entry (token) values ($1) returning token),
       visited as (insert into visit select token from entered),
       tallied as (insert into tally values ($2, 1) on conflict (writer) do update set writes = tally.writes + 1)
  select inet_server_port() as port from entered`;

/** Runs one statement wherever the application's configuration, or its driver, says. */
export interface Client {
  query(text: string, values: unknown[]): Promise<{ rows: { port: number }[] }>;
  end(): Promise<void>;
}

/** Keeps its connection for as long as that works and its URL is listed. Of several, it takes the first that shows as writable. */
export function reconnecting(urls: () => string[]): Client {
  let open: { url: string; client: pg.Client } | undefined;
  const end = async () => {
    const { client } = open ?? {};
    open = undefined;
    client?.connection.stream.destroy();
  };
  const connect = async () => {
    for (const url of urls()) {
      await end();
      const client = new pg.Client({ connectionString: url, application_name: "shop" }).on("error", () => undefined);
      open = { url, client };
      await client.connect();
      if (urls().length === 1) return client;
      if ((await client.query("show transaction_read_only")).rows[0].transaction_read_only === "off") return client;
    }
    throw new Error("no host takes writes");
  };
  const query = async (text: string, values: unknown[]) => {
    try {
      return await (open && urls().includes(open.url) ? open.client : await connect()).query(text, values);
    } catch (error) {
      if (!isRefusal(error)) await end();
      throw error;
    }
  };
  return { query, end };
}

const isRefusal = (error: unknown) => (error as { code?: string }).code === "25006";

export interface Write {
  token: string;
  sentAt: number;
  /** If it was acknowledged: when, and by which server. */
  doneAt?: number;
  port?: number;
  error?: Error & { code?: string };
}

/** Writes now and then, and at once when it is nudged. It keeps its own record of what it was told. */
export class Writer {
  readonly writes: Write[] = [];
  private readonly name = randomUUID();
  private stopping = false;
  private wake = () => {};
  private readonly working: Promise<void>;

  constructor(private readonly client: Client) {
    this.working = this.work();
  }

  /** The last write that was sent after that time, and acknowledged. */
  servedSince(time: number) {
    return this.writes.findLast(({ sentAt, doneAt }) => sentAt >= time && doneAt !== undefined);
  }

  nudge() {
    this.wake();
  }

  async stop() {
    this.stopping = true;
    this.wake();
    // A write that is held for ever must not hold the test too.
    await Promise.race([this.working, sleep(5000, undefined, { ref: false })]);
    void this.client.end().catch(() => undefined);
  }

  private async work() {
    while (!this.stopping) {
      const write: Write = { token: `${this.name} ${this.writes.length}`, sentAt: performance.now() };
      this.writes.push(write);
      await this.client.query(WRITE, [write.token, this.name]).then(
        ({ rows }) => Object.assign(write, { doneAt: performance.now(), port: rows[0]!.port }),
        (error) => (write.error = error),
      );
      if (!this.stopping) await Promise.race([sleep(1000), new Promise<void>((wake) => (this.wake = wake))]);
    }
  }
}

/** Resolves once a write has got past the guard. It commits a moment later, so the freeze must wait for it, and the last merge bring it. */
export async function beginLastWrite(side: Database): Promise<{ committed: Promise<Write> }> {
  const write: Write = { token: randomUUID(), sentAt: performance.now() };
  const session = await side.session();
  await session.query("begin");
  await session.query(WRITE, [write.token, write.token]);
  const commit = async () => {
    await sleep(50);
    await session.query("commit");
    Object.assign(write, { doneAt: performance.now(), port: side.server.port });
    await session.end();
    return write;
  };
  return { committed: commit() };
}

/** The side in use has each acknowledged write once, no refused one, and any other once or not at all. */
export async function expectEachOnce(writes: Write[], inUse: Database) {
  const [[entries, visits, tally]] = (await inUse.run(`
    select array(select token from entry order by 1), array(select token from visit order by 1),
           (select coalesce(sum(writes), 0)::int from tally)`)) as [[string[], string[], number]];
  const found = new Set(entries);
  const tokens = (chosen: (write: Write) => unknown) => writes.filter(chosen).map(({ token }) => token);
  expect({
    lost: tokens(({ token, doneAt }) => doneAt && !found.has(token)),
    doubled: entries.filter((token, index) => token === entries[index - 1]),
    refusedAndKept: tokens(({ token, error }) => error && isRefusal(error) && found.has(token)),
    // A key that is drawn twice, say. Errors with no SQLSTATE, and those of classes 08 and 57, are lost connections.
    errors: writes.flatMap(({ error }) => (error?.code && !/^(25006|08|57|E)/.test(error.code) ? error.message : [])),
  }).toEqual({ lost: [], doubled: [], refusedAndKept: [], errors: [] });
  expect(visits, "the table with no key").toEqual(entries);
  expect(tally, "the rows that are updated").toBe(entries.length);
}

/** Once the side that is moved to has taken a write, the other takes none. */
export function expectOneWriter(writes: Write[], to: Database) {
  const acknowledged = writes.filter(({ doneAt }) => doneAt);
  const first = Math.min(...acknowledged.filter(({ port }) => port === to.server.port).map(({ doneAt }) => doneAt!));
  const late = acknowledged.filter(({ port, sentAt }) => port !== to.server.port && sentAt > first);
  expect(late.length, "writes on the side that was left, after one on the other").toBe(0);
}
