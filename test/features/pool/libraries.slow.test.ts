import { execFile, spawn } from "node:child_process";
import { once } from "node:events";
import { cpSync } from "node:fs";
import { createRequire } from "node:module";
import { join, resolve } from "node:path";
import { createInterface } from "node:readline";
import { beforeAll, expect, onTestFinished, test } from "vitest";
import { SwitchingPool } from "../../../src/features/pool/pool.js";
import type { Database } from "../../support/database.js";
import { useServers } from "../../support/move.js";
import { usePackedInstall } from "../../support/packed.js";
import { role } from "../../support/roles.js";
import { LEDGER } from "./ledger.js";

const MAPPERS = ["drizzle", "knex", "kysely", "prisma", "prisma-list", "typeorm"];
const QUEUES = ["graphile-worker", "pg-boss"];
const WAYS = [
  ...[...MAPPERS, ...QUEUES].map((name) => `${name}:statement`),
  ...MAPPERS.map((name) => `${name}:transaction`),
].sort();

const moveOf = useServers();
const packed = usePackedInstall([]);
const project = join(packed, "project");

/** Runs a program in the project, and returns what it printed. It must succeed. */
function inProject(program: string, words: string[], env: NodeJS.ProcessEnv = {}) {
  return new Promise<string>((done, fail) =>
    execFile(program, words, { cwd: project, env: { ...process.env, ...env } }, (error, stdout, stderr) =>
      error ? fail(new Error(error.message + stdout)) : done(stdout + stderr),
    ),
  );
}

// The libraries take 400 MB, so they have a lock file of their own, and only this test installs them.
beforeAll(async () => {
  cpSync(new URL("libraries", import.meta.url), project, { recursive: true });
  const flags = "--install-links --ignore-scripts --prefer-offline --no-audit --no-fund".split(" ");
  await inProject("npm", ["install", ...flags, join(packed, "node_modules/rcdml")]);
}, 600_000);

test("seven libraries go through Go Live and a rollback, with each write that they acknowledged made once", async () => {
  // Prisma would download its engine for migrations, which `generate` does not use.
  const offline = { PRISMA_SCHEMA_ENGINE_BINARY: process.execPath, CHECKPOINT_DISABLE: "1" };
  await inProject("node", ["node_modules/prisma/build/index.js", "generate"], offline);
  await inProject("node", [resolve("node_modules/typescript/bin/tsc")]);

  const move = await moveOf({
    roles: role("app", "login"),
    setup: `create table entry (id serial primary key, token text not null, port int default inet_server_port());
            grant all on entry, entry_id_seq to app; grant create on database :db to app`,
    plan: { rollback: true, switch: { hosts: true } },
  });
  const { source, target } = move;
  const words = ["application.js", source.url("app"), target.url("app")];
  const child = spawn(process.execPath, words, { cwd: project, stdio: ["pipe", "pipe", "inherit"] });
  const closed = once(child, "close");
  onTestFinished(() => void child.kill("SIGKILL"));
  const lines: Record<string, string>[] = [];
  createInterface(child.stdout).on("line", (line) => lines.push(JSON.parse(line)));
  const said = (kind: string) => lines.flatMap((line) => line[kind] ?? []).sort();
  const repeated = () => [...new Set(said("repeated"))];

  async function servedBy(side: Database) {
    const last = await side.value("select coalesce(max(id), 0) from entry");
    const ways = `select distinct split_part(token, ' ', 1) from entry where id > ${last} and port = inet_server_port()`;
    const served = async () => (said("error").length > 0 ? said("error") : (await side.run(ways)).flat().sort());
    await expect.poll(served).toEqual(WAYS);
  }
  async function holdTransactions(side: Database) {
    const gate = await side.session();
    gate.on("error", () => undefined);
    await gate.query("select pg_advisory_lock(7)");
    await expect.poll(() => side.count("pg_locks where objid = 7 and not granted")).toBe(MAPPERS.length);
    return gate;
  }

  await servedBy(source);
  await move.rcdml("run --until bulk-copy");

  // Going forward, the guard refuses a transaction of each library.
  const gate = await holdTransactions(source);
  await move.rcdml("run --yes --until merge");
  await gate.end();
  await expect
    .poll(() => source.count("pg_stat_activity where usename = 'app' and state like '%in transaction%'"))
    .toBe(0);
  await move.rcdml("go-live");
  await servedBy(target);
  expect(repeated()).toEqual(MAPPERS);

  // Coming back, switch.hosts ends its session.
  const back = await holdTransactions(target);
  lines.forEach((line) => delete line.repeated);
  await move.rcdml("rollback --yes");
  await back.end();
  await servedBy(source);
  expect(repeated()).toEqual(MAPPERS);

  child.stdin.write("stop\n");
  await expect.poll(() => said("stopped")).toEqual(WAYS);
  const jobs = said("acknowledged").filter((token) => QUEUES.includes(token.split(":")[0]!));
  await expect.poll(() => said("worked")).toEqual(jobs);
  const unfinished =
    "(select from graphile_worker.jobs union all select from pgboss.job where state <> 'completed') jobs";
  await expect.poll(() => source.count(unfinished)).toBe(0);
  child.stdin.end();
  expect([await closed, said("error"), said("worked")]).toEqual([[0, null], [], jobs]);
  const written = said("acknowledged").flatMap((token) => (/transaction/.test(token) ? [token, `${token}+`] : token));
  expect((await source.run("select token from entry")).flat().sort()).toEqual(written.sort());
});

test("Jest can require it", async () => {
  const { source, target } = await moveOf();
  const words = ["node_modules/jest/bin/jest.js", "--no-cache", "--testRegex", "pool.spec.cjs"];
  expect(await inProject("node", words, { SOURCE: source.url(), TARGET: target.url() })).toMatch("3 passed, 3 total");
});

test("a query from sql-template-tag keeps its text", async () => {
  const { source, target } = await moveOf();
  const program = `
    import { SwitchingPool } from "rcdml/pg";
    import sql from "sql-template-tag";
    const pool = new SwitchingPool({ source: process.env.SOURCE, target: process.env.TARGET, allowExitOnIdle: true });
    console.log((await pool.query(sql\`select \${"a"} || \${"b"} as both\`)).rows[0].both);`;
  const env = { SOURCE: source.url(), TARGET: target.url() };
  expect(await inProject("node", ["--input-type=module", "-e", program], env)).toBe("ab\n");
});

test("a cursor may be closed before it has been sent, and the transaction of one that the freeze refuses is run again", async () => {
  const [Cursor, QueryStream] = ["pg-cursor", "pg-query-stream"].map(createRequire(join(project, "index.js")));
  const move = await moveOf(LEDGER);
  const sides = { source: move.source.url("app"), target: move.target.url("app") };
  const pool = new SwitchingPool({ ...sides, max: 1, maxStaleMillis: 0 });
  const MANY = "select generate_series(1, 1000) as n";
  const client = await pool.connect();
  await client.query(new Cursor(MANY)).close();
  await once(client.query(new QueryStream(MANY)).destroy(), "close");
  expect(await client.query(new QueryStream(MANY)).toArray()).toHaveLength(1000);
  await expect(client.query(new Cursor("select 1 / 0")).read(1)).rejects.toThrow("division by zero");
  client.query(new QueryStream(MANY)).destroy();
  client.release();
  await expect(client.query(new Cursor(MANY)).read(1)).rejects.toThrow("has been released");

  await move.rcdml("run --yes --until merge");
  const writing = pool.transaction((each) => each.query(new Cursor("select add('a')")).read(5));
  await expect.poll(() => pool.waitingCount).toBe(1);
  await move.rcdml("go-live");
  expect([await writing, await move.target.count("entry")]).toEqual([[{ add: 1 }], 1]);
  await pool.end();
});
