import { isDeepStrictEqual } from "node:util";
import { Failure } from "../../errors.js";
import type { PoolerPlan } from "../../plan/plan.js";
import { resolveAddress } from "../../postgres/connect/address.js";
import { identifier } from "../../postgres/sql/identifiers.js";
import type { Route } from "../../state/record.js";
import { AdminConsole, ConsoleError } from "./admin-console.js";
import { PoolerFile, PROBE } from "./pooler-file.js";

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

/** One database of a PgBouncer. It connects when first asked, and again after any failure. */
export class Pooler {
  readonly file: PoolerFile;
  private console: AdminConsole | undefined;

  constructor(readonly plan: PoolerPlan) {
    this.file = new PoolerFile(plan.file, plan.database);
  }

  async entry(name = this.plan.database): Promise<PoolerEntry | undefined> {
    return (await this.run<PoolerEntry>("SHOW DATABASES")).find((entry) => entry.name === name);
  }

  async settings(): Promise<Record<string, string>> {
    const rows = await this.run<{ key: string; value: string }>("SHOW CONFIG");
    return Object.fromEntries(rows.map(({ key, value }) => [key, value]));
  }

  /** Resolves once no client is in a transaction. New ones wait. It stays in force if it times out. */
  async pause(timeout: number): Promise<void> {
    await this.run(`PAUSE ${identifier(this.plan.database)}`, timeout);
  }

  /** The clients that keep a pause from finishing. */
  async busyClients(): Promise<string[]> {
    const clients = await this.run<Record<string, string | null>>("SHOW CLIENTS");
    return clients
      .filter(({ database, link }) => database === this.plan.database && link)
      .map(
        ({ user, addr, port, application_name }) =>
          `${user}@${addr}:${port}${application_name ? ` (${application_name})` : ""}`,
      );
  }

  async resume(): Promise<void> {
    await this.run(`RESUME ${identifier(this.plan.database)}`).catch((error: unknown) => {
      if (!(error instanceof ConsoleError && /is not paused/.test(error.message))) throw error;
    });
  }

  /** Rewrites the file, reloads, and confirms where the database now goes. */
  async point(route: Route): Promise<void> {
    this.file.point(route);
    await this.run("RELOAD");
    const entry = await this.entry();
    if (entry && isDeepStrictEqual(routeOf(entry), { ...route })) return;
    throw new Failure(
      `After RELOAD, PgBouncer sends ${this.plan.database} to ${entry ? describeRoute(routeOf(entry)) : "nowhere"}, and not to ${describeRoute(route)}`,
    );
  }

  /** Finds out now, and not after the seal, whether a change to the file reaches PgBouncer. */
  async readsOurFile(): Promise<boolean> {
    this.file.setProbe(true);
    try {
      await this.run("RELOAD");
      return (await this.entry(PROBE)) !== undefined;
    } finally {
      await this.removeProbe();
    }
  }

  /** A kill can leave it behind. */
  async removeProbe(): Promise<void> {
    if (!this.file.hasProbe()) return;
    this.file.setProbe(false);
    await this.run("RELOAD");
  }

  close(): void {
    this.console?.close();
    this.console = undefined;
  }

  private async run<Row>(command: string, timeout?: number): Promise<Row[]> {
    const reused = this.console !== undefined;
    const open = (this.console ??= await AdminConsole.open(resolveAddress(this.plan.admin, "PgBouncer", process.env)));
    try {
      return await open.run<Row>(command, timeout);
    } catch (error) {
      // We closed it ourselves.
      if (this.console !== open) throw error;
      this.close();
      // PgBouncer may have dropped a console that was idle. Each of our commands can be given twice.
      if (reused && error instanceof ConsoleError && !/refuses|timed out/.test(error.message))
        return this.run(command, timeout);
      throw error;
    }
  }
}
