import { execFile, spawn } from "node:child_process";
import { once } from "node:events";
import { copyFileSync, readFileSync, writeFileSync } from "node:fs";
import { join, resolve } from "node:path";
import { createInterface } from "node:readline";
import { promisify } from "node:util";
import { build } from "esbuild";
import { expect, onTestFinished, test } from "vitest";
import type { Database } from "../../support/database.js";
import { type Move, useServers } from "../../support/move.js";
import { usePackedInstall } from "../../support/packed.js";
import { Proxy } from "../../support/proxy.js";
import { slow } from "../../support/sample.js";
import { LEDGER } from "./ledger.js";

const moveOf = useServers();
const folder = usePackedInstall(["pg", "@types/pg", "@types/node"]);
const node = (...words: string[]) => promisify(execFile)(process.execPath, words, { cwd: folder });

/** `application.js`, as a process. */
class Application {
  readonly lines: { way?: string; token?: string; port?: number; error?: string }[] = [];
  private readonly child;
  private readonly ended;

  constructor(
    urls: string[],
    private readonly only?: string,
  ) {
    copyFileSync(new URL("application.js", import.meta.url), join(folder, "application.mjs"));
    const words = ["application.mjs", ...urls, ...(only ? [only] : [])];
    this.child = spawn(process.execPath, words, { cwd: folder, stdio: ["pipe", "pipe", "inherit"] });
    this.ended = once(this.child, "close");
    createInterface(this.child.stdout).on("line", (line) => this.lines.push(JSON.parse(line)));
    onTestFinished(() => void this.child.kill("SIGKILL"));
  }

  /** Resolves once each of its ways has been served there again. */
  async servedBy({ server }: Database) {
    const from = this.lines.length;
    const ways = () => new Set(this.lines.slice(from).flatMap(({ way, port }) => (port === server.port ? way : [])));
    await expect.poll(() => this.errors.length > 0 || ways().size === (this.only ? 1 : 4)).toBe(true);
    expect(this.errors).toEqual([]);
  }

  get errors() {
    return this.lines.flatMap(({ error }) => error ?? []);
  }

  signal(signal: NodeJS.Signals) {
    this.child.kill(signal);
  }

  /** Returns the writes that it was told of. */
  async stop() {
    this.child.stdin.end();
    expect([await this.ended, this.errors]).toEqual([[0, null], []]);
    return this.lines.flatMap(({ way, token }) => (way === "read" ? [] : token!));
  }
}

const urlsOf = ({ source, target }: Move) => [source.url("app"), target.url("app")];

async function expectOnce(database: Database, tokens: string[]) {
  expect((await database.run("select token from entry")).flat().sort()).toEqual(tokens.sort());
  expect(await database.value("select total from counter")).toBe(tokens.filter((t) => /^transaction/.test(t)).length);
}

/** Starts a process, which must be served there from its first statement on. */
async function lateStart(urls: string[], database: Database) {
  const late = new Application(urls, "statement");
  await late.servedBy(database);
  const tokens = await late.stop();
  expect(late.lines.filter(({ port }) => port !== database.server.port)).toEqual([]);
  return tokens;
}

for (const hosts of [false, true]) {
  const name = `an application goes through a lapsed freeze, Go Live and a rollback with no error${hosts ? ", also where switch.hosts ends its sessions" : ""}`;
  (hosts ? slow(test) : test)(name, async () => {
    const move = await moveOf({ ...LEDGER, plan: { rollback: true, switch: { hosts }, downtime: { max: "2s" } } });
    const [urls, { source, target }] = [urlsOf(move), move];
    const [writer, reader] = [new Application(urls), new Application(urls, "read")];
    const bothOn = (side: Database) => Promise.all([writer.servedBy(side), reader.servedBy(side)]);
    await bothOn(source);

    const hung = await move.hold("run --yes", "downtime.marker");
    await bothOn(source);
    expect(await hung.release()).toMatchObject({ code: 5 });

    move.setPlan({ downtime: {} });
    await move.rcdml("run --yes --reuse-verify");
    await bothOn(target);
    const late = await lateStart(urls, target);

    await move.rcdml("rollback --yes");
    await bothOn(source);
    late.push(...(await lateStart(urls, source)));
    late.push(...(await lateStart([urls[0]!, target.server.url("gone", "app")], source)));

    await move.rcdml("cleanup --unseal --yes");
    await bothOn(source);
    late.push(...(await lateStart(urls, source)));
    await reader.stop();
    await expectOnce(source, [...late, ...(await writer.stop())]);
  });
}

test("a process that starts late or wakes late finds the target: after cleanup, with the source down, and unsealed", async () => {
  const move = await moveOf({ ...LEDGER, setup: `${LEDGER.setup}; comment on database :db is 'It''s ours'` });
  const [urls, { source, target }] = [urlsOf(move), move];
  const down = await Proxy.before(source);
  down.refuse(true);
  const [running, sleeper] = [new Application(urls), new Application(urls, "read")];
  await Promise.all([running.servedBy(source), sleeper.servedBy(source)]);
  sleeper.signal("SIGSTOP");

  // Killed straight after the seal, rcdml is not needed for the switch.
  await (await move.hold("run --yes", "go-live.record")).kill();
  await running.servedBy(target);
  await move.rcdml("go-live", "cleanup --yes");
  const late = [...(await lateStart(urls, target)), ...(await lateStart([down.url, urls[1]!], target))];
  await move.rcdml("cleanup --unseal --yes");
  late.push(...(await lateStart(urls, target)));
  sleeper.signal("SIGCONT");
  await sleeper.servedBy(target);
  await expectOnce(target, [...late, ...(await running.stop())]);
  const comment = "select shobj_description(oid, 'pg_database') from pg_database where datname = current_database()";
  expect(await source.value(comment)).toMatch(
    /^It's ours\nrcdml: moved away (\([-\w]+\))\nrcdml app\d+: moved away \1$/,
  );

  // The old source can be moved again, to another target.
  const other = await moveOf(LEDGER);
  await lateStart([urls[0]!, other.target.url("app")], source);
});

slow(test)("it does the same where both servers are far away", async () => {
  const move = await moveOf({ ...LEDGER, plan: { rollback: true, switch: { hosts: true } } });
  const proxies = [await Proxy.before(move.source), await Proxy.before(move.target)];
  for (const proxy of proxies) proxy.lag = 80;
  const application = new Application(proxies.map(({ url }) => url.replace("postgres@", "app@")));
  await application.servedBy(move.source);
  await move.rcdml("run --yes");
  await application.servedBy(move.target);
  await move.rcdml("rollback --yes");
  await application.servedBy(move.source);
  await expectOnce(move.source, await application.stop());
});

test("it loads with no package but pg, by import and by require", async () => {
  const print = "console.log(Object.keys(exported).sort().join())";
  for (const words of [
    ["--input-type=module", "-e", `import * as exported from "rcdml/pg"; ${print}`],
    ["-e", `const exported = require("rcdml/pg"); ${print}`],
  ])
    expect((await node(...words)).stdout).toBe("SwitchingError,SwitchingPool\n");
  const both = `import("rcdml/pg").then((imported) => console.log(imported.SwitchingError === require("rcdml/pg").SwitchingError))`;
  expect((await node("-e", both)).stdout).toBe("true\n");
  const code = readFileSync(join(folder, "node_modules/rcdml/dist/pg/pool.js"), "utf8");
  const imported = [...code.matchAll(/(?:from|import|require)[ (]"(?!node:)(.*?)"/g)].map(([, name]) => name);
  expect(new Set(imported)).toEqual(new Set(["pg"]));
});

test("its class keeps its name in a minified bundle, since Drizzle knows a pool by that", async () => {
  const contents = 'import { SwitchingPool } from "rcdml/pg"; console.log(SwitchingPool.name)';
  const outfile = join(folder, "minified.cjs");
  await build({
    stdin: { contents, resolveDir: folder },
    outfile,
    bundle: true,
    minify: true,
    platform: "node",
    external: ["pg"],
  });
  expect((await node(outfile)).stdout).toBe("SwitchingPool\n");
});

slow(test)("its types compile from the tarball, as a module and as CommonJS", async () => {
  const program = `
    import type { Pool, PoolClient } from "pg";
    import { type Side, type SwitchingClient, SwitchingError, SwitchingPool } from "rcdml/pg";
    const pool = new SwitchingPool({ source: "a", target: { host: "b" }, max: 5, sampleReads: 0.1 });
    pool.on("switch", (side: Side) => side).on("sample", ({ milliseconds }) => milliseconds.toFixed());
    pool.on("error", (error, client) => error.message + client.host).on("acquire", (client) => client.port);
    export const plain: Pool = pool;
    export const isFull = (error: unknown) => error instanceof SwitchingError && error.code === "RCDML_QUEUE_FULL";
    export const count: number = pool.idleCount + pool.options.max;
    pool.query("", [1], (error, { rows }) => error.message + rows.length);
    pool.connect((error, client, done) => (client?.on("notification", ({ channel }) => channel), done(error)));
    export async function use(given: SwitchingClient): Promise<[PoolClient, number, { name: string }[]]> {
      // @ts-expect-error A row is not any.
      (await pool.query<{ id: number }>("")).rows[0].name;
      const id = await pool.transaction(async (client) => (await client.query<{ id: number }>("", [1] as const)).rows[0].id);
      return [given, id, (await pool.query("")).rows];
    }
    // @ts-expect-error It needs a target.
    new SwitchingPool({ source: "a" });
    // @ts-expect-error There is no such event.
    pool.on("swtich", () => undefined);`;
  for (const ending of ["mts", "cts"]) writeFileSync(join(folder, `typed.${ending}`), program);
  for (const way of [
    "--module node16 typed.mts typed.cts",
    "--module commonjs --moduleResolution node10 --esModuleInterop false --ignoreDeprecations 6.0 typed.cts",
  ]) {
    const flags = `--noEmit --strict --target es2022 --types node ${way}`.split(" ");
    const outcome = await node(resolve("node_modules/typescript/bin/tsc"), ...flags).catch((error) => error);
    expect([outcome.code, outcome.stdout]).toEqual([undefined, ""]);
  }
});
