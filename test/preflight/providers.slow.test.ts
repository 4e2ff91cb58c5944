import { describe, expect, test } from "vitest";
import { parse } from "yaml";
import { isInstalled } from "../support/installed.js";
import { type Move, useServers } from "../support/move.js";
import { Proxy } from "../support/proxy.js";
import { role } from "../support/roles.js";
import { cloneTest } from "../support/tools.js";

/** Pastes the SQL of each blocker's fix into the server that it names. Returns how many there were. */
async function pasteFixes(move: Move) {
  const { blockers } = await move.json("check");
  for (const { fix } of blockers) {
    const [, side = "", sql = ""] = /[Oo]n (?:the )?(source|target|both)[^:]*: (.*;)/.exec(fix) ?? [];
    expect(side, fix).not.toBe("");
    for (const each of ["source", "target"] as const)
      if (side === each || side === "both") await move[each].run(sql.replace(/; or:? .*/, ";"));
  }
  return blockers.length;
}

describe.each([
  {
    sign: "rds_superuser",
    logical: "rds.logical_replication to 1 in its DB parameter group",
    replication: /grant rds_replication to tenant;.*rds.iam_auth_for_replication to 1/,
  },
  {
    sign: "rds_superuser",
    aurora: true,
    logical: "DB cluster parameter group",
    replication: "grant rds_replication to tenant",
  },
  {
    sign: "cloudsqlsuperuser",
    logical: "cloudsql.logical_decoding",
    replication: "alter role tenant replication",
    replica: "reported to need this too: alter role tenant replication;",
  },
  { sign: "azure_pg_admin", logical: "server parameter wal_level", replication: "alter role tenant replication" },
  { sign: "supabase_admin", logical: "ask its support", replication: "direct connection string" },
  { sign: "neon_superuser", logical: "project's settings", replication: "-pooler", replica: "ask Neon's support" },
])(
  "a model of a service with $sign, which says $logical",
  ({ sign, aurora, logical, replication, replica = "admin role" }) => {
    const moveOf = useServers({ versions: [15, 15], settings: { wal_level: "replica" } });

    cloneTest("check speaks its words, and then its admin role needs only prepare and run", async () => {
      const mark = aurora
        ? "reset role; create function pg_catalog.aurora_version() returns text language sql as $$ select '15' $$;"
        : "";
      const move = await moveOf({
        user: "tenant",
        roles: `create role ${sign}; create role tenant login createdb createrole; grant set on parameter session_replication_role to ${sign}`,
        setup: `create role web login; create table t (id int primary key); insert into t values (1); grant select on t to web; ${mark}`,
      });
      const { said } = await move.fails("check", 3, logical, replication, replica);
      expect(said).not.toMatch("alter system");

      // What the service does when its settings are changed.
      await move.source.run("alter system set wal_level = logical", "alter role tenant replication");
      await move.source.server.stop();
      await move.source.server.start();
      await move.target.run(`grant ${sign} to tenant`);
      await move.rcdml("prepare", "run --yes");
      await move.expectEqual();
    });
  },
);

describe("on any server", () => {
  const moveOf = useServers({ versions: [15, 15] });

  cloneTest("each fix that check prints works when it is pasted", async () => {
    const move = await moveOf({
      user: "novice",
      roles: role("novice", "login"),
      setup: `reset role; create role keeper; create role guest; create schema tools; create extension file_fdw schema tools; create extension citext;
              create sequence tickets; alter sequence tickets owner to keeper; alter schema tools owner to novice;
              create table t (id int primary key, c citext); alter table t owner to keeper; grant select on t to guest;
              alter table t enable row level security, force row level security`,
      targetSetup:
        "create schema elsewhere; create extension citext schema elsewhere; create schema tools authorization novice",
    });
    let pasted = 0;
    for (let count; (count = await pasteFixes(move)) > 0 && pasted < 30;) pasted += count;
    expect(pasted).toBeGreaterThanOrEqual(9);
    await move.finish({ schemas: false });
  });

  cloneTest(
    "a provider's schemas and extensions stay behind, and what refers to them finds the target's own",
    async () => {
      const auth = `
      reset role; create schema auth; create table auth.users (id serial primary key); insert into auth.users default values;
      create function auth.uid() returns int language sql as 'select 1'; create materialized view auth.m as select 1;
      create function auth.watch() returns event_trigger language plpgsql as 'begin end'; create event trigger watch on ddl_command_end execute function auth.watch();
      grant usage on schema auth to tenant; grant references, select on auth.users to tenant;`;
      const move = await moveOf({
        user: "tenant",
        roles: `${role("tenant", "login replication")} grant set on parameter session_replication_role to tenant`,
        setup: `${auth} create role supabase_admin; create extension file_fdw; select setval('auth.users_id_seq', 50); set role tenant;
              create table note (id int primary key, author int references auth.users default auth.uid()); insert into note values (1)`,
      });
      await move.fails("check", 3, "schemas: { exclude: [auth] }", "extension file_fdw");
      move.setPlan({ schemas: { exclude: ["au*"] }, extensions: { exclude: ["file_*"] } });
      await move.fails("check", 3, /Cannot create table public.note.*schema "auth" does not exist/);
      expect(await move.target.count("pg_class where oid >= 16384")).toBe(0);

      await move.target.run(auth);
      await move.rcdml("check", "run --until bulk-copy");
      await move.source.run("alter table auth.users add mail text; insert into note values (2)");
      await move.rcdml("run --yes");
      expect(
        await move.target.run(
          "select count(*), nextval('auth.users_id_seq'), (select count(*) from pg_extension) from note",
        ),
      ).toEqual([["2", "2", "1"]]);
      expect(await move.source.attempt("insert into auth.users default values")).toBe("ok");
    },
  );

  test("an endpoint that makes up its backend's pid is no pooler", async () => {
    const move = await moveOf({ setup: "create table t as select 1 as n" });
    const proxy = await Proxy.before(move.source);
    let changed = 0;
    proxy.tamper = (bytes) => {
      const at = bytes.indexOf("K\0\0\0\x0c", 0, "latin1");
      if (at >= 0 && bytes.includes("server_version")) bytes.writeInt32BE(++changed, at + 5);
      return bytes;
    };
    move.env.RCDML_SOURCE = proxy.url;
    await move.finish();
    expect(changed).toBeGreaterThan(3);
  });
});

describe("from a model of Supabase", () => {
  const moveOf = useServers({ versions: [15, 15] });
  const project = `
    reset role; ${role("supabase_admin", "superuser")} ${role("supabase_auth_admin")} ${role("anon")}
    create schema extensions authorization tenant; grant usage on schema extensions to anon;
    set role supabase_admin; create schema auth; create table auth.users (id uuid primary key);
    create extension "uuid-ossp" schema extensions; create extension pgcrypto schema extensions;
    create extension pg_stat_statements schema extensions;
    create function extensions.pgrst_ddl_watch() returns event_trigger language plpgsql as 'begin end';
    create event trigger pgrst_ddl_watch on ddl_command_end execute function extensions.pgrst_ddl_watch();
    alter default privileges in schema public grant all on tables to anon; set role tenant;`;

  // Supabase's roles outlast their test, so the plain server comes first.
  for (const plain of [true, false])
    cloneTest(`the plan that check advises works, to ${plain ? "a plain server" : "Supabase"}`, async () => {
      const move = await moveOf({
        user: "tenant",
        roles: `${role("tenant", "login replication createrole")} grant set on parameter session_replication_role to tenant`,
        setup: `${project} create table note (id uuid primary key default extensions.uuid_generate_v4(), salt text);
                create function salt() returns text language sql as $$ select extensions.gen_salt('bf') $$;
                insert into note default values; grant all on note to anon, supabase_auth_admin`,
        targetSetup: plain ? "create extension pgcrypto" : project,
      });
      const { said } = await move.fails("check", 3);
      move.setPlan(parse(/add to the plan: (.*)/.exec(said)![1]!));
      if (plain) {
        await move.rcdml("prepare");
        const { blockers, warnings } = await move.json("check");
        expect(blockers).toMatchObject([
          { fix: expect.stringMatching(/^It is a provider's own.*supabase_auth_admin;$/) },
        ]);
        const lodged = warnings.find(({ code }: { code: string }) => code === "provider");
        expect(lodged.problem).toMatch(/uuid-ossp.*pg_stat_statements.*pgcrypto/);
        for (const { fix } of [lodged, ...blockers]) await move.target.run(/n the target[^:]*: (.*)/.exec(fix)![1]!);
      }
      expect((await move.rcdml("run --yes")).said).not.toMatch("stay behind with");
      await move.target.run("set role anon; insert into note (salt) values (salt())");
      expect(await move.target.count("note")).toBe(2);
    });
});

describe.runIf(isInstalled(18))("from 13 to 18", () => {
  const moveOf = useServers({ versions: [13, 18] });

  cloneTest(
    "check finds a grant on a function that the new version lacks, and a view that it cannot make",
    async () => {
      const move = await moveOf({
        roles: role("web"),
        setup: `create extension pg_stat_statements; grant execute on all functions in schema public to web;
              create view backing_up as select pg_is_in_backup(); create table t (n int)`,
      });
      await move.fails(
        "check",
        3,
        /view public.backing_up.*pg_is_in_backup/,
        /pg_stat_statements_reset.*It stays as the target has it/,
      );
      await move.source.run("drop view backing_up");
      await move.rcdml("check", "run --yes");
    },
  );
});
