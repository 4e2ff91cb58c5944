import { execFileSync } from "node:child_process";
import { expect, test } from "vitest";
import type { Database } from "../support/database.js";
import { useServers } from "../support/move.js";
import { PLAIN_ROLE, role } from "../support/roles.js";
import { cloneTest } from "../support/tools.js";

const moveOf = useServers();
const roles = role("anon", "login") + role("backup", "login") + PLAIN_ROLE.roles;
const GENEROUS = `
  alter default privileges for role mover grant all on tables to anon;
  alter default privileges for role mover grant all on sequences to anon;
  alter default privileges for role mover grant usage on schemas to anon;
  alter default privileges for role mover revoke execute on functions from public;
  alter default privileges for role mover in schema public grant execute on functions to anon with grant option;`;

const dumpAs = (database: Database, user: string) =>
  execFileSync(database.pgDump!, ["--no-subscriptions", database.url(user)], { encoding: "utf8", stdio: "pipe" });

cloneTest("the target's default privileges open neither the tables that move nor rcdml's own", async () => {
  const move = await moveOf({
    user: "mover",
    roles,
    setup: `create table secret (id serial primary key); create schema s; create function f() returns int language sql as 'select 1';
            ${GENEROUS} create table open (id serial primary key)`,
    targetSetup: GENEROUS,
    plan: { rollback: true },
  });
  await move.rcdml("run --until bulk-copy");
  await move.source.run("alter table secret add v text");
  await move.rcdml("bulk-copy --redo", "run --yes");
  for (const side of [move.source, move.target]) {
    const may = await side.run(`
      select oid::regclass::text from pg_class where oid >= 16384 and relkind in ('r', 'S') and relacl::text ~ 'anon=' order by 1`);
    expect(may.flat()).toEqual(["open", "open_id_seq"]);
  }
  await move.finish({ schemas: true });
});

cloneTest("a role that could dump a database still can, at every phase", async () => {
  const move = await moveOf({
    user: "mover",
    roles,
    setup:
      "create table t (id serial primary key); insert into t default values; grant select on t, t_id_seq to backup",
    plan: { rollback: true },
  });
  await move.rcdml("replicate");
  expect(dumpAs(move.source, "backup")).toMatch("COPY public.t");
  await move.rcdml("run --yes");
  for (const side of [move.source, move.target]) {
    expect(dumpAs(side, "backup")).toMatch("COPY public.t");
    for (const sql of ["table rcdml_staging.changes", "select setval('rcdml.deadline', 0)", "select rcdml.seal(0)"])
      expect(await side.attempt(`set role anon; ${sql}`)).toBe("42501");
  }
});

const MAPPING = `
  reset role; create extension postgres_fdw; create server far foreign data wrapper postgres_fdw;
  create user mapping for anon server far options (user 'u', password 'hunter2')`;

cloneTest("a user mapping whose options cannot be read is a blocker", async () => {
  const move = await moveOf({ user: "mover", roles, setup: MAPPING });
  await move.fails("check", 3, "the user mapping for anon on far");
});

cloneTest("a user mapping's password moves as it last was, and is never in the state or the log", async () => {
  const move = await moveOf({ roles, setup: MAPPING });
  const copy = await move.rcdml("run --until bulk-copy --debug");
  const state =
    move.target.schema("-n", "rcdml") + JSON.stringify(await move.target.run("select t::text from rcdml.tasks t"));
  expect(copy.stderr + state).not.toMatch("hunter2");
  await move.source.run("alter user mapping for anon server far options (set password 'it''s new')");
  await move.finish({ schemas: true });
  expect(await move.target.value("select umoptions from pg_user_mappings")).toEqual(["user=u", "password=it's new"]);
});

cloneTest("a materialized view sees through row security what its owner sees", async () => {
  const move = await moveOf({
    roles,
    setup: `create table t as select generate_series(1, 5) as n; alter table t enable row level security; create policy few on t using (n < 3);
            grant select on t to anon; grant create on schema public to anon; set role anon; create materialized view m as table t`,
  });
  await move.finish();
  expect(await move.target.count("m")).toBe(2);
});

test("the application's role cannot write past the seal, though it sets what rcdml sets", async () => {
  const move = await moveOf({ user: "mover", roles, setup: "create table t (id int); grant all on t to anon" });
  await move.rcdml("run --yes");
  expect(
    await move.source.attempt("set session authorization anon; set rcdml.way_back = on; insert into t values (1)"),
  ).toBe("25006");
});
