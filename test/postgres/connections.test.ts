import { execFileSync } from "node:child_process";
import { once } from "node:events";
import { chmodSync, chownSync, mkdirSync, readFileSync, writeFileSync } from "node:fs";
import { type AddressInfo, createServer } from "node:net";
import { join } from "node:path";
import { expect, test } from "vitest";
import { libpqEnvironment, resolveAddress } from "../../src/postgres/connect/address.js";
import { Server } from "../../src/postgres/connect/server.js";
import { serverAccount } from "../../src/postgres/programs/throwaway.js";
import type { Database } from "../support/database.js";
import { useServers } from "../support/move.js";
import { slow } from "../support/sample.js";
import { findProgram, needing } from "../support/tools.js";

const moveOf = useServers();
const PASSWORD = "p@ss:/w'o\\rd %#?é&";
const setup = "create table t (id int primary key); insert into t values (1)";

async function setRules(database: Database, ...rules: string[]) {
  writeFileSync(
    join(database.server.data, "pg_hba.conf"),
    [...rules, "host all all 127.0.0.1/32 trust", "local all all trust", ""].join("\n"),
  );
  await database.reload();
}

test.each([
  [
    "postgresql://a%40b:p%2Fw@[::1]:6543/d%20b?sslmode=disable",
    {},
    { user: "a@b", password: "p/w", host: "::1", port: "6543", dbname: "d b", sslmode: "disable" },
  ],
  ["postgres://u:p@ss#?@host/db", {}, { user: "u", password: "p@ss#?", host: "host", dbname: "db" }],
  ["postgres:///db?host=/run/pg&user=a+b", {}, { host: "/run/pg", user: "a+b" }],
  ["postgres://host/db", { PGREQUIRESSL: "1" }, { sslmode: "require" }],
  ["postgres://%2Frun%2Fpg/db", {}, { host: "/run/pg" }],
  ["postgres://host/db?user=a@b", {}, { host: "host", user: "a@b" }],
  [" host = h  password='a \\'b\\\\' dbname=x\\ y ", {}, { host: "h", password: "a 'b\\", dbname: "x y" }],
  [
    "shop",
    { PGHOST: "h", PGPORT: "7", PGUSER: "u", PGSSLMODE: "require" },
    { host: "h", port: "7", user: "u", dbname: "shop", sslmode: "require" },
  ],
  [
    "postgres://mine@given",
    { PGHOST: "h", PGUSER: "u" },
    { host: "given", user: "mine", dbname: "mine", sslmode: "prefer" },
  ],
])("reads %s as psql does", (text, environment, expected) => {
  expect(resolveAddress(text, "source", environment)).toMatchObject(expected);
});

test.each([
  "mysql://u:hunter2@h/d",
  "postgres://u:hunter2/x@h/d",
  "postgres://u:12/hunter2@h/d",
  "postgres://u:hunter2%@h/d",
  "host=a,b,c port=1,2 password=hunter2",
  "password=hunter2 x",
  "password=a hunter2=b",
  "u:hunter2@h",
  "host=h password=hunter2 sslmode=maybe",
])("refuses %s without repeating the password", (text) => {
  expect(() => resolveAddress(text, "source", {})).toThrow(
    expect.objectContaining({ exitCode: 2, message: expect.not.stringContaining("hunter2") }),
  );
});

test("the target's line in .pgpass also serves where prepare makes the database, and for a rehearsal's own", async () => {
  const move = await moveOf({ setup, roles: "create role listed login superuser password 'sesame'" });
  await setRules(move.target, "host all listed 127.0.0.1/32 scram-sha-256");
  move.env.RCDML_TARGET = move.target.server.url("unmade", "listed");
  writeFileSync(join(move.folder, ".pgpass"), "127.0.0.1:*:unmade:listed:sesame\n", { mode: 0o600 });
  expect((await move.json("prepare")).statements.slice(0, 1)).toEqual([
    expect.stringMatching(/^create database "unmade"/),
  ]);
  expect(await move.json("rehearse")).toMatchObject({ ok: true });
});

test("a password with odd characters works by SCRAM, from each place that psql reads, and is never shown", async () => {
  const move = await moveOf({
    setup,
    roles: `create role guarded login superuser password '${PASSWORD.replace("'", "''")}'`,
  });
  for (const side of [move.source, move.target])
    await setRules(side, "host all guarded 127.0.0.1/32 scram-sha-256", "local all guarded scram-sha-256");
  const { name, server } = move.source;
  const bare = move.source.url("guarded");
  move.env.RCDML_TARGET = move.target.url(`guarded:${encodeURIComponent(PASSWORD)}`);
  const said: string[] = [];
  const check = async (source: string, code = 0, ...parts: string[]) =>
    said.push((await move.fails(["check", "--debug", "--source", source], code, ...parts)).said);

  await check(bare, 1, "asks for a password");
  await check(move.source.url("guarded:hunter2"), 1, "password authentication failed", "Check the password");
  await check(
    `host=${server.folder} port=${server.port} user=guarded dbname=${name} password='${PASSWORD.replace(/['\\]/g, "\\$&")}'`,
  );
  move.env.PGPASSWORD = PASSWORD;
  await check(bare);
  delete move.env.PGPASSWORD;
  writeFileSync(
    join(move.folder, ".pg_service.conf"),
    `[old]\nhost=127.0.0.1\nport=${server.port}\ndbname=${name}\nuser=guarded\n[other]\nport=1\n`,
  );
  writeFileSync(
    join(move.folder, ".pgpass"),
    `other:*:*:*:wrong\n127.0.0.1:*:*:guarded:${PASSWORD.replace(/[:\\]/g, "\\$&")}\n`,
    { mode: 0o644 },
  );
  await check("service=old", 1, "chmod 600");
  chmodSync(join(move.folder, ".pgpass"), 0o600);
  await check("service=old");

  said.push(
    (
      await move.rcdml([
        "run",
        "--yes",
        "--json",
        "--source",
        move.source.url(`guarded:${encodeURIComponent(PASSWORD)}`),
      ])
    ).said,
  );
  said.push(
    (await move.fails(["status", "--sorce=postgres://u:hunter2@h/d"], 2)).said,
    (await move.fails(["postgres://u:hunter2@h/d"], 2)).said,
  );
  said.push(JSON.stringify(await move.target.run("select m::text from rcdml.migration m")));
  await move.expectEqual();
  expect(said.join()).not.toMatch(/p@ss|p%40ss|hunter2/);
});

test("a password on the command line does not stay in the process list", async () => {
  const move = await moveOf({ setup });
  const run = await move.start(["replicate", "--source", move.source.url("postgres:hunter2")], "replicate.slot").held();
  const listed =
    process.platform === "linux"
      ? readFileSync(`/proc/${run.child.pid}/cmdline`, "utf8")
      : execFileSync("ps", ["-o", "args", "-p", `${run.child.pid}`], { encoding: "utf8" });
  expect(listed).toMatch("rcdml");
  expect(listed).not.toMatch("hunter2");
});

slow(needing("openssl", findProgram("openssl")))("each sslmode has libpq's meaning", async () => {
  const move = await moveOf({ setup, roles: "create role only_tls login superuser; create role by_certificate login" });
  const { server, name } = move.source;
  const file = (base: string) => join(server.folder, base);
  const certify = (base: string, subject: string, ...more: string[]) => {
    const words = [
      "req",
      "-x509",
      "-newkey",
      "ec",
      "-pkeyopt",
      "ec_paramgen_curve:P-256",
      "-nodes",
      "-days",
      "2",
      "-subj",
      `/CN=${subject}`,
    ];
    execFileSync("openssl", [...words, "-keyout", file(`${base}.key`), "-out", file(`${base}.crt`), ...more], {
      stdio: "ignore",
    });
  };
  const signed = ["-CA", file("ca.crt"), "-CAkey", file("ca.key")];
  certify("ca", "the authority");
  certify("stranger", "another authority");
  certify("server", "localhost", ...signed, "-addext", "subjectAltName=DNS:localhost");
  certify("client", "by_certificate", ...signed);
  const account = serverAccount();
  if (account) chownSync(file("server.key"), account.uid, account.gid);

  const outcome = async (words: string) => {
    const address = resolveAddress(
      `host=127.0.0.1 port=${server.port} dbname=${name} user=postgres sslrootcert=${file("absent")} ${words}`,
      "source",
      {},
    );
    const ssl = () =>
      new Server("source", address, 5000).withConnection("test", (connection) =>
        connection.value("select ssl from pg_stat_ssl where pid = pg_backend_pid()"),
      );
    return ssl().then(
      (encrypted) => (encrypted ? "tls" : "plain"),
      (error: Error) => error.message,
    );
  };
  expect(await outcome("sslmode=prefer")).toBe("plain");
  expect(await outcome("sslmode=require")).toMatch("does not support SSL");

  const settings = {
    ssl: "on",
    ssl_cert_file: file("server.crt"),
    ssl_key_file: file("server.key"),
    ssl_ca_file: file("ca.crt"),
    ssl_max_protocol_version: "TLSv1.2",
  };
  writeFileSync(file("index"), "");
  writeFileSync(
    file("ca.conf"),
    `[ca]\ndefault_ca=ca\ndatabase=${file("index")}\ndefault_md=sha256\ndefault_crl_days=2\n`,
  );
  const authority = (...words: string[]) =>
    execFileSync(
      "openssl",
      ["ca", "-config", file("ca.conf"), "-cert", file("ca.crt"), "-keyfile", file("ca.key"), ...words],
      { stdio: "ignore" },
    );
  for (const folder of ["sound", "revoked"]) {
    if (folder === "revoked") authority("-revoke", file("server.crt"));
    mkdirSync(file(folder));
    authority("-gencrl", "-out", file(`${folder}/0123abcd.r0`));
  }
  await move.source.run(
    ...Object.entries(settings).map(([setting, value]) => `alter system set ${setting} = '${value}'`),
  );
  await setRules(
    move.source,
    "hostnossl all only_tls 127.0.0.1/32 reject",
    "hostssl all by_certificate 127.0.0.1/32 cert",
  );
  const [ca, stranger] = [`sslrootcert=${file("ca.crt")}`, `sslrootcert=${file("stranger.crt")}`];
  const direct = (await move.source.major()) >= 17;
  const expected: Record<string, string | RegExp> = {
    "sslmode=disable": /^plain$/,
    "sslmode=disable user=only_tls": "pg_hba.conf",
    "sslmode=allow": /^plain$/,
    "sslmode=allow user=only_tls": /^tls$/,
    "": /^tls$/,
    [`sslmode=prefer ${stranger}`]: /^plain$/,
    "sslmode=require": /^tls$/,
    [`sslmode=require ${stranger}`]: "certificate",
    "sslmode=require channel_binding=require": "channel_binding",
    "sslmode=verify-ca": "needs a root certificate",
    [`sslmode=verify-ca ${ca}`]: /^tls$/,
    [`sslmode=verify-ca ${stranger}`]: "certificate",
    [`sslmode=verify-full ${ca}`]: "does not match",
    [`sslmode=verify-full ${ca} host=localhost hostaddr=127.0.0.1`]: /^tls$/,
    "sslrootcert=system host=localhost hostaddr=127.0.0.1": "certificate",
    "sslmode=require user=by_certificate": "client certificate",
    [`sslmode=require user=by_certificate sslcert=${file("client.crt")} sslkey=${file("client.key")}`]: /^tls$/,
    [`sslmode=require user=by_certificate sslcert=${file("client.crt")} sslkey=${file("client.key")} sslcertmode=disable`]:
      "client certificate",
    [`sslmode=verify-full host=${server.folder} sslnegotiation=direct`]: /^plain$/,
    [`sslmode=verify-ca ${ca} sslcrldir=${file("sound")}`]: /^tls$/,
    [`sslmode=verify-ca ${ca} sslcrldir=${file("revoked")}`]: "certificate revoked",
    [`sslmode=verify-ca ${ca} sslcrldir=${file("absent")}`]: "openssl rehash",
    "sslmode=require ssl_min_protocol_version=tlsv1.2": /^tls$/,
    "sslmode=require ssl_min_protocol_version=TLSv1.3": "no version of TLS",
    "sslmode=require sslnegotiation=direct": direct ? /^tls$/ : "needs PostgreSQL 17",
  };
  for (const [words, result] of Object.entries(expected)) expect(await outcome(words), words).toMatch(result);

  move.env.RCDML_SOURCE = `host=localhost hostaddr=127.0.0.1 port=${server.port} dbname=${name} user=only_tls sslmode=verify-full ${ca}`;
  if (direct) move.env.RCDML_SOURCE += " sslnegotiation=direct";
  await move.source.run("create table more as select n, md5(n::text) from generate_series(1, 50000) n");
  if (!move.cloned) await move.target.run("create table more (n int, md5 text)");
  await move.rcdml("run --until bulk-copy");
  await move.source.run("insert into t values (2)");
  await move.rcdml("merge");

  const system = `host=127.0.0.1 port=${server.port} dbname=${name} user=postgres sslrootcert=system`;
  for (const flags of [
    ["--source", `${system} sslmode=prefer`],
    ["--source", `${system} sslmode=disable`],
    ["--target", `${system} sslmode=allow`],
  ])
    await move.fails(["status", ...flags], 2, "plain text", "sslmode=verify-full");
  move.setPlan({ standby: `${system} sslmode=prefer` });
  await move.fails("verify", 2, "The standby has sslrootcert=system");
  move.setPlan({ standby: undefined });

  // A redo runs pg_dump again.
  move.env.RCDML_SOURCE = `host=localhost hostaddr=127.0.0.1 port=${server.port} dbname=${name} user=only_tls sslrootcert=system`;
  await move.fails("merge", 1, "certificate");
  move.env.SSL_CERT_FILE = file("ca.crt");
  await move.rcdml("bulk-copy --redo t");

  await move.source.run("alter role only_tls password 'secret'");
  await setRules(move.source, "hostssl all only_tls 127.0.0.1/32 scram-sha-256");
  move.env.RCDML_SOURCE += " password=secret channel_binding=require";
  await move.finish();
});

test.each(["channel_binding=require", "require_auth=scram-sha-256"])(
  "with %s, a server that asks for a cleartext password gets none",
  async (words) => {
    let heard = "";
    const impostor = createServer((socket) =>
      socket
        .on("error", () => undefined)
        .on("data", (bytes) => {
          if (heard === "") socket.write(Buffer.from("R\0\0\0\x08\0\0\0\x03", "latin1"));
          heard += bytes.toString("latin1");
          if (heard.includes("hunter2")) socket.destroy();
        }),
    );
    await once(impostor.listen(0, "127.0.0.1"), "listening");
    const { port } = impostor.address() as AddressInfo;
    const address = resolveAddress(
      `host=127.0.0.1 port=${port} user=u password=hunter2 sslmode=disable ${words}`,
      "source",
      {},
    );
    await expect(new Server("source", address, 5000).connect("test")).rejects.toThrow(words.split("=")[0]);
    await once(impostor.close(), "close");
    expect(heard).toMatch("application_name");
    expect(heard).not.toMatch("hunter2");
  },
);

test.each([
  [{ PGGSSENCMODE: "require" }, "GSSAPI"],
  [{ PGSSLCERTMODE: "require" }, "PGSSLCERTMODE"],
  [{ PGREQUIREPEER: "postgres", PGHOST: "/run/pg" }, "PGREQUIREPEER"],
  [{ PGSSLMINPROTOCOLVERSION: "1.3" }, "TLSv1.3"],
  [{ PGSSLMAXPROTOCOLVERSION: "TLSv1.1" }, "below its ssl_min_protocol_version"],
  [{ PGSSLNEGOTIATION: "direct" }, "sslnegotiation=direct with sslmode=prefer"],
])("a demand in the environment that cannot be met is refused: %o", (environment, why) => {
  expect(() => resolveAddress("db", "source", environment)).toThrow(why);
});

test("pg_dump is given the settings of TLS", () => {
  const words = "sslmode=require sslnegotiation=direct sslsni=0 ssl_min_protocol_version=TLSv1.3";
  expect(libpqEnvironment(resolveAddress(words, "source", { PGSSLSNI: "1" }))).toMatchObject({
    PGSSLNEGOTIATION: "direct",
    PGSSLSNI: "0",
    PGSSLMINPROTOCOLVERSION: "TLSv1.3",
  });
});

test("a service is looked for in PGSYSCONFDIR too", async () => {
  const { folder } = await moveOf();
  writeFileSync(join(folder, "pg_service.conf"), "[old]\nhost=far\nhost=second\n");
  const environment = { PGSYSCONFDIR: folder, PGSERVICEFILE: join(folder, "absent") };
  expect(resolveAddress("service=old", "source", environment)).toMatchObject({ host: "far" });
});

test("a planned query is planned once, and one that could not be is tried anew", async () => {
  const { source } = await moveOf();
  await new Server("source", resolveAddress(source.url(), "source", {}), 60_000).withConnection("test", async (own) => {
    const read = () => own.planned("select id from public.t", (name) => own.value(`execute ${name}`));
    await expect(read()).rejects.toThrow('"public.t" does not exist');
    await source.run(setup);
    expect([...(await Promise.all([read(), read()])), await read()]).toEqual([1, 1, 1]);
    expect(await own.values("select name from pg_prepared_statements")).toHaveLength(1);
  });
});
