import { execFileSync } from "node:child_process";
import { mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { expect, onTestFinished } from "vitest";
import { ThrowawayServer } from "../../src/postgres/programs/throwaway.js";
import { Database } from "./database.js";

let standbys = 0;

/** A streaming standby of a database's server, with a physical slot there. Both go when the test ends. */
export async function standbyOf(primary: Database, settings: Record<string, string> = {}) {
  const { programs, port, data } = primary.server;
  const slot = `standby_${++standbys}`;
  const folder = mkdtempSync(join(tmpdir(), "rcdml-standby-"));
  const copy = join(folder, "data");
  const from = `host=127.0.0.1 port=${port} user=postgres dbname=postgres`;
  execFileSync(join(programs, "pg_basebackup"), ["-D", copy, "-d", from, "-c", "fast", "-N", "-C", "-S", slot]);
  writeFileSync(join(copy, "standby.signal"), "");
  execFileSync("chown", ["-R", `--reference=${data}`, copy]);
  const all = { primary_conninfo: from, primary_slot_name: slot, hot_standby_feedback: "on", ...settings };
  const server = await ThrowawayServer.create(programs, all, copy);
  rmSync(folder, { recursive: true });
  const standby = new Database(server, primary.name);
  onTestFinished(async () => {
    await standby.close();
    await server.remove();
    await new Database(primary.server, "postgres").attempt(`select pg_drop_replication_slot('${slot}')`);
  });
  return Object.assign(standby, {
    slot,
    /** Resolves once it has replayed all that the primary has written. */
    async caughtUp() {
      const end = await primary.value("select pg_current_wal_lsn()");
      await expect.poll(() => standby.value(`select pg_last_wal_replay_lsn() >= '${end}'`)).toBe(true);
    },
  });
}
