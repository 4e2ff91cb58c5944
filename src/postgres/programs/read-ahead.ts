import { once } from "node:events";
import { mkdtempSync, rmSync } from "node:fs";
import { createServer, type Socket } from "node:net";
import { tmpdir } from "node:os";
import { join } from "node:path";
import type { Connection } from "../connect/connection.js";
import { divert } from "../driver/client.js";

const PORT = 5432;
const HEADER = 5;
const [QUERY, READY, ERROR] = Buffer.from("QZE");
const MOST_GUESSES = 1000;
/** A user's object has an id of 16384 or more. */
const OID = /(?<![\w.])\d{5,10}(?![\w.])/g;
const REPORTED = "{server_version, server_encoding, client_encoding, standard_conforming_strings, is_superuser}";

/** The ids of the user's objects, in lists of one kind each. */
const KINDS = `
  select array_agg(oid order by oid) from (
    select oid, 'relation ' || relkind::text from pg_class where relpersistence <> 't'
    union all select oid, 'routine ' || prokind::text from pg_proc
    union all select t.oid, concat('type ', typtype, (select relkind from pg_class where oid = typrelid)) from pg_type t
  ) object (oid, kind) where oid >= 16384 group by kind`;

function message(type: string, ...parts: (string | Buffer)[]): Buffer {
  const bytes = Buffer.concat([`${type}\0\0\0\0`, ...parts].map((part) => Buffer.from(part as string, "latin1")));
  bytes.writeUInt32BE(bytes.length - 1, 1);
  return bytes;
}

/** Hands on whole messages. A client's first has no type. */
function onMessages(socket: Socket, take: (bytes: Buffer) => void, { typed }: { typed: boolean }): void {
  let pieces: Buffer[] = [];
  let [have, need, at] = [0, HEADER, Number(typed)];
  socket.on("data", (piece: Buffer) => {
    pieces.push(piece);
    if ((have += piece.length) < need) return;
    let bytes = Buffer.concat(pieces);
    for (; (need = bytes.length < HEADER ? HEADER : at + bytes.readUInt32BE(at)) <= bytes.length; at = 1) {
      take(bytes.subarray(0, need));
      bytes = bytes.subarray(need);
    }
    [pieces, have] = [[bytes], bytes.length];
  });
}

/**
 * `pg_dump` waits a round trip for each table that it locks, and for each sequence, view, function and type. This lends it a
 * session of ours, through a socket in a private folder, and asks ahead. Every answer is still the server's, to the same text in
 * the same transaction. It has no errors of its own: it hangs up, and `use` fails. The connection is of no other use after.
 */
export async function withReadAhead<Result>(
  connection: Connection,
  use: (env: Record<string, string>) => Promise<Result>,
): Promise<Result> {
  const [settings, kinds] = await Promise.all([
    connection.rows<{ name: string; value: string }>(
      `select name, current_setting(name) as value from unnest('${REPORTED}'::text[]) name`,
    ),
    connection.values<number[]>(KINDS),
  ]);
  const greeting = Buffer.concat([
    message("R", Buffer.alloc(4)),
    ...settings.map(({ name, value }) => message("S", `${name}\0${value}\0`)),
    message("K", Buffer.alloc(8)),
    message("Z", "I"),
  ]);
  const session = new Session(connection, kinds);
  const folder = mkdtempSync(join(tmpdir(), "rcdml-dump-"));
  const withdraw = (): void => {
    listener.close();
    rmSync(folder, { recursive: true, force: true });
  };
  const listener = createServer((client) => {
    withdraw();
    connection.socket.once("close", () => client.destroy());
    let greeted = false;
    const take = (bytes: Buffer): void => {
      if (!greeted) greeted = client.write(greeting) || true;
      else if (bytes[0] !== QUERY) client.destroy();
      else
        session.answer(bytes.toString("latin1", HEADER, bytes.length - 1)).then(
          (answer) => client.write(answer),
          () => client.destroy(),
        );
    };
    onMessages(
      client.on("error", () => undefined),
      take,
      { typed: false },
    );
  });
  try {
    await once(listener.listen(join(folder, `.s.PGSQL.${PORT}`)), "listening");
    const result = await use({ PGHOST: folder, PGPORT: String(PORT), PGUSER: "rcdml", PGDATABASE: "rcdml" });
    await session.locked;
    return result;
  } finally {
    withdraw();
  }
}

/** An answer's bytes, or undefined for an error. */
type Answer = Buffer | undefined;

class Session {
  /** Rejects if a lock that `pg_dump` was told of has not been granted. */
  locked: Promise<void> = Promise.resolve();
  private readonly waiting: { resolve: (answer: Answer) => void; parts: Buffer[] }[] = [];
  private readonly guessed = new Map<string, Promise<Answer>>();
  private readonly shapes = new Set<string>();
  private readonly kinds: Map<number, number[]>;

  constructor(
    private readonly connection: Connection,
    kinds: number[][],
  ) {
    this.kinds = new Map(kinds.flatMap((oids) => oids.map((oid) => [oid, oids] as const)));
    const { socket } = connection;
    divert(socket);
    socket.once("close", () => this.waiting.splice(0).forEach(({ resolve }) => resolve(undefined)));
    onMessages(socket, (bytes) => this.receive(bytes), { typed: true });
  }

  async answer(sql: string): Promise<Buffer> {
    if (sql.startsWith("LOCK TABLE ")) {
      const [before, granted] = [this.locked, this.require(this.ask(sql))];
      (this.locked = Promise.all([before, granted]).then(() => undefined)).catch(() => undefined);
      return Buffer.concat([message("C", "LOCK TABLE\0"), message("Z", "T")]);
    }
    if (!this.guessed.has(sql)) this.guessFrom(sql);
    return (await this.connection.watch(Promise.resolve(this.guessed.get(sql)))) ?? this.require(this.ask(sql));
  }

  /** A query that comes a second time, for another object, is likely to come for all of that kind. */
  private guessFrom(sql: string): void {
    const [oid, another] = new Set(sql.match(OID));
    const kind = another === undefined && /^(SELECT|EXECUTE) /.test(sql) && this.kinds.get(Number(oid));
    if (!kind) return;
    const shape = sql.replace(OID, "");
    if (!this.shapes.has(shape)) return void this.shapes.add(shape);
    const guesses = new Set([sql]);
    for (const each of kind) {
      const guess = sql.replace(OID, String(each));
      if (!this.guessed.has(guess) && guesses.add(guess).size >= MOST_GUESSES) break;
    }
    // A guess may be about an object that is left out, and that somebody has locked.
    void this.ask("savepoint guesses; set local lock_timeout = '20ms'; savepoint guess");
    for (const guess of guesses) {
      this.guessed.set(guess, this.ask(guess));
      void this.ask("rollback to guess");
    }
    void this.ask("rollback to guesses; release guesses");
  }

  private ask(sql: string): Promise<Answer> {
    const { socket } = this.connection;
    if (socket.destroyed) return Promise.resolve(undefined);
    socket.cork();
    process.nextTick(() => socket.uncork());
    socket.write(message("Q", sql, "\0"));
    return new Promise((resolve) => this.waiting.push({ resolve, parts: [] }));
  }

  private async require(asked: Promise<Answer>): Promise<Buffer> {
    return (await this.connection.watch(asked)) ?? Promise.reject(new Error("The source gave no answer."));
  }

  private receive(bytes: Buffer): void {
    this.waiting[0]?.parts.push(bytes);
    const { resolve, parts = [] } = (bytes[0] === READY && this.waiting.shift()) || {};
    resolve?.(parts.some(([type]) => type === ERROR) ? undefined : Buffer.concat(parts));
  }
}
