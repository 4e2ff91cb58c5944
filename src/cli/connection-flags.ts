import { createInterface } from "node:readline/promises";
import { Writable } from "node:stream";
import type { Command } from "commander";
import { Interruption, UsageError } from "../errors.js";
import { type Address, resolveAddress } from "../postgres/connect/address.js";
import { parseConninfo } from "../postgres/connect/conninfo.js";

export interface ConnectionFlags {
  dbname?: string;
  host?: string;
  port?: string;
  username?: string;
  password?: boolean;
}

/** The flags that PostgreSQL's own programs take. */
export function addConnectionFlags(command: Command): Command {
  return command
    .option("-d, --dbname <name>", "the database, or a connection string, in place of --source")
    .option("-h, --host <host>", "its host, or its socket's folder")
    .option("-p, --port <port>", "its port")
    .option("-U, --username <name>", "the role to connect as")
    .option("-W, --password", "ask for the password")
    .option("-w, --no-password", "do not ask for one (the default)")
    .helpOption("-?, --help", "display help for command");
}

/** The flags replace parts of `source`, and a connection string in `--dbname` replaces all of it. */
export async function sourceAddress(flags: ConnectionFlags, source: string | undefined): Promise<Address> {
  const { dbname, host, port, username: user } = flags;
  const { PGDATABASE, PGSERVICE } = process.env;
  if (!source && !dbname && !PGDATABASE && !PGSERVICE)
    throw new UsageError("usage", "There is no source. Give --source URL or --dbname NAME, or set RCDML_SOURCE.");
  const whole = dbname !== undefined && /=|:\/\//.test(dbname);
  const text = whole ? dbname : source;
  const parts = Object.entries({ host, port, user, dbname: whole ? undefined : dbname });
  const keywords = {
    ...(text ? parseConninfo(text, "source") : {}),
    ...Object.fromEntries(parts.filter((part): part is [string, string] => part[1] !== undefined)),
  };
  if (flags.password) keywords.password = await askPassword();
  return resolveAddress(keywords, "source", process.env);
}

async function askPassword(): Promise<string> {
  if (!process.stdin.isTTY)
    throw new UsageError(
      "usage",
      "There is no terminal on which to ask for the password. Put it in PGPASSWORD or in ~/.pgpass.",
    );
  const unseen = new Writable({ write: (_bytes, _encoding, done) => done() });
  const prompt = createInterface({ input: process.stdin, output: unseen, terminal: true });
  process.stderr.write("Password: ");
  try {
    return await new Promise<string>((resolve, reject) =>
      prompt
        .once("line", resolve)
        .once("close", () => reject(new Interruption("interrupted", "Stopped before a password was given."))),
    );
  } finally {
    prompt.close();
    process.stderr.write("\n");
  }
}
