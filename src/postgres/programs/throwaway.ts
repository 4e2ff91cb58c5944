import { execFile, execFileSync } from "node:child_process";
import { randomInt } from "node:crypto";
import { appendFileSync, chmodSync, chownSync, existsSync, mkdtempSync, rmSync } from "node:fs";
import { createServer } from "node:net";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { promisify } from "node:util";
import { asError, Failure } from "../../errors.js";

/** A new temporary folder that the server's account can enter. */
export function sharedFolder(prefix: string): string {
  const folder = mkdtempSync(join(tmpdir(), prefix));
  chmodSync(folder, 0o755);
  return folder;
}

/** From below those that the system gives to outgoing connections, one of which could take it before the server has started. */
export function freePort(): Promise<number> {
  return new Promise((resolve, reject) => {
    const port = randomInt(10_000, 32_000);
    const listener = createServer().on("error", (error: NodeJS.ErrnoException) =>
      error.code === "EADDRINUSE" ? resolve(freePort()) : reject(error),
    );
    listener.listen(port, "127.0.0.1", () => listener.close(() => resolve(port)));
  });
}

/** PostgreSQL refuses to run as root, so root lends it the account `nobody`. */
export function serverAccount(): { uid: number; gid: number } | undefined {
  const id = (flag: string): number => Number(execFileSync("id", [flag, "nobody"], { encoding: "utf8" }));
  return process.getuid?.() === 0 ? { uid: id("-u"), gid: id("-g") } : undefined;
}

/** A server on a loopback port, in a temporary folder, that trusts every local user. */
export class ThrowawayServer {
  readonly folder = mkdtempSync(join(tmpdir(), "rcdml-server-"));
  readonly data = join(this.folder, "data");
  private readonly account = serverAccount();

  private constructor(
    readonly programs: string,
    readonly port: number,
  ) {}

  /** `initialized` is the data folder of a server that has been stopped. Copying one is far quicker than `initdb`. */
  static async create(
    programs: string,
    settings: Record<string, string | number> = {},
    initialized?: string,
  ): Promise<ThrowawayServer> {
    const server = new ThrowawayServer(programs, await freePort());
    if (server.account) chownSync(server.folder, server.account.uid, server.account.gid);
    try {
      if (initialized) await promisify(execFile)("cp", ["-Rp", initialized, server.data]);
      else await server.call("initdb", "-U", "postgres", "-A", "trust", "-E", "UTF8", "--locale=C", "--no-sync");
      const all = {
        port: server.port,
        listen_addresses: "127.0.0.1",
        unix_socket_directories: server.folder,
        wal_level: "logical",
        ...settings,
      };
      const lines = Object.entries(all).map(([name, value]) => `${name} = '${value}'\n`);
      appendFileSync(join(server.data, "postgresql.conf"), lines.join(""));
      await server.start();
      return server;
    } catch (error) {
      await server.remove();
      throw error;
    }
  }

  url(database = "postgres", user = "postgres"): string {
    return `postgres://${user}@127.0.0.1:${this.port}/${database}`;
  }

  start(): Promise<void> {
    return this.call("pg_ctl", "start", "-w", "-l", join(this.folder, "log"));
  }

  stop(): Promise<void> {
    return this.call("pg_ctl", "stop", "-w", "-m", "fast");
  }

  /** Stops the server as a crash would, with no checkpoint. */
  crash(): Promise<void> {
    return this.call("pg_ctl", "stop", "-w", "-m", "immediate");
  }

  async remove(): Promise<void> {
    if (existsSync(join(this.data, "postmaster.pid"))) await this.crash().catch(() => undefined);
    rmSync(this.folder, { recursive: true, force: true });
  }

  private async call(program: string, ...words: string[]): Promise<void> {
    const options = {
      ...this.account,
      cwd: this.folder,
      env: { PATH: process.env.PATH, PGDATA: this.data, LC_ALL: "C" },
    };
    await promisify(execFile)(join(this.programs, program), words, options).catch((cause: unknown) => {
      throw new Failure("throwaway", `The throwaway server's ${program} failed: ${asError(cause).message.trim()}`, "", {
        cause,
      });
    });
  }
}
