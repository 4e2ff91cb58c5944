import { execFile, spawn } from "node:child_process";
import { once } from "node:events";
import { existsSync, rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import { promisify } from "node:util";
import pg from "pg";
import { sharedFolder, ThrowawayServer } from "../src/postgres/programs/throwaway.js";
import { SlowDisk } from "./slow-disk.js";

const PROGRAMS = process.env.PG_BIN ?? "/usr/lib/postgresql/15/bin";
const RCDML = fileURLToPath(new URL("../bin/rcdml.js", import.meta.url));
const REPORT_MEMORY = `data:text/javascript,process.on("exit",()=>process.stderr.write(JSON.stringify({rss:process.resourceUsage().maxRSS})+"\\n"))`;

/** Every contender gets these. Checkpoints are taken between runs, so that none falls into one contender's time. */
const SETTINGS = {
  fsync: "on",
  shared_buffers: "1GB",
  maintenance_work_mem: "1GB",
  max_wal_size: "16GB",
  checkpoint_timeout: "1h",
};

export interface LogLine {
  time: string;
  type: string;
  step?: string;
  changes?: number;
  lanes?: number;
  milliseconds?: number;
  rss?: number;
}

export async function seconds(work: () => Promise<unknown>) {
  const began = performance.now();
  await work();
  return (performance.now() - began) / 1000;
}

export async function sql(url: string, ...statements: string[]) {
  const client = new pg.Client(url);
  await client.connect();
  try {
    let rows: unknown[][] = [];
    for (const text of statements)
      rows = [await client.query({ text, rowMode: "array" })].flat().flatMap((result) => result.rows);
    return rows;
  } finally {
    await client.end();
  }
}

/** Two servers, a scratch folder, and the programs that are run against them. */
export class Rig {
  readonly folder = sharedFolder("rcdml-bench-");
  readonly env = { PATH: `${PROGRAMS}:${process.env.PATH}`, HOME: this.folder };

  private constructor(
    readonly source: ThrowawayServer,
    readonly target: ThrowawayServer,
    readonly disk: SlowDisk | undefined,
  ) {}

  /** With `onDisk`, the target has far less memory than data, and can be given a slow disk. */
  static async use<Result>(work: (rig: Rig) => Promise<Result>, { onDisk = false, settings = {} } = {}) {
    if (!existsSync(join(PROGRAMS, "pgbench")))
      throw new Error(`There is no pgbench in ${PROGRAMS}. Install postgresql-15, or set PG_BIN.`);
    const disk = onDisk ? new SlowDisk(PROGRAMS) : undefined;
    const rig = new Rig(
      await ThrowawayServer.create(PROGRAMS, { ...SETTINGS, ...settings }),
      await ThrowawayServer.create(disk?.programs ?? PROGRAMS, {
        ...SETTINGS,
        ...(disk && { shared_buffers: "16MB" }),
      }),
      disk,
    );
    try {
      await sql(rig.source.url(), "create database app");
      return await work(rig);
    } finally {
      await Promise.all([rig.source.remove(), rig.target.remove()]);
      disk?.remove();
      rmSync(rig.folder, { recursive: true, force: true });
    }
  }

  get from() {
    return this.source.url("app");
  }

  async shell(script: string) {
    await promisify(execFile)("bash", ["-c", `set -euo pipefail; ${script}`], {
      cwd: this.folder,
      env: this.env,
      maxBuffer: Infinity,
    });
  }

  /** Returns its log, and its peak resident memory in megabytes. */
  rcdml(words: string, target: string, plan = "", source = this.from) {
    return this.start(words, target, plan, source).ended;
  }

  start(words: string, target: string, plan = "", source = this.from) {
    writeFileSync(join(this.folder, "rcdml.yaml"), plan);
    const env = { ...this.env, RCDML_SOURCE: source, RCDML_TARGET: target };
    const child = spawn(process.execPath, ["--import", REPORT_MEMORY, RCDML, ...words.split(" ")], {
      cwd: this.folder,
      env,
      stdio: ["ignore", "ignore", "pipe"],
    });
    let text = "";
    child.stderr.setEncoding("utf8").on("data", (more) => (text += more));
    const ended = once(child, "close").then(([code]) => {
      if (code !== 0) throw new Error(`rcdml ${words} exited with ${code}: ${text.slice(-2000)}`);
      if (process.env.BENCH_LOG) process.stderr.write(text.replace(/^.*"type":"task".*"total":\d{3,}.*\n/gm, ""));
      const log: LogLine[] = text
        .trim()
        .split("\n")
        .map((line) => JSON.parse(line));
      return { log, megabytes: log.at(-1)!.rss! / 1024 };
    });
    return { child, ended };
  }

  async emptyTarget(name = "app") {
    await sql(this.target.url(), `drop database if exists ${name} (force)`, `create database ${name}`);
    await this.settle();
    return this.target.url(name);
  }

  /** The megabytes of WAL that a server writes during the work. */
  async wal(side: "source" | "target", work: () => Promise<unknown>) {
    const position = async () =>
      Number((await sql(this[side].url(), "select pg_current_wal_insert_lsn() - '0/0'"))[0]![0]);
    const before = await position();
    await work();
    return ((await position()) - before) / 2 ** 20;
  }

  async settle() {
    await Promise.all([this.source, this.target].map((server) => sql(server.url(), "checkpoint")));
  }

  /** Saves both servers as they stand, and returns the function that brings them back to that. */
  async save() {
    const swap = async (command: (data: string) => string) => {
      await this.settle();
      for (const server of [this.source, this.target]) await server.crash();
      for (const server of [this.source, this.target]) await this.shell(command(server.data));
      await this.shell("sync");
      for (const server of [this.source, this.target]) await server.start();
    };
    await swap((data) => `cp -a ${data} ${data}.saved`);
    return () => swap((data) => `rm -r ${data}; cp -a ${data}.saved ${data}`);
  }

  /** A count and a checksum of each table. */
  async contents(url: string) {
    const queries = await sql(
      url,
      `select format('select %L, count(*), sum(hashtext(t::text)) from %I t', relname, relname) from pg_class
       where relkind = 'r' and relnamespace = 'public'::regnamespace order by relname`,
    );
    return JSON.stringify(await sql(url, queries.join(";")));
  }

  async requireEqual(target: string, expected: string) {
    if ((await this.contents(target)) !== expected) throw new Error("The target differs from the source.");
  }
}
