import { execFile, spawn, spawnSync } from "node:child_process";
import { once } from "node:events";
import { join } from "node:path";
import { createInterface } from "node:readline";
import { fileURLToPath } from "node:url";
import { promisify } from "node:util";
import pg from "pg";
import { describe, expect, onTestFinished, test } from "vitest";
import type { Database } from "../../support/database.js";
import { isInstalled, programsOf, type Version } from "../../support/installed.js";
import { type Move, type Scene, useServers } from "../../support/move.js";
import { PLAIN_ROLE, role } from "../../support/roles.js";
import { ALL, slow } from "../../support/sample.js";
import { needing } from "../../support/tools.js";

const PYTHON = "/usr/bin/python3";
const psql = programsOf(15) && join(programsOf(15)!, "psql");
const psqlTest = needing("postgresql-15", psql);
const driversTest = needing(
  "postgresql-15 and python3-psycopg",
  psql && spawnSync(PYTHON, ["-c", "import psycopg"]).status === 0,
);

const SETUP = "create table entry (token text primary key); grant all on entry to app";
const SETTINGS = "pg_db_role_setting join pg_database d on d.oid = setdatabase where datname = current_database()";

function urlOf(...sides: Database[]) {
  const hosts = sides.map(({ server }) => `127.0.0.1:${server.port}`).join();
  return `postgres://app@${hosts}/${sides[0]!.name}?target_session_attrs=read-write`;
}

/** Where psql lands with the source listed first, and with the target first. They differ if both show as writable. */
function landings({ source, target }: Move) {
  const land = (...sides: Database[]) =>
    promisify(execFile)(psql!, ["-XAtc", "select inet_server_port()", urlOf(...sides)]).then(
      ({ stdout }) => (Number(stdout) === source.server.port ? "source" : "target"),
      ({ stderr }) => (/read-only/.test(stderr) ? "neither" : stderr),
    );
  return Promise.all([land(source, target), land(target, source)]);
}

const expectLanding = async (move: Move, side: string) => expect(await landings(move)).toEqual([side, side]);

/** `writer.py`, as a process. */
function startWriter(...sides: Database[]) {
  const program = fileURLToPath(new URL("writer.py", import.meta.url));
  const child = spawn(PYTHON, [program, urlOf(...sides), String(sides[0]!.server.port)], {
    stdio: ["pipe", "pipe", "inherit"],
  });
  onTestFinished(() => void child.kill());
  const [ended, told] = [once(child, "close"), [] as string[][]];
  createInterface(child.stdout).on("line", (line) => told.push(line.split(",")));
  return {
    async servedBy({ server }: Database) {
      const from = told.length;
      await expect.poll(() => told.slice(from).map(([, port]) => Number(port))).toContain(server.port);
    },
    async stop() {
      child.stdin.end();
      expect(await ended).toEqual([0, null]);
      return told.map(([token]) => token);
    },
  };
}

function useHosts(versions: Version[]) {
  const moveOf = useServers({ versions });
  // Before 15, only a superuser can write rows without their triggers.
  const mover = versions[0]! < 15 ? role("mover", "login superuser") : `${PLAIN_ROLE.roles};`;
  return (plan: Scene["plan"] = {}) =>
    moveOf({
      user: "mover",
      roles: `${role("app", "login")} ${mover} grant pg_signal_backend to mover`,
      setup: SETUP,
      plan: { switch: { hosts: true }, jobs: 1, ...plan },
    });
}

describe.each<Version>(ALL ? [13, 18] : [])("on %i", (version) => {
  if (!isInstalled(version)) return void test.skip("needs that version installed", () => undefined);
  const hosted = useHosts([version, version]);

  driversTest("psql and psycopg follow there and back, whichever host is first, with kills in the switch", async () => {
    const move = await hosted({ rollback: true });
    const { source, target } = move;
    await move.rcdml("replicate");
    await expectLanding(move, "source");
    const writers = [startWriter(source, target), startWriter(target, source)];
    const servedBy = (side: Database) => Promise.all(writers.map((writer) => writer.servedBy(side)));
    await servedBy(source);

    for (const [command, from, to] of [
      ["run --yes", "source", "target"],
      ["rollback --yes", "target", "source"],
    ] as const) {
      await (await move.hold(command, "go-live.close")).kill();
      await expectLanding(move, from);
      expect(await move[from].attempt("delete from entry")).toBe("25006");
      await (await move.hold(command, "go-live.open")).kill();
      await expectLanding(move, "neither");
      await move.fails("cleanup --unseal --yes", 3, "not been switched");
      await move.rcdml(command);
      await expectLanding(move, to);
      await servedBy(move[to]);
    }

    await move.rcdml("cleanup --yes");
    await expectLanding(move, "source");
    const told = (await Promise.all(writers.map((writer) => writer.stop()))).flat();
    expect((await source.run("select token from entry")).flat().sort()).toEqual(told.sort());
    await move.rcdml("cleanup --unseal --yes");
    expect([await source.count(SETTINGS), await target.count(SETTINGS)]).toEqual([0, 0]);
  });
});

describe("on the usual version", () => {
  const hosted = useHosts([15, 15]);

  slow(psqlTest)(
    "abort, a change of plan and cleanup --unseal put things back, and a lapse changes nothing",
    async () => {
      const move = await hosted();
      const BOTH = ["source", "target"];
      await move.rcdml("rehearse");
      expect(await landings(move)).toEqual(BOTH);
      await move.rcdml("replicate");
      await move.fails("abort", 3, "no client may name both");
      await move.rcdml("abort --yes");
      expect(await landings(move)).toEqual(BOTH);

      await move.rcdml("replicate");
      // It would give the source the target's setting.
      await move.fails(["prepare", "--source", move.target.url(), "--target", move.source.url()], 3, "swapped");
      await expectLanding(move, "source");
      move.setPlan({ switch: { hosts: false } });
      await move.rcdml("bulk-copy");
      expect(await landings(move)).toEqual(BOTH);
      move.setPlan({ switch: { hosts: true }, downtime: { max: "1s" } });
      const hung = await move.hold("run --yes", "downtime.marker");
      await expect.poll(() => move.source.attempt("delete from entry")).toBe("ok");
      expect(await hung.release()).toMatchObject({ code: 5 });
      await expectLanding(move, "source");

      move.setPlan({ downtime: {} });
      // The source's setting is not one for `prepare` to copy.
      await move.rcdml("run --yes", "cleanup --yes", "prepare --yes");
      await expectLanding(move, "target");
      await move.rcdml("cleanup --unseal --yes");
      expect(await landings(move)).toEqual(BOTH);
      expect([await move.source.count(SETTINGS), await move.target.count(SETTINGS)]).toEqual([0, 0]);
    },
  );

  test("check names the sessions that the role cannot end, and what would defeat the switch", async () => {
    const move = await hosted({ tables: { exclude: ["public.other"] } });
    const { source, target } = move;
    await source.run("create table other ()", "revoke pg_signal_backend from mover");
    await (await source.session()).query("select");
    const app = new pg.Client(source.url("app")).on("error", () => undefined);
    await app.connect();
    onTestFinished(() => app.end());
    const findings = async () => {
      const { blockers, warnings } = await move.json("check");
      return [...blockers, ...warnings].map(({ level, problem }) => `${level}: ${problem}`).join("\n");
    };
    expect(await findings()).toMatch(/warning: mover may not end the sessions of app,? (and )?postgres on the source/);

    await source.run("grant pg_signal_backend to mover");
    await target.run(`alter role app in database ${target.name} set default_transaction_read_only = off`);
    await target.run(`alter database ${target.name} owner to postgres`);
    const found = await findings();
    expect(found).toMatch("warning: mover may not end the sessions of postgres on the source");
    expect(found).toMatch(/blocker: .* on the target, and mover does not own it/);
    expect(found).toMatch("blocker: On the target, default_transaction_read_only is off for app");
    expect(found).toMatch("the plan moves only a part of it");
  });
});
