import { execFile, execFileSync } from "node:child_process";
import { appendFileSync, mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { promisify } from "node:util";
import { onTestFinished } from "vitest";
import { serverAccount, ThrowawayServer } from "../../src/postgres/programs/throwaway.js";
import { Database } from "./database.js";
import { programsOf, type Version } from "./installed.js";
import { Move, startServer } from "./move.js";
import { pgDumpFor } from "./tools.js";

const run = promisify(execFile);

function removedAtEnd(server: ThrowawayServer) {
  onTestFinished(() => server.remove());
  return server;
}

/** A source on a server of its own, and no target. `user` owns the database, and migrates. */
export async function loneSource(
  setup: string,
  { version = 15 as Version, settings = {}, user = "postgres", options = "", plan = {} } = {},
) {
  const server = removedAtEnd(await startServer(version, settings, 0));
  const admin = new Database(server, "postgres");
  if (user !== "postgres")
    await admin.run(
      `create role ${user} login replication; grant set on parameter session_replication_role to ${user}`,
    );
  await admin.run(`create database app template template0 owner ${user} ${options}`);
  const source = new Database(server, "app");
  await source.run(`set role ${user}; ${setup}`);
  const move = new Move(source, source, user);
  move.env = { RCDML_SOURCE: source.url(user), PG_DUMP: pgDumpFor(version) };
  move.setPlan({ jobs: 2, ...plan });
  onTestFinished(() => move.close());
  return Object.assign(move, {
    /** Makes that database the target. */
    aimAt(copy: Database) {
      move.target = copy;
      move.env.RCDML_TARGET = copy.url(user);
      return copy;
    },
  });
}

/** A copy of the running server's files, with its slots, as a disk's snapshot has them. Or a streaming `standby`. */
export async function copyFiles({ server, name }: Database, { standby = false } = {}) {
  const folder = mkdtempSync(join(tmpdir(), "rcdml-copy-"));
  const data = join(folder, "data");
  await run(join(server.programs, "pg_basebackup"), ["-D", data, "-d", server.url(), "-c", "fast", "-N"]);
  if (standby) writeFileSync(join(data, "standby.signal"), "");
  else await run("cp", ["-a", join(server.data, "pg_replslot"), data]);
  await run("chown", ["-R", `--reference=${server.data}`, data]);
  const copy = await ThrowawayServer.create(server.programs, standby ? { primary_conninfo: server.url() } : {}, data);
  rmSync(folder, { recursive: true });
  return new Database(removedAtEnd(copy), name);
}

export async function promote(standby: Database) {
  await standby.run("select pg_promote()");
  return standby;
}

export async function restarted(copy: Database) {
  await copy.server.stop();
  await copy.server.start();
  return copy;
}

/** A dump that is restored on a new server. */
export async function restoreDump(
  source: Database,
  { version = 15 as Version, flags = [] as string[], roles = "" } = {},
) {
  const server = removedAtEnd(await startServer(version, {}, 1));
  await new Database(server, "postgres").run(roles, "create database copy");
  const copy = new Database(server, "copy");
  const file = join(server.folder, "dump");
  await run(join(server.programs, "pg_dump"), ["-Fc", "-f", file, ...flags, source.url()]);
  await run(join(server.programs, "pg_restore"), ["--exit-on-error", "-d", copy.url(), file]);
  return copy;
}

/** Stops the server, and returns the database on a new one that pg_upgrade has filled. */
export async function upgraded({ server, name }: Database, version: Version) {
  const programs = programsOf(version) as string;
  const next = removedAtEnd(await ThrowawayServer.create(programs));
  await Promise.all([server.stop(), next.stop()]);
  const options = { ...serverAccount(), cwd: next.folder };
  if (version >= 18)
    execFileSync(join(programs, "pg_checksums"), ["--disable", "--no-sync", next.data], {
      ...options,
      stdio: "ignore",
    });
  const ports = ["-p", String(server.port), "-P", String(next.port)];
  const folders = ["-b", server.programs, "-B", programs, "-d", server.data, "-D", next.data];
  await run(join(programs, "pg_upgrade"), [...folders, ...ports, "-U", "postgres", "--link", "--no-sync"], options);
  appendFileSync(join(next.data, "postgresql.conf"), "fsync = off\n");
  await next.start();
  return new Database(next, name);
}
