import { isDeepStrictEqual } from "node:util";
import { Failure } from "../../errors.js";
import type { PoolerPlan } from "../../plan/plan.js";
import { type Address, resolveAddress } from "../../postgres/connect/address.js";
import { identifier } from "../../postgres/sql/identifiers.js";
import type { Route } from "../../state/record.js";
import { type AdminConsole, ConsoleError, ConsoleRefusal, type Settings } from "./admin-console.js";
import { PoolerFile } from "./pooler-file.js";
import { openConsoles } from "./shared-port.js";

/** A row of `SHOW DATABASES`. */
export interface PoolerEntry {
  name: string;
  host: string | null;
  port: string;
  database: string;
  pool_mode: string | null;
  paused: string;
}

export function routeOf({ host, port, database }: PoolerEntry): Route {
  return { host: host ?? "", port, dbname: database };
}

export function describeRoute({ host, port, dbname }: Route): string {
  return `${host}:${port}/${dbname}`;
}

export function adminOf({ admin }: PoolerPlan): Address {
  return resolveAddress(admin, "PgBouncer", process.env);
}

/** Waits for each to end, even if another fails, and then throws the first failure. */
export async function allOf<Result>(works: Promise<Result>[]): Promise<Result[]> {
  await Promise.allSettled(works);
  return Promise.all(works);
}

/** One database of a PgBouncer, in all of its processes. It connects when first asked, and again after any failure. */
export class Pooler {
  readonly file: PoolerFile;
  private consoles: AdminConsole[] | undefined;

  constructor(readonly plan: PoolerPlan) {
    this.file = new PoolerFile(plan.file, plan.database, plan.movesFallback);
  }

  /** Those of every process, one after another. */
  entries(): Promise<PoolerEntry[]> {
    return this.run<PoolerEntry>("SHOW DATABASES");
  }

  /** As each process has it. */
  entry(name = this.plan.database): Promise<(PoolerEntry | undefined)[]> {
    return this.onEach(async (open) => {
      const found = (await open.run<PoolerEntry>("SHOW DATABASES")).find((entry) => entry.name === name);
      if (found ?? (name !== this.plan.database || !this.file.fallsBack())) return found;
      // One that goes by the * line is listed only while it is in use.
      const { host, port, dbname } = this.file.route();
      return { name, host, port, database: dbname, pool_mode: null, paused: "0" };
    });
  }

  settings(): Promise<Settings[]> {
    return this.onEach((open) => open.settings());
  }

  /** Resolves once no client is in a transaction. New ones wait. It stays in force if it times out. */
  async pause(timeout: number): Promise<void> {
    await this.run(`PAUSE ${identifier(this.plan.database)}`, timeout);
  }

  /** The clients that keep a pause from finishing, each with the pid of its backend. */
  async busyClients(): Promise<{ name: string; backend: string | undefined }[]> {
    type Socket = Partial<Record<string, string>>;
    const ofEach = await this.onEach(async (open) => {
      const servers = await open.run<Socket>("SHOW SERVERS");
      return (await open.run<Socket>("SHOW CLIENTS"))
        .filter(({ database, link }) => database === this.plan.database && link)
        .map(({ user, addr, port, application_name, link }) => ({
          name: `${user}@${addr}:${port}${application_name ? ` (${application_name})` : ""}`,
          backend: servers.find(({ ptr }) => ptr === link)?.remote_pid,
        }));
    });
    return ofEach.flat();
  }

  async resume(): Promise<void> {
    await this.onEach((open) =>
      open.run(`RESUME ${identifier(this.plan.database)}`).catch((error: unknown) => {
        if (!(error instanceof ConsoleRefusal && /is not paused|no such database/.test(error.message))) throw error;
      }),
    );
  }

  /** Rewrites the file, reloads, and confirms where the database now goes. */
  async point(route: Route): Promise<void> {
    await this.file.point(route);
    await this.run("RELOAD");
    for (const entry of await this.entry()) {
      if (entry && isDeepStrictEqual(routeOf(entry), { ...route })) continue;
      throw new Failure(
        "pgbouncer",
        `After RELOAD, PgBouncer sends ${this.plan.database} to ${entry ? describeRoute(routeOf(entry)) : "nowhere"}, and not to ${describeRoute(route)}`,
      );
    }
  }

  /** For once the clients are released: a process may have joined the port since we looked, and read the old file. */
  async pointNewcomers(route: Route): Promise<void> {
    if (!this.consoles?.some(({ sharesPort }) => sharesPort)) return;
    this.close();
    await this.point(route);
  }

  /** Finds out now, and not after the seal, whether a change to the file reaches PgBouncer. */
  async readsOurFile(): Promise<boolean> {
    await this.file.setProbe(true);
    try {
      await this.run("RELOAD");
      return !(await this.entry(this.file.probe)).includes(undefined);
    } finally {
      await this.removeProbe();
    }
  }

  /** A kill can leave it behind. */
  async removeProbe(): Promise<void> {
    if (!this.file.hasProbe()) return;
    await this.file.setProbe(false);
    await this.run("RELOAD");
  }

  close(): void {
    this.consoles?.forEach((open) => open.close());
    this.consoles = undefined;
  }

  private async run<Row>(command: string, timeout?: number): Promise<Row[]> {
    return (await this.onEach((open) => open.run<Row>(command, timeout))).flat();
  }

  private async onEach<Result>(work: (open: AdminConsole) => Promise<Result>): Promise<Result[]> {
    const reused = this.consoles !== undefined;
    const consoles = (this.consoles ??= await openConsoles(adminOf(this.plan)));
    try {
      return await allOf(consoles.map(work));
    } catch (error) {
      // We closed them ourselves.
      if (this.consoles !== consoles) throw error;
      this.close();
      // PgBouncer may have dropped a console that was idle. Each of our commands can be given twice.
      const isLost =
        error instanceof ConsoleError && !(error instanceof ConsoleRefusal) && error.code !== "pgbouncer-busy";
      if (reused && isLost) return this.onEach(work);
      throw error;
    }
  }
}
