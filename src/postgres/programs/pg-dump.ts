import { execFile } from "node:child_process";
import { mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { promisify } from "node:util";
import { asError, ConnectionLost, Failure, Refusal, TableRewritten } from "../../errors.js";
import { nameOf, say, SOURCE, TARGET } from "../../words.js";
import { libpqEnvironment } from "../connect/address.js";
import type { Connection } from "../connect/connection.js";
import { systemRoots } from "../connect/credentials.js";
import { Patience } from "../connect/patience.js";
import { backendName, type Server } from "../connect/server.js";
import { NOTICE_DEAD_CLIENT, startupOptions } from "../connect/settings.js";
import { SnapshotGone } from "../connect/sqlstate.js";
import { fetchToken } from "../connect/token.js";
import { namePattern, tablePattern } from "../encoding/pattern.js";
import { findShortage, type Shortage } from "../locks/lock-table.js";
import { LockWatch } from "../locks/lock-watch.js";
import { belongsToExtension, isLeftOut, isUserSchema, type QualifiedName } from "../sql/identifiers.js";
import { describeProgram, findInstalled, type Program } from "./programs.js";
import { withReadAhead } from "./read-ahead.js";

const run = promisify(execFile);
/** From a round trip of this many milliseconds on, it pays to ask ahead for `pg_dump`. */
const FAR = 5;

/**
 * `PG_DUMP` if it is set. Otherwise, of those that are new enough, the newest `upTo` the target's version, which knows best what
 * that needs; or else the first. Failing that, the newest.
 */
export async function findPgDump(wanted: number, upTo = 0): Promise<Program | undefined> {
  const all: Program[] = [];
  for (const path of process.env.PG_DUMP ? [process.env.PG_DUMP] : findInstalled("pg_dump")) {
    const found = await describeProgram(path);
    if (found.major > 0) all.push(found);
    if (found.major >= wanted && (found.major === upTo || upTo < wanted)) break;
  }
  const newest = all.toSorted((a, b) => b.major - a.major);
  return (
    newest.find(({ major }) => major >= wanted && major <= upTo) ??
    all.find(({ major }) => major >= wanted) ??
    newest[0]
  );
}

export function majorOf({ version }: Pick<Server, "version">): number {
  return Math.floor(version / 10_000);
}

/** Before 14, `pg_dump` does not give a partition's attachment apart from its table. */
export function pgDumpNeeded(source: Server): number {
  return Math.max(14, majorOf(source));
}

type Excluded = QualifiedName & { oid: number };

/** `pg_dump` locks each table and view that it describes, and keeps them all to its end. */
export async function findDumpShortage(source: Connection, excluded: Excluded[]): Promise<Shortage | undefined> {
  const locks = await source.value<number>(
    `select count(*) from pg_class c join pg_namespace n on n.oid = relnamespace
     where relkind in ('r', 'p', 'v', 'm') and ${isUserSchema("nspname")} and c.oid <> all ($1) and not ${belongsToExtension("c.oid")}`,
    [excluded.map(({ oid }) => oid)],
  );
  const shortage = await findShortage(source, "Reading the schema with pg_dump", locks);
  return (
    shortage && {
      ...shortage,
      fix: say`${shortage.fix} Or make the ${TARGET}'s tables yourself, and set schema: existing.`,
    }
  );
}

export interface DumpRequest {
  snapshot: string;
  excluded: Excluded[];
  /** The version of the newest `pg_dump` to use. Two dumps of one migration must be by the same, or they may not compare. */
  dumper?: number | undefined;
  /** After this many milliseconds of waiting for a table, it throws `TableLocked`. */
  lockWait?: number | undefined;
}

export class TableLocked extends Failure {}

/** The source's schema, as a snapshot saw it, in the custom archive format. It gives way, and then starts over. */
export async function dumpSchema(source: Server, request: DumpRequest): Promise<Buffer> {
  const [shortage, schemas] = await source.withConnection(
    "schema",
    async (connection) =>
      [
        await findDumpShortage(connection, request.excluded),
        await connection.values<string>(`select nspname from pg_namespace where ${isLeftOut("schemas", "nspname")}`),
      ] as const,
  );
  if (shortage?.certain)
    throw new Refusal("lock-table", shortage.problem, say`${shortage.fix} Then run the same command again.`);
  const patience = new Patience(source);
  return LockWatch.during([source], "pg_dump", async ([lockWatch]) => {
    for (let ahead = source.roundTrip >= FAR && process.platform !== "win32"; ;) {
      try {
        const dump = await commandOf(source, request, schemas);
        if (!ahead) return await runPgDump(source, dump, request);
        return await source.withConnection("pg_dump", (connection) =>
          withReadAhead(connection, (env) => dump({ ...withoutLibpq(process.env), ...env })),
        );
      } catch (error) {
        // Its own look for a deadlock can fall between two of the lock watch's.
        if (asError(error).message.includes("deadlock detected")) continue;
        const eviction = await lockWatch?.evictionOf(({ name }) => name === backendName("pg_dump"));
        if (eviction) await patience.gaveWay("read the schema", eviction);
        // On a connection of its own, it tells what is wrong.
        else if (ahead) ahead = false;
        else throw error;
      }
    }
  });
}

function withoutLibpq(env: NodeJS.ProcessEnv): NodeJS.ProcessEnv {
  return Object.fromEntries(Object.entries(env).filter(([name]) => !name.startsWith("PG")));
}

/** If we are killed, its input ends, and so does it. Otherwise it would keep every table locked, with nobody to make it give way. */
function tiedToUs(program: string, words: string[]): [string, string[]] {
  const script = 'exec 3<&0; { read -r _ <&3; kill $$; } >/dev/null 2>&1 & exec "$@" 3<&-';
  return process.platform === "win32" ? [program, words] : ["/bin/sh", ["-c", script, "sh", program, ...words]];
}

/** Runs `pg_dump` with these variables, which say how it connects. */
type Dump = (env: NodeJS.ProcessEnv) => Promise<Buffer>;

async function commandOf(
  source: Server,
  { snapshot, excluded, lockWait, dumper }: DumpRequest,
  schemas: string[],
): Promise<Dump> {
  const program = await findPgDump(pgDumpNeeded(source), dumper);
  if (!program)
    throw new Failure(
      "pg-dump",
      "pg_dump was not found.",
      "Install PostgreSQL's client programs, or name it in PG_DUMP, then run the same command again.",
    );
  const words = [
    "--schema-only",
    "--format=custom",
    "--compress=0",
    "--no-password",
    "--quote-all-identifiers",
    "--no-publications",
    "--no-subscriptions",
    `--encoding=${source.encoding}`,
    `--snapshot=${snapshot}`,
    ...(lockWait === undefined ? [] : [`--lock-wait-timeout=${lockWait}`]),
    "--exclude-schema=rcdml(_move_[0-9]+|)(_staging|)",
    ...schemas.map((name) => `--exclude-schema=${namePattern(name, source.encoding)}`),
    ...excluded.map((table) => `--exclude-table=${tablePattern(table, source.encoding)}`),
  ];
  const options = { encoding: "buffer", maxBuffer: Infinity, signal: source.signal } as const;
  return async (env) =>
    (await run(...tiedToUs(program.path, words), { ...options, env: { ...env, LC_ALL: "C" } })).stdout;
}

async function runPgDump(source: Server, dump: Dump, { lockWait }: DumpRequest): Promise<Buffer> {
  const { passwordCommand } = source.address;
  const password = passwordCommand ? await fetchToken(passwordCommand, { fresh: true }) : source.address.password;
  // A backend that waits for a lock does not otherwise notice that its client has gone.
  const noticing = source.noticesDeadClients ? ` -c ${NOTICE_DEAD_CLIENT}` : "";
  const options = startupOptions(source.address.options, { formats: true }) + noticing;
  // Before 16, libpq takes "system" for a file's name. And a later one may not trust the same authorities as we do.
  const folder = source.address.sslrootcert === "system" && mkdtempSync(join(tmpdir(), "rcdml-roots-"));
  const tls = folder && { sslmode: "verify-full", sslrootcert: join(folder, "roots.crt") };
  if (tls) writeFileSync(tls.sslrootcert, systemRoots());
  const env = {
    ...libpqEnvironment({ ...source.address, options, password, ...tls }),
    PGAPPNAME: backendName("pg_dump"),
  };
  try {
    return await dump(env);
  } catch (cause) {
    source.signal.throwIfAborted();
    const said = String((cause as { stderr?: Buffer }).stderr ?? cause)
      .trim()
      .slice(0, 1000);
    if (lockWait !== undefined && /statement timeout[^]*LOCK TABLE/.test(said))
      throw new TableLocked("busy", "the application holds an exclusive lock on a table");
    // The application has dropped or renamed something since the snapshot.
    if (
      /(relation|schema) ".*" does not exist[^]*LOCK TABLE|could not open relation with OID|cache lookup failed/.test(
        said,
      )
    )
      throw new TableRewritten("The set of tables");
    if (source.name === "standby" && /conflict with recovery|snapshot/.test(said))
      throw new SnapshotGone("snapshot-gone", "The standby's recovery has cancelled pg_dump.", "", { cause });
    if (
      /server closed|terminating connection|Connection refused|database system is|could not (send|receive)|snapshot/.test(
        said,
      )
    ) {
      throw new ConnectionLost(
        "connection-lost",
        say`pg_dump lost its connection to the ${nameOf(source.name)}: ${said}`,
        "",
        { cause },
      );
    }
    throw new Failure(
      "pg-dump",
      say`Cannot read the ${SOURCE}'s schema. ${said}`,
      "Remove the cause, then run the same command again.",
      {
        cause,
      },
    );
  } finally {
    if (folder) rmSync(folder, { recursive: true, force: true });
  }
}
