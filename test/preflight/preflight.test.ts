import { chmodSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, onTestFinished, test } from "vitest";
import { freePort } from "../../src/postgres/programs/throwaway.js";
import { Bouncer } from "../support/bouncer.js";
import { Database } from "../support/database.js";
import { isInstalled } from "../support/installed.js";
import { tell, useServers } from "../support/move.js";
import { PLAIN_ROLE } from "../support/roles.js";
import { slow } from "../support/sample.js";
import { cloneTest, findProgram, needing } from "../support/tools.js";

const setup = "create table t (id int primary key); insert into t values (1);";
const problems = (findings: { problem: string; fix: string }[]) =>
  findings.map(({ problem, fix }) => `${problem} ${fix}`).join("\n");

describe("on servers that are fit", () => {
  const moveOf = useServers();
  const owner = (name: string) => ({
    user: name,
    roles: `create role ${name} login replication; grant set on parameter session_replication_role to ${name}`,
  });

  test("an owner who may replicate is enough", async () => {
    const story = {
      ...owner("modest"),
      setup: `create extension citext; create schema own; create table own.t (id serial primary key, v citext); create table bag (t int references own.t);
              alter table own.t enable row level security; create unlogged table cache (n int); insert into own.t (v) values ('a'); select lo_from_bytea(0, 'x')`,
      live: "insert into bag values (1); update own.t set v = 'b'; insert into cache values (1)",
    };
    await tell(await moveOf(story), story);
  });

  cloneTest("check lists every blocker at once, each with its fix, and changes nothing", async () => {
    const move = await moveOf({
      user: "plain",
      roles: "create role plain login",
      plan: { tables: { exclude: ["left_out", "misspelt"] } },
      setup: `create table left_out (id int primary key); create table refers (id int references left_out);
              create table secret (n int); alter table secret enable row level security, force row level security;
              reset role; create role only_here; grant select on secret to only_here;
              create table foreign_owned (n int); create sequence hidden; create extension pg_buffercache; select lo_create(0);
              create collation pg_catalog.only_here (locale = 'C'); create table sorted (v text collate only_here); alter table sorted owner to plain`,
      targetSetup: "create table secret (n int)",
    });
    const { ok, blockers, warnings } = await move.json("check");
    expect(ok).toBe(false);
    const fixes = [
      "alter role plain replication",
      "grant set on parameter session_replication_role to plain",
      /Row security hides rows of public.secret.*bypassrls/s,
      /does not own public.foreign_owned/,
      "grant select on public.hidden to plain",
      "large objects of postgres",
      "create role only_here",
      "create extension pg_buffercache",
      "no collation only_here",
      /public.refers refers to an excluded table/,
      "already has public.secret",
    ];
    for (const fix of fixes) expect(problems(blockers)).toMatch(fix);
    expect(problems(warnings)).toMatch("misspelt matches no table");
    await move.fails("run --yes", 3, ...fixes);
    expect([await move.source.traces(), await move.target.traces()]).toEqual([[], []]);
  });

  slow(cloneTest)("a role that is no superuser gives tables to their owners, or is told what it lacks", async () => {
    const move = await moveOf({
      user: "deputy",
      roles: `${owner("deputy").roles}; create role tenant; grant tenant to deputy`,
      setup: `reset role; create table t (n int); alter table t owner to tenant, enable row level security, force row level security; insert into t values (1)`,
    });
    await move.source.run("alter role deputy bypassrls");
    await move.fails(
      "check",
      3,
      "On the target: alter role deputy bypassrls",
      "grant create on schema public to tenant",
    );
    await move.source.run("grant create on schema public to tenant");
    await move.target.run("alter role deputy bypassrls");
    await tell(move, { live: "update t set n = 2" });
  });

  test("check names what makes the pause grow, with its size", async () => {
    const move = await moveOf({
      ...PLAIN_ROLE,
      setup: `create unlogged table cache as select 1; create table bag as select 1; select lo_from_bytea(0, 'x');
              create table indexed as select 1 as n; create index on indexed (n)`,
    });
    const { stdout } = await move.rcdml("check");
    for (const part of ["public.cache (8 kB)", "public.bag (8 kB)", "1 large object", "Nothing stands in the way"])
      expect(stdout).toMatch(part);
    expect(stdout).not.toMatch("public.indexed");
  });

  test("a target with rows, or whose tables do not fit, is refused", async () => {
    const move = await moveOf({
      plan: { schema: "existing" },
      setup: `${setup} create table absent (); create table other (a int, b int)`,
      targetSetup: `${setup} create table other (a int, c int not null)`,
    });
    await move.fails(
      "replicate",
      3,
      "already holds rows in public.t",
      "no table public.absent",
      'no column "b"',
      'column "c" that the source lacks',
    );
    expect(await move.target.count("t")).toBe(1);
  });

  slow(test)("rows that reach the target after replicate are not overwritten", async () => {
    const move = await moveOf({
      plan: { schema: "existing" },
      setup,
      targetSetup: "create table t (id int primary key)",
    });
    await move.rcdml("replicate");
    await move.target.run("insert into t values (7)");
    await move.fails("bulk-copy", 3, "already holds rows in public.t");
    expect(await move.target.run("table t")).toEqual([[7]]);
  });

  test("one database given as both sides is refused, however it is spelt", async () => {
    const move = await moveOf({ setup });
    const bySocket = `host=${move.source.server.folder} port=${move.source.server.port} user=postgres dbname=${move.source.name}`;
    await move.fails(["run", "--yes", "--target", bySocket], 3, "same database");
  });

  test("a server that is not there, or a database that is not, gets one clear message", async () => {
    const move = await moveOf({ setup });
    const port = await freePort();
    const { stderr } = await move.fails(
      `run --yes --source postgres://me:hunter2@127.0.0.1:${port}/app`,
      1,
      `Cannot connect to the source (me@127.0.0.1:${port}/app)`,
      "Check the host",
    );
    expect(stderr.trim().split("\n")).toHaveLength(1);
    expect(stderr).not.toMatch(/hunter2|\bat .*\.js/);
    await move.fails(`check --target ${move.target.server.url("nowhere")}`, 1, "Make that database with rcdml prepare");
    expect(await move.json(`check --target ${move.target.server.url("nowhere")}`)).toMatchObject({
      error: { exitCode: 1 },
    });
  });

  slow(test)("an open transaction that would hold up the slot is named", async () => {
    const move = await moveOf({ setup, plan: { wait: { transactions: "1s" } } });
    const session = await move.source.session("forgotten-shell");
    await move.rcdml("replicate");
    await session.query("begin; insert into t values (2)");
    await expect.poll(async () => (await move.json("check")).ok).toBe(false);
    await move.fails("check", 3, /hold up the slot: pid \d+, forgotten-shell/, "pg_terminate_backend");
    await move.fails("bulk-copy", 3, "forgotten-shell");
    await session.query("commit");
    await move.finish();
  });

  slow(test)("a subscription that writes to the source is refused, at the start and at the freeze", async () => {
    const move = await moveOf({ setup });
    await move.target.run("create database upstream");
    await new Database(move.target.server, "upstream").run(
      "create table t (id int primary key); create publication feed for table t",
    );
    await move.source.run(
      `create subscription inflow connection '${move.target.server.url("upstream")}' publication feed`,
    );
    await move.fails("check", 3, "alter subscription inflow disable");
    await move.source.run("alter subscription inflow disable");
    await move.rcdml("run --until bulk-copy");
    await move.source.run("alter subscription inflow enable");
    await move.fails("downtime --yes", 3, "inflow writes to public.t");
    await move.source.run("drop subscription inflow");
  });

  slow(test)("a pg_dump that is too old, or missing, is a blocker", async () => {
    const move = await moveOf({ setup });
    move.setPlan({ schema: "clone" });
    move.env.PG_DUMP = join(move.folder, "pg_dump");
    await move.fails("check", 3, "pg_dump was not found");
    writeFileSync(move.env.PG_DUMP, "#!/bin/sh\necho 'pg_dump (PostgreSQL) 12.1'\n");
    chmodSync(move.env.PG_DUMP, 0o755);
    await move.fails("check", 3, "is pg_dump 12, which is too old", "postgresql-client-15");
  });

  slow(test)("an identity that would break another publication's column list is refused", async () => {
    const move = await moveOf({
      setup:
        "create table t (id int not null, twice int generated always as (id * 2) stored primary key); create publication theirs for table t (id)",
    });
    await move.fails("check", 3, "column list in the publication theirs");
  });

  needing("pgbouncer", findProgram("pgbouncer"))(
    "a pooler in the URL is refused, whether or not it ignores startup options",
    async () => {
      const move = await moveOf({ setup });
      for (const ignored of ["", "options"]) {
        const bouncer = await Bouncer.start(move.source.server.port, move.source.name, {
          ignore_startup_parameters: ignored,
        });
        onTestFinished(() => bouncer.remove());
        await move.fails(`check --source ${bouncer.url()}`, 3, "connection pooler");
      }
    },
  );
});

describe("on servers that are not", () => {
  const settings = {
    wal_level: "replica",
    max_replication_slots: 1,
    max_wal_senders: 1,
    synchronous_standby_names: "*",
    synchronous_commit: "local",
  };
  const moveOf = useServers({ versions: [17, 15], settings });

  test.runIf(isInstalled(17) && isInstalled(15))("each setting comes with the statement that fixes it", async () => {
    const move = await moveOf({ setup });
    await move.fails(
      "replicate",
      3,
      "alter system set wal_level = logical",
      "max_replication_slots = 2",
      "max_wal_senders = 2",
      "synchronous_standby_names",
      "older than the source's 17",
    );
    expect([await move.source.traces(), await move.target.traces()]).toEqual([[], []]);
  });
});
