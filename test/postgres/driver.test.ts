// What `src/postgres/driver` assumes of the parts of `pg` and its companions that their manuals leave out.
import { execFileSync } from "node:child_process";
import { once } from "node:events";
import { writeFileSync } from "node:fs";
import { type AddressInfo, createServer, Socket } from "node:net";
import { join } from "node:path";
import { TLSSocket } from "node:tls";
import pg from "pg";
import oldest from "pg-oldest";
import { expect, onTestFinished, test, vi } from "vitest";
import { SlotReader } from "../../src/changes/slot-reader.js";
import { resolveAddress } from "../../src/postgres/connect/address.js";
import { tlsAttempts } from "../../src/postgres/connect/credentials.js";
import { Server } from "../../src/postgres/connect/server.js";
import { loginConfig } from "../../src/postgres/driver/authentication.js";
import * as driver from "../../src/postgres/driver/client.js";
import { copyIn } from "../../src/postgres/driver/copy-in.js";
import { copyOut } from "../../src/postgres/driver/copy-out.js";
import { lookUpPassword, usualPasswordFile } from "../../src/postgres/driver/password-file.js";
import { formatLsn, parseLsn } from "../../src/postgres/wal/lsn.js";
import { Database } from "../support/database.js";
import { useServers } from "../support/move.js";
import { findProgram, needing } from "../support/tools.js";

const moveOf = useServers();

async function open() {
  const { source } = await moveOf({ setup: "create table t (v text)" });
  return { source, client: await source.session(), server: serverOf(source) };
}

function serverOf(database: Database) {
  const server = new Server("source", resolveAddress(database.url(), "source", {}), 30_000);
  onTestFinished(() => server.close());
  return server;
}

test("a client tells its backend's pid, and whether it is idle", async () => {
  const { client } = await open();
  const asked = client.query("select pg_backend_pid() as pid");
  expect(driver.isIdle(client)).toBe(false);
  expect(driver.announcedPid(client)).toBe((await asked).rows[0].pid);
  expect(driver.isIdle(client)).toBe(true);
});

test("a client reads its socket with one listener, which can be fed by hand", async () => {
  const { client } = await open();
  const socket = driver.socketOf(client);
  expect(socket).toBeInstanceOf(Socket);
  expect(socket.listenerCount("data")).toBe(1);
  const read = driver.divert(socket);
  socket.on("data", (bytes) => read(Buffer.from(bytes.toString("latin1").replace("abc", "xyz"), "latin1")));
  expect((await client.query("select 'abc' as v")).rows).toEqual([{ v: "xyz" }]);
});

test("pipelining can be turned on and off after connecting", async () => {
  const { client } = await open();
  const socket = driver.socketOf(client);
  for (const pipeline of [true, false]) {
    driver.setPipelining(client, pipeline);
    const first = client.query("select 1");
    const written = socket.bytesWritten;
    const second = client.query("select 2");
    expect(socket.bytesWritten > written).toBe(pipeline);
    await Promise.all([first, second]);
  }
});

test("the extended protocol can be asked for, and takes only one statement", async () => {
  const { client } = await open();
  expect((await driver.queryExtended(client, "select 1 as v")).rows).toEqual([{ v: 1 }]);
  await expect(driver.queryExtended(client, "select 1; select 2")).rejects.toThrow("multiple commands");
});

test("a script sends and takes COPY data, and knows which statement failed", async () => {
  const connection = await (await open()).server.connect("test");
  const rows: string[] = [];
  const results = await connection.script([
    { sql: "copy public.t from stdin", input: [Buffer.from("a\nb\n")] },
    { sql: "copy public.t to stdout", output: (row) => rows.push(String(row)) },
  ]);
  expect(rows).toEqual(["a\n", "b\n"]);
  expect(results.map(([result]) => result?.rowCount)).toEqual([2, 2]);
  const failing = [{ sql: "select 1" }, { sql: "select 1 / 0", onError: "The second" }];
  await expect(connection.script(failing)).rejects.toThrow(/The second: .*division by zero/);
});

test("a streamed COPY counts its rows, and leaves the connection usable even if it fails", async () => {
  const connection = await (await open()).server.connect("test");
  const pieces: Buffer[] = [];
  const take = async (bytes: Buffer[]) => void pieces.push(...bytes);
  expect(await copyIn(connection, "copy public.t from stdin", (write) => write([Buffer.from("a\nb\n")]))).toBe(2);
  expect(await copyOut(connection, "copy public.t to stdout", take)).toBe(2);
  expect(String(Buffer.concat(pieces))).toBe("a\nb\n");
  await expect(copyOut(connection, "copy (select 1 / 0) to stdout", take)).rejects.toThrow("division by zero");
  expect(await connection.value("select 1")).toBe(1);
});

test("every statement and parameter passes where it can be recoded", async () => {
  const { source } = await open();
  await source.run("create database latin encoding 'LATIN1' locale 'C' template template0");
  const connection = await serverOf(new Database(source.server, "latin")).connect("test");
  expect(await connection.value("show client_encoding")).toBe("LATIN1");
  expect(await connection.row(`select 'é' as "à", octet_length('é') as size`)).toEqual({ à: "é", size: 1 });
  expect(await connection.value("select octet_length($1::text)", ["é"])).toBe(1);
});

test("a login is heard, and can be cut, before pg answers the server", async () => {
  const { source } = await open();
  await source.run("set password_encryption = 'scram-sha-256'; create role asked login password 'secret'");
  const rules = "host all asked 127.0.0.1/32 scram-sha-256\nhost all all 127.0.0.1/32 trust\nlocal all all trust\n";
  writeFileSync(join(source.server.data, "pg_hba.conf"), rules);
  await source.run("select pg_reload_conf()");
  const logIn = (user: string, require_auth: string) => {
    const address = { ...resolveAddress(source.url(user), "source", {}), password: "secret", require_auth };
    const client = new pg.Client(loginConfig(address, false)).on("error", () => undefined);
    return client.connect().then(() => client.end().then(() => "in"), String);
  };
  await expect.poll(() => logIn("asked", "scram-sha-256")).toBe("in");
  expect(await logIn("asked", "md5")).toMatch("asks for scram-sha-256");
  expect(await logIn("postgres", "md5")).toMatch("asks for no password");
});

needing("openssl", findProgram("openssl"))(
  "TLS begins as the address says, and with the name that it gives",
  async () => {
    const request = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=any -keyout -";
    const pem = execFileSync("openssl", request.split(" "), { stdio: "pipe" });
    const greet = async (words: string, ALPNProtocols?: string[]) => {
      let heard = "";
      const listener = createServer((socket) => {
        const secure = () => {
          const tls = new TLSSocket(socket, { isServer: true, key: pem, cert: pem, ALPNProtocols });
          tls
            .on("error", () => undefined)
            .once("data", () => {
              heard = `${(tls as { servername?: string | false }).servername} ${tls.getProtocol()}`;
              tls.destroy();
            });
        };
        if (words.includes("direct")) secure();
        else socket.once("data", () => socket.write("S", secure));
      });
      await once(listener.listen(0, "127.0.0.1"), "listening");
      const { port } = listener.address() as AddressInfo;
      const address = resolveAddress(`port=${port} sslmode=require sslrootcert=/absent ${words}`, "source", {});
      const client = new pg.Client(loginConfig(address, tlsAttempts(address)[0])).on("error", () => undefined);
      const failure = await client.connect().then(() => "", String);
      await once(listener.close(), "close");
      return { heard, failure };
    };
    for (const [words, heard] of Object.entries({
      "host=db.invalid hostaddr=127.0.0.1": "db.invalid TLSv1.3",
      "host=localhost ssl_max_protocol_version=TLSv1.2": "localhost TLSv1.2",
      "host=localhost sslsni=0": "false TLSv1.3",
      "host=127.0.0.1": "false TLSv1.3",
      "host=localhost sslnegotiation=direct": "localhost TLSv1.3",
    }))
      expect(await greet(words, ["postgresql"]), words).toMatchObject({ heard });
    expect(await greet("host=localhost sslnegotiation=direct")).toEqual({
      heard: "",
      failure: expect.stringMatching("ALPN"),
    });
  },
);

test("a password is looked up in any file", async () => {
  const file = join((await open()).source.server.data, "passwords");
  writeFileSync(file, "other:*:*:*:no\nh:5432:*:me:a\\:b\n");
  const login = { host: "h", port: 5432, database: "d", user: "me" };
  expect(await lookUpPassword(file, login)).toBe("a:b");
  expect(await lookUpPassword(file, { ...login, user: "you" })).toBeUndefined();
  vi.stubEnv("PGPASSFILE", file);
  onTestFinished(() => void vi.unstubAllEnvs());
  expect(usualPasswordFile()).toBe(file);
});

test("a slot is told of exactly the safe position, and its stream ends when asked to", async () => {
  const { source, server } = await open();
  await source.run("create publication p", "select pg_create_logical_replication_slot('contract', 'pgoutput')");
  const slot = (column: string) => source.value(`select ${column} from pg_replication_slots`);
  const from = parseLsn((await slot("confirmed_flush_lsn")) as string);
  const safe = parseLsn((await source.value("select pg_logical_emit_message(true, 'a', 'b')")) as string);
  const options = { proto_version: "1", publication_names: "p" };
  const listener = { safe: () => safe, onMessage: vi.fn(), onKeepalive: vi.fn(), onFailure: vi.fn() };
  const reader = new SlotReader(server, { slot: "contract", from, options, pulse: 50 }, listener);
  await expect.poll(() => listener.onKeepalive.mock.calls.length).toBeGreaterThan(0);
  // So that only the server's goodbye can end the wait.
  server.sleep = () => new Promise(() => undefined);
  await reader.finish();
  expect(await slot("confirmed_flush_lsn")).toBe(formatLsn(safe));
  expect(listener.onFailure).not.toHaveBeenCalled();
  await expect.poll(() => slot("active")).toBe(false);
  await source.run("select pg_drop_replication_slot('contract')");
});

test.each([
  ["newest", pg],
  ["oldest", oldest as typeof pg],
])(
  "the %s pg tells the pool of each command and transaction, and lets it fail a cursor",
  async (_, { Client, Query }) => {
    const client = new Client((await open()).source.url());
    await client.connect();
    const heard: string[] = [];
    driver
      .messagesOf(client)!
      .on("commandComplete", () => heard.push("complete"))
      .on("readyForQuery", ({ status }) => heard.push(status));
    await client.query("begin");
    await client.query("commit");
    await client.end();
    expect(heard).toEqual(["complete", "T", "complete", "I"]);

    const cursor = new Query("select 1");
    const failed = once(cursor, "error");
    driver.failUnsent(cursor, "unsent");
    expect(await failed).toEqual(["unsent"]);
  },
);
