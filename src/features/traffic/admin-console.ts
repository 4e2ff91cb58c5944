import pg from "pg";
import { asError, Failure } from "../../errors.js";
import type { Address } from "../../postgres/connect/address.js";
import { tlsAttempts } from "../../postgres/connect/credentials.js";
import { loginConfig } from "../../postgres/driver/authentication.js";
import { socketOf } from "../../postgres/driver/client.js";

/** Clients are waiting behind most of what is said here. In milliseconds. */
const PATIENCE = 5000;

/** PgBouncer could not be reached, or refused a command. */
export class ConsoleError extends Failure {}

export class ConsoleRefusal extends ConsoleError {}

/** From `SHOW CONFIG`. */
export type Settings = Partial<Record<string, string>>;

/** PgBouncer's admin console. It takes no startup options and no parameters, so it is not a `Server`. */
export class AdminConsole {
  /** Other processes may answer at the same address. */
  sharesPort = false;

  private constructor(private readonly client: pg.Client) {}

  static async open(address: Address): Promise<AdminConsole> {
    const errors: string[] = [];
    for (const ssl of tlsAttempts(address)) {
      const client = new pg.Client({
        ...loginConfig({ ...address, dbname: "pgbouncer" }, ssl),
        application_name: "rcdml",
        connectionTimeoutMillis: PATIENCE,
      });
      client.on("error", () => undefined);
      try {
        await client.connect();
        return new AdminConsole(client);
      } catch (error) {
        socketOf(client).destroy();
        errors.push(asError(error).message);
      }
    }
    const why = errors.find((message) => !/does not support SSL/.test(message)) ?? errors[0];
    throw new ConsoleError(
      "pgbouncer",
      `Cannot connect to PgBouncer's admin console (${address.user}@${address.host}:${address.port}): ${why}`,
    );
  }

  /** After a timeout the console is still busy with the command, and can only be closed. */
  async run<Row>(command: string, timeout = PATIENCE): Promise<Row[]> {
    const query = { text: command, query_timeout: timeout, types: { getTypeParser: () => String } };
    try {
      return (await this.client.query(query)).rows as Row[];
    } catch (error) {
      const { message } = asError(error);
      if (error instanceof pg.DatabaseError)
        throw new ConsoleRefusal("pgbouncer", `PgBouncer refuses ${command}: ${message}`);
      const [code, why] = /timeout/.test(message)
        ? (["pgbouncer-busy", "it timed out"] as const)
        : (["pgbouncer", message] as const);
      throw new ConsoleError(code, `PgBouncer has not answered ${command}: ${why}`);
    }
  }

  async settings(): Promise<Settings> {
    const rows = await this.run<{ key: string; value: string | null }>("SHOW CONFIG");
    return Object.fromEntries(rows.map(({ key, value }) => [key, value ?? undefined]));
  }

  close(): void {
    void this.client.end().catch(() => undefined);
  }
}
