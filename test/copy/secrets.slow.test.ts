import { execFileSync } from "node:child_process";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { describe, expect } from "vitest";
import type { Database } from "../support/database.js";
import { useServers } from "../support/move.js";
import { PLAIN_ROLE, role } from "../support/roles.js";
import { cloneTest } from "../support/tools.js";

describe("who can read staging", () => {
  const moveOf = useServers();
  const scene = {
    roles: `${role("backup", "login")} ${role("auditors", "bypassrls")} ${role("auditor", "in role auditors")} ${role("analyst", "in role pg_read_all_data")}`,
    setup:
      "create table t (id int primary key, v text); insert into t values (0); grant select on t to backup, auditors",
  };
  const ROLES = ["backup", "auditors", "auditor", "analyst"];
  const readersOf = async (side: Database, table = "rcdml_staging.changes") => {
    expect(await side.count(table)).toBeGreaterThan(0);
    const seen = (name: string) => side.run(`set role ${name}; table ${table}`).catch(() => []);
    return (await Promise.all(ROLES.map(async (name) => ((await seen(name)).length > 0 ? name : [])))).flat();
  };
  const dump = (side: Database, ...flags: string[]) =>
    execFileSync(side.pgDump!, ["--no-subscriptions", ...flags, side.url("backup")], {
      encoding: "utf8",
      stdio: "pipe",
    });

  cloneTest(
    "a role is shut out before rows are staged that it could not read, and let in when it can again",
    async () => {
      const move = await moveOf(scene);
      await move.rcdml("run --until bulk-copy");
      const stageAfter = async (change: string, side = move.source) => {
        await side.run(change);
        await move.source.run("update t set id = id + 1");
        await move.rcdml("replicate");
        const readers = await readersOf(move.target);
        await move.rcdml("merge");
        return readers;
      };
      expect(await stageAfter("select")).toEqual(ROLES);
      await move.source.run(
        "create table private (id int primary key, v text); grant select (id) on private to backup",
      );
      await move.rcdml("merge");
      expect(await stageAfter("insert into private values (1, 'salary')")).toEqual(["analyst"]);
      await stageAfter("grant select on private to backup, auditors");
      expect(dump(move.target)).toMatch("salary");

      expect(await stageAfter("revoke select on t from backup")).toEqual(["auditors", "auditor", "analyst"]);
      await stageAfter("grant select on t to backup");
      expect(await stageAfter("revoke auditors from auditor", move.target)).toEqual(["backup", "auditors", "analyst"]);
      await move.target.run("grant auditors to auditor");
      expect(await stageAfter("alter table t enable row level security")).toEqual([]);
      await move.finish();
    },
  );

  cloneTest("so it is on the old source, for what is deployed after Go Live", async () => {
    const move = await moveOf({ ...scene, plan: { rollback: true } });
    await move.rcdml("run --yes");
    expect(dump(move.source)).toMatch("COPY rcdml_staging.changes");
    await move.target.run("create table private (v text); grant select on private to auditors");
    await move.target.run("update t set v = 'new'");
    const verify = await move.hold("verify", "ddl.define");
    expect(await move.source.attempt("set role backup; select from rcdml_staging.shapes")).toBe("42501");
    expect((await verify.release()).code).toBe(0);
    expect(await move.source.attempt("set role auditor; table rcdml_staging.changes")).toBe("ok");
    expect(await move.source.attempt("set role backup; table rcdml_staging.changes")).toBe("42501");
  });

  cloneTest("a raw copy is granted to nobody, since its transform may leave a column out", async () => {
    const move = await moveOf({
      ...scene,
      targetSetup: "create table t (id int primary key); grant select on t to backup",
      plan: { schema: "existing", transforms: [{ from: "t", to: "t", select: "select id from rows" }] },
    });
    await move.rcdml("run --until bulk-copy");
    const copy = await move.target.value(
      "select attrelid::regclass::text from pg_attribute where attname = 'v' and attrelid::regclass::text ~ '^rcdml'",
    );
    expect(await readersOf(move.target, copy as string)).toEqual(["analyst"]);
    expect(dump(move.target, "--exclude-schema=rcdml*")).toMatch("COPY public.t");
  });
});

describe("a user mapping's password", () => {
  const moveOf = useServers({
    settings: {
      logging_collector: "on",
      log_filename: "all.log",
      log_statement: "all",
      log_min_duration_statement: 0,
      log_parameter_max_length_on_error: -1,
      shared_preload_libraries: "pg_stat_statements",
      "pg_stat_statements.track": "all",
    },
  });
  const WRAPPER =
    "reset role; create extension postgres_fdw; create extension pg_stat_statements; grant usage on foreign data wrapper postgres_fdw to mover;";

  for (const user of ["postgres", "mover"])
    cloneTest(`is in no log of the target's, even when its statement fails, as ${user}`, async () => {
      const secret = `${user}'s sécret`;
      const move = await moveOf({
        user,
        roles: PLAIN_ROLE.roles,
        setup: `${WRAPPER} set role ${user}; create server far foreign data wrapper postgres_fdw;
                create user mapping for ${user} server far options (user 'u', password $$${secret}$$)`,
        targetSetup: WRAPPER,
      });
      const { said } = await move.rcdml("run --until bulk-copy");
      expect(said.includes("pg_stat_statements would keep the passwords")).toBe(user === "mover");
      expect(await move.target.value("select umoptions from pg_user_mappings")).toEqual([
        "user=u",
        `password=${secret}`,
      ]);
      await move.target.run("alter server far rename to near");
      await move.fails("run --yes --no-verify", 1, "Cannot create the user mapping", 'server "far" does not exist');

      const log = readFileSync(join(move.target.server.data, "log", "all.log"), "utf8");
      expect(log.includes('server "far" does not exist')).toBe(true);
      expect(log.match(new RegExp(`.*(sécret|${Buffer.from("sécret").toString("hex")}).*`, "g"))).toBeNull();
      if (user === "postgres") expect(await move.target.count("pg_stat_statements where query ~ 's.cret'''")).toBe(0);
    });
});
