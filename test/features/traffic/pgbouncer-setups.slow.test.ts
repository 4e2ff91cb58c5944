import { execFile } from "node:child_process";
import { appendFileSync, mkdirSync, mkdtempSync, readdirSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { promisify } from "node:util";
import { expect, onTestFinished, test } from "vitest";
import { findLockout } from "../../../src/features/traffic/check-setup.js";
import { Pooler } from "../../../src/features/traffic/pooler.js";
import { PoolerFile } from "../../../src/features/traffic/pooler-file.js";
import { bank, Teller } from "../../support/bank.js";
import { Bouncer, BOUNCER_RELEASE } from "../../support/bouncer.js";
import { type Move, useServers } from "../../support/move.js";
import { role } from "../../support/roles.js";
import { needing } from "../../support/tools.js";

const moveOf = useServers();
const pooledTest = needing("pgbouncer", BOUNCER_RELEASE);
const setup = "create table entry (id int primary key)";

async function before(move: Move, settings: Record<string, string> = {}) {
  const bouncer = await Bouncer.start(move.source.server.port, move.source.name, settings);
  onTestFinished(() => bouncer.remove());
  move.setPlan({ switch: { pgbouncer: bouncer.plan } });
  return bouncer;
}

const running = ({ server }: Move["source"]) => ({ port: server.port, paused: false });

pooledTest("every process that shares PgBouncer's port is held, switched and released", async () => {
  const move = await moveOf({ setup: bank(100), plan: { rollback: true } });
  const bouncer = await before(move, { so_reuseport: "1" });
  const consoles = [await bouncer.addProcess(), await bouncer.addProcess(), await bouncer.addProcess()];
  await bouncer.crash();
  const entries = () => Promise.all(consoles.map((admin) => bouncer.entry(admin)));
  const teller = new Teller(bouncer, 100);

  await move.rcdml("run --yes --until merge");
  expect(await entries()).toMatchObject(consoles.map(() => ({ paused: true })));
  const sealing = await move.hold("go-live", "go-live.seal");
  consoles.push(await bouncer.addProcess());
  expect(await sealing.release()).toMatchObject({ code: 0 });
  expect(await entries()).toEqual(consoles.map(() => running(move.target)));

  move.setPlan({ switch: { pgbouncer: consoles.slice(1).map((admin) => ({ ...bouncer.plan, admin })) } });
  const leftOut = decodeURIComponent(new URL(consoles[0]!).hostname);
  await move.fails("rollback --yes", 3, "so_reuseport", leftOut);

  move.setPlan({ switch: { pgbouncer: consoles.map((admin) => ({ ...bouncer.plan, admin })) } });
  await (await move.hold("rollback --yes --reuse-verify", "go-live.record")).kill();
  await expect.poll(entries).toEqual(consoles.map(() => running(move.source)));
  await teller.served();
  await teller.expectServed({ target: move.source });
  expect(teller.refused).toBe(0);
});

pooledTest("two cutovers share a PgBouncer and its file, and each names the other entries for its source", async () => {
  const moves = [await moveOf({ setup }), await moveOf({ setup })] as const;
  const [shop, blog] = moves;
  const bouncer = await before(shop);
  const { port } = shop.source.server;
  appendFileSync(
    bouncer.file,
    `blog = host=127.0.0.1 port=${port} dbname=${blog.source.name}
reports = host=localhost port=${port} dbname=${shop.source.name}
* = host=127.0.0.1 port=${port}\n`,
  );
  await bouncer.command("RELOAD");
  blog.setPlan({ switch: { pgbouncer: { ...bouncer.plan, database: "blog" } } });
  const text = readFileSync(bouncer.file, "utf8");

  const held = await Promise.all(moves.map((move) => move.hold("run --yes", "downtime.pooler")));
  const [first, second] = await Promise.all(held.map((command) => command.release()));
  expect([first, second]).toMatchObject([{ code: 0 }, { code: 0 }]);
  expect(first!.said).toMatch("PgBouncer also sends reports, * to the source");
  expect(second!.said).toMatch("PgBouncer also sends * to the source");
  for (const name of ["shop", "blog"]) expect(await bouncer.entry(undefined, name)).toEqual(running(shop.target));
  const moved = `127.0.0.1 port=${shop.target.server.port} dbname`;
  expect(readFileSync(bouncer.file, "utf8")).toBe(text.replaceAll(`127.0.0.1 port=${port} dbname`, moved));
});

test("processes that rewrite one file at once keep each other's changes, and outlast one that died at it", async () => {
  const folder = mkdtempSync(join(tmpdir(), "rcdml-file-"));
  onTestFinished(() => rmSync(folder, { recursive: true }));
  const [path, names] = [join(folder, "all.ini"), ["a", "b", "c"]];
  writeFileSync(path, names.map((name) => `${name} = host=old port=1\n`).join(""));
  mkdirSync(join(folder, ".all.ini.lock"));
  writeFileSync(join(folder, ".all.ini.lock", "left-behind"), "");
  const script = `
    const { PoolerFile } = await import("./src/features/traffic/pooler-file.ts");
    const file = new PoolerFile(...process.argv.slice(1));
    for (let port = 1; port < 40; port++) {
      await file.setProbe(true);
      if (file.route().port !== String(port) || !file.hasProbe()) throw new Error("a change was lost");
      await file.point({ host: "new", port: String(port + 1), dbname: "x" });
    }`;
  const node = ["--import", "tsx", "--input-type=module", "-e", script, path];
  await Promise.all(names.map((name) => promisify(execFile)(process.execPath, [...node, name])));
  for (const name of names)
    expect(new PoolerFile(path, name).route()).toEqual({ host: "new", port: "40", dbname: "x" });
  expect(readdirSync(folder)).toEqual(["all.ini"]);
});

test("only an admin whose login is looked up in the moving database counts as locked out", () => {
  const folder = mkdtempSync(join(tmpdir(), "rcdml-users-"));
  onTestFinished(() => rmSync(folder, { recursive: true }));
  writeFileSync(join(folder, "users"), '"listed" "secret"\n');
  const settings = { auth_user: "finder", auth_dbname: "shop", auth_file: "users", conffile: join(folder, "main.ini") };
  const lockout = (user: string, database: string) =>
    findLockout(new Pooler({ admin: `postgres://${user}@127.0.0.1/pgbouncer`, database, file: "" }), settings)?.level;
  expect([lockout("list", "shop"), lockout("listed", "shop"), lockout("list", "blog")]).toEqual([
    "blocker",
    undefined,
    undefined,
  ]);
});

// The setting came with PgBouncer 1.19.
test.skipIf(BOUNCER_RELEASE < 19)("a console that a PAUSE would lock us out of is refused beforehand", async () => {
  const move = await moveOf({ setup, roles: role("keeper", "login password 'secret'") });
  const settings = { auth_user: "postgres", auth_dbname: "shop", admin_users: "admin, keeper" };
  const bouncer = await before(move, settings);
  move.setPlan({ switch: { pgbouncer: { ...bouncer.plan, admin: bouncer.url("pgbouncer", "keeper:secret") } } });
  await move.fails("run --yes --until merge", 3, "auth_dbname", `Add keeper to ${bouncer.folder}/users`);
  expect(await bouncer.entry()).toEqual(running(move.source));

  appendFileSync(join(bouncer.folder, "users"), '"keeper" "secret"\n');
  await move.rcdml("run --yes --until merge", "go-live");
  expect(await bouncer.entry()).toEqual(running(move.target));
});
