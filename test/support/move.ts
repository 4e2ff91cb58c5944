import { mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { afterAll, beforeAll, expect, inject, onTestFinished } from "vitest";
import { stringify } from "yaml";
import { ThrowawayServer } from "../../src/postgres/programs/throwaway.js";
import { RunningCommand } from "./command.js";
import { Database } from "./database.js";
import { programsOf, type Version } from "./installed.js";
import { parseResult } from "./results.js";
import { ALL } from "./sample.js";
import { pgDumpFor } from "./tools.js";

const VERSIONS = (process.env.VERSIONS ?? "15,15").split(",").map(Number) as Version[];

type Settings = Record<string, string | number>;

export function startServer(version: Version = 15, settings: Settings = {}, side?: number) {
  const template = version === 15 && side !== undefined ? inject("templates")[side] : undefined;
  const usual = { fsync: "off", max_prepared_transactions: 10, max_replication_slots: 20, shared_buffers: "64MB" };
  return ThrowawayServer.create(programsOf(version) ?? inject("anyServer"), { ...usual, ...settings }, template);
}

export interface Scene {
  /** Run on the source. */
  setup?: string;
  targetSetup?: string;
  /** Run on both servers, outside the two databases. */
  roles?: string;
  /** The role that migrates. It owns both databases. */
  user?: string;
  plan?: Record<string, unknown>;
  /** For CREATE DATABASE on the source. */
  options?: string;
  targetOptions?: string;
}

/** Two databases, a folder for the plan, and the command. */
export class Move {
  readonly folder = mkdtempSync(join(tmpdir(), "rcdml-move-"));
  env: NodeJS.ProcessEnv;
  cloned = true;
  private plan: Record<string, unknown> = {};
  private readonly commands: RunningCommand[] = [];

  constructor(
    readonly source: Database,
    public target: Database,
    user?: string,
  ) {
    this.env = { RCDML_SOURCE: source.url(user), RCDML_TARGET: target.url(user) };
  }

  /** Adds keys to the plan. */
  setPlan(keys: Record<string, unknown>) {
    this.plan = { ...this.plan, ...keys };
    this.cloned = this.plan.schema === undefined;
    writeFileSync(join(this.folder, "rcdml.yaml"), stringify(this.plan));
  }

  start(words: string | string[], holdAt?: string | RegExp) {
    const command = new RunningCommand(
      typeof words === "string" ? words.split(" ") : words,
      this.folder,
      this.env,
      holdAt,
    );
    this.commands.push(command);
    return command;
  }

  /** Runs a command up to a step, where it stands still. */
  hold(words: string, at: string | RegExp) {
    return this.start(words, at).held();
  }

  attempt(words: string | string[]) {
    return this.start(words).ended;
  }

  /** Runs each command, which must succeed. */
  async rcdml(...commands: (string | string[])[]) {
    let outcome!: Awaited<ReturnType<Move["attempt"]>>;
    for (const words of commands) {
      outcome = await this.attempt(words);
      expect({ words, code: outcome.code, error: outcome.error }).toEqual({ words, code: 0, error: "" });
    }
    return outcome;
  }

  /** Runs a command, which must fail with this exit code and a message that has each of these in it. */
  async fails(words: string | string[], code: number, ...parts: (string | RegExp)[]) {
    const outcome = await this.attempt(words);
    expect(outcome.code, outcome.said).toBe(code);
    for (const part of parts) expect(outcome.said).toMatch(part);
    return outcome;
  }

  async json(words: string) {
    return parseResult(words, (await this.attempt(`${words} --json`)).stdout);
  }

  async expectEqual() {
    const [source, target] = await Promise.all([this.source.contents(), this.target.contents()]);
    expect(target).toEqual(source);
  }

  /** Runs the migration to its end and compares. With `schemas`, it also cleans up and compares those. */
  async finish({ schemas = ALL || Boolean(process.env.TESTS_PASSED) } = {}) {
    await this.rcdml("run --yes");
    await this.expectEqual();
    if (!schemas) return;
    await this.rcdml("cleanup --unseal --yes");
    expect([await this.source.traces(), await this.target.traces()]).toEqual([[], []]);
    const flags = ["--no-publications", "--no-subscriptions"];
    if (this.cloned) expect(this.target.schema(...flags)).toBe(this.source.schema(...flags));
  }

  async close() {
    await Promise.all(this.commands.map((command) => command.kill().catch(() => undefined)));
    await Promise.all([this.source.close(), this.target.close()]);
    rmSync(this.folder, { recursive: true, force: true });
  }
}

let databases = 0;

export async function stage(servers: ThrowawayServer[], scene: Scene) {
  const name = `app${++databases}`;
  const [source, target] = servers.map((server) => new Database(server, name)) as [Database, Database];
  for (const { server } of [source, target]) {
    const admin = new Database(server, "postgres");
    if (scene.roles) await admin.run(scene.roles);
    await admin.run(
      `create database ${name} template template0 owner ${scene.user ?? "postgres"} ${(server === source.server ? scene.options : scene.targetOptions) ?? ""}`,
    );
  }
  const move = new Move(source, target, scene.user);
  const setup = `set role ${scene.user ?? "postgres"}; ${(scene.setup ?? "").replaceAll(":db", name)}`;
  await source.run(setup);
  await target.run((scene.targetSetup ?? "").replaceAll(":db", name));
  // Two workers meet the same races as the usual four, with half the connections to open.
  move.setPlan({ jobs: 2, ...scene.plan });

  const [from = 0, to = 0] = await Promise.all([source.major(), target.major()]);
  source.pgDump = target.pgDump = pgDumpFor(Math.max(from, to));
  move.env.PG_DUMP = pgDumpFor(from);
  // With no pg_dump that can read the source, the same tables are made by hand.
  if (move.cloned && !move.env.PG_DUMP) {
    await target.run(setup, EMPTY);
    move.setPlan({ schema: "existing" });
  }
  return move;
}

const EMPTY = `
  reset role;
  select lo_unlink(oid) from pg_largeobject_metadata;
  do $$ begin
    execute coalesce((select 'truncate ' || string_agg(oid::regclass::text, ',') from pg_class where relkind = 'r' and oid >= 16384), '');
  end $$`;

/** Gives a test file its own two servers. The function that it returns makes a move for one test. */
export function useServers({ versions = VERSIONS, settings = {} }: { versions?: Version[]; settings?: Settings } = {}) {
  const servers: ThrowawayServer[] = [];
  beforeAll(
    async () =>
      void servers.push(...(await Promise.all(versions.map((version, side) => startServer(version, settings, side))))),
  );
  afterAll(() => Promise.all(servers.map((server) => server.remove())));
  const moveOf = async (scene: Scene = {}) => {
    const move = await stage(servers, scene);
    onTestFinished(async () => {
      await move.close();
      await dropDatabases(move);
    });
    return move;
  };
  return Object.assign(moveOf, { servers });
}

export async function dropDatabases({ source, target }: Move) {
  for (const { server, name } of [source, target]) {
    const admin = new Database(server, "postgres");
    for (const [gid] of await admin.run(`select gid from pg_prepared_xacts where database = '${name}'`)) {
      await new Database(server, name).run(`rollback prepared '${gid}'`);
    }
    const drop = async () => {
      await admin.run(`select pg_terminate_backend(pid) from pg_stat_activity where datname = '${name}'`);
      return admin.attempt(`drop database if exists "${name}"`);
    };
    for (let tries = 0; tries < 20 && (await drop()) !== "ok";) tries++;
  }
}

export interface Story extends Scene {
  /** Writes before the copy's snapshot, before a catch-up pass, and before the last pass. A list is sent part by part. */
  overlap?: string | string[];
  live?: string | string[];
  late?: string | string[];
}

/** Takes a move through every phase, with writes between them, and compares the two sides. */
export async function tell(move: Move, { overlap, live = [], late = [] }: Story) {
  if (overlap) {
    await move.rcdml("replicate");
    await move.source.run(...[overlap].flat());
  }
  await move.rcdml("run --until bulk-copy");
  await move.source.run(...[live].flat());
  if ([late].flat().length > 0) await move.rcdml("merge");
  await move.source.run(...[late].flat());
  await move.finish({ schemas: true });
}
