import { existsSync } from "node:fs";
import { describe, expect } from "vitest";
import { Database } from "../support/database.js";
import { type Move, useServers } from "../support/move.js";
import { PLAIN_ROLE } from "../support/roles.js";
import { needing } from "../support/tools.js";

const control = (name: string) => existsSync(`/usr/share/postgresql/15/extension/${name}.control`);
const extensionTest = (debian: string, name: string) => needing(`postgresql-15-${debian}`, control(name));

describe("rows in an extension's tables", () => {
  const moveOf = useServers({ versions: [15, 15] });

  extensionTest("postgis-3", "postgis")(
    "a row that is deleted on the target inside the freeze is back at the seal",
    async () => {
      const move = await moveOf({
        setup: "create extension postgis; create table t (); insert into spatial_ref_sys (srid) values (990001)",
      });
      await move.rcdml("run --yes --until merge");
      await move.target.run("delete from spatial_ref_sys where srid = 990001");
      await move.rcdml("go-live");
      expect(await move.target.count("spatial_ref_sys where srid = 990001")).toBe(1);
    },
  );

  extensionTest("postgis-3", "postgis")("PostGIS's reference systems and topologies move, there and back", async () => {
    const move = await moveOf({
      setup: `create extension postgis; create extension postgis_topology;
              insert into spatial_ref_sys (srid, proj4text) values (990001, '+proj=longlat +ellps=GRS80'), (990002, 'gone');
              create table peg (id int primary key, at geography(Point, 990001));
              select topology.createtopology('roads', 4326); select topology.topogeo_addpoint('roads', 'SRID=4326;POINT(1 2)')`,
      plan: { rollback: true },
    });
    await move.rcdml("check", "run --until bulk-copy");
    await move.source.run(
      "delete from spatial_ref_sys where srid = 990002; update spatial_ref_sys set auth_name = 'site' where srid = 990001",
    );
    await move.finish({ schemas: false });
    expect(await move.target.value("set search_path = public, topology; select createtopology('rails', 4326)")).toBe(2);
    await move.target.run(
      "set search_path = public, topology; select droptopology('rails'); insert into spatial_ref_sys (srid) values (990003)",
    );
    await move.rcdml("rollback --yes");
    await move.expectEqual();
  });

  extensionTest("postgis-3", "postgis")(
    "a plain role clones into extensions that are there, and is told what it needs for their rows",
    async () => {
      const installed = "reset role; create extension postgis; create extension dblink;";
      const move = await moveOf({
        ...PLAIN_ROLE,
        setup: `${installed} insert into spatial_ref_sys (srid) values (990001); revoke execute on function dblink_exec(text) from public;
              set role mover; create table t (id int primary key, g geometry); insert into t values (1, 'POINT(1 1)')`,
        targetSetup: installed,
      });
      await move.fails(
        "check",
        3,
        "rows of public.spatial_ref_sys",
        /dblink_exec.*It stays as the target has it.*REVOKE ALL ON FUNCTION/s,
      );
      const { error } = await move.fails("run --yes", 3, "Cannot bring over the rows of public.spatial_ref_sys");
      await move.target.run(/On the target: (.*;)/.exec(error)![1]!);
      await move.finish({ schemas: false });
    },
  );

  extensionTest("postgis-3", "postgis")(
    "an edit to a built-in row stops the move until the target has it",
    async () => {
      const edit = "update spatial_ref_sys set proj4text = proj4text || ' +towgs84=1,2,3' where srid = 27700";
      const move = await moveOf({ setup: `create extension postgis; create table t (n int primary key)` });
      await move.source.run(edit);
      await move.fails("run --yes", 3, "Built-in rows of public.spatial_ref_sys", "such as (27700,");
      await move.target.run(edit);
      await move.finish({ schemas: false });
    },
  );

  for (const schema of ["clone", "existing"])
    extensionTest("postgis-3", "postgis")(
      `verify tells a wrong row on the target from a new one on the source, and repair mends it, with schema: ${schema}`,
      async () => {
        const made = "create extension postgis; create table t (n int primary key);";
        const move = await moveOf({
          setup: `${made} insert into spatial_ref_sys (srid, srtext) select n, 'a' from generate_series(990001, 990005) n`,
          // As another version of the extension might.
          targetSetup: schema === "clone" ? "" : `${made} alter table spatial_ref_sys add note text default 'new'`,
          plan: { schema, rollback: true },
        });
        await move.rcdml("run --until bulk-copy");
        await move.source
          .run(`update spatial_ref_sys set srtext = 'b' where srid = 990001; insert into spatial_ref_sys (srid) values (990006);
                               ${schema === "clone" ? "delete from spatial_ref_sys where srid = 990002" : ""}`);
        await move.rcdml("verify");

        await move.target
          .run(`delete from spatial_ref_sys where srid = 990003; update spatial_ref_sys set srtext = 'c' where srid = 990004;
                               insert into spatial_ref_sys (srid) values (990007)`);
        const { said, error } = await move.fails("verify", 4, "(srid)=(990003) is missing", "(srid)=(990004) differs");
        expect(said.includes("(srid)=(990007) is only on the target")).toBe(schema === "clone");
        expect(said).not.toMatch(/99000[126]/);
        const { stdout } = await move.rcdml(error.split("run: rcdml ")[1]!, "verify", "repair");
        expect(stdout).toMatch("No row differed");
        await move.target.run("delete from spatial_ref_sys where srid = 990007");
        await move.rcdml("run --yes");

        await move.target.run("update spatial_ref_sys set srtext = 'live' where srid = 990001");
        await move.rcdml("verify");
        await move.source.run("delete from spatial_ref_sys where srid = 990005");
        await move.fails("verify", 4, "(srid)=(990005) is only on the target");
        expect((await move.rcdml("repair --yes")).stdout).toMatch("public.spatial_ref_sys: 1 row added, 0 removed");
        await move.rcdml("rollback --yes");
        const rows = "select srid, srtext from spatial_ref_sys where srid > 990000 order by 1";
        expect(await move.source.run(rows)).toEqual(await move.target.run(rows));
      },
    );

  extensionTest("partman", "pg_partman")("pg_partman's settings reach the target only with the seal", async () => {
    const move = await moveOf({
      setup: `create schema partman; create extension pg_partman schema partman;
              create table log (n int not null) partition by range (n); select partman.create_parent('public.log', 'n', 'native', '10'); insert into log values (1)`,
    });
    await move.rcdml("run --yes --until merge");
    expect(await move.target.count("partman.part_config")).toBe(0);
    await move.finish({ schemas: false });
    await move.rcdml("verify");
    await move.target.run("update partman.part_config set premake = 5");
    await move.fails("verify", 4, "(parent_table)=(public.log) differs");
    await move.target.run("insert into log values (45)", "select partman.run_maintenance()");
    expect(await move.target.count("pg_inherits")).toBeGreaterThan(await move.source.count("pg_inherits"));
  });

  extensionTest("partman", "pg_partman")("merge --follow follows pg_partman's maintenance", async () => {
    const move = await moveOf({
      setup: `create schema partman; create extension pg_partman schema partman;
              create table log (n int primary key, v text) partition by range (n); select partman.create_parent('public.log', 'n', 'native', '10', p_premake := 2);
              update partman.part_config set retention = '25', retention_keep_table = false`,
    });
    await move.rcdml("run --until bulk-copy");
    const follower = move.start("merge --follow");
    for (let from = 0; from < 80; from += 10) {
      if (from === 50) await move.source.run("update partman.part_config set retention_keep_table = true");
      await move.source.run(
        `insert into log select generate_series(${from}, ${from + 9})`,
        "call partman.run_maintenance_proc()",
      );
      if (from % 20 === 0) await expect.poll(() => move.target.count(`log where n = ${from}`)).toBe(1);
    }
    await move.source.run(
      "insert into log values (500)",
      "call partman.partition_data_proc('public.log', p_wait := 0)",
    );
    await follower.logged(/Copied public.log_p500/);
    expect(await move.target.attempt("table log_p0")).toBe("42P01");
    await move.finish({ schemas: true });
    expect((await follower.ended).code).toBe(0);
  });

  extensionTest("partman", "pg_partman")("pg_partman's new partitions may have partitions themselves", async () => {
    const move = await moveOf({
      setup: `create schema partman; create extension pg_partman schema partman;
              create table log (n int primary key, v text) partition by range (n); create index on log (v);
              select partman.create_parent('public.log', 'n', 'native', '20', p_premake := 1);
              select partman.create_sub_parent('public.log', 'n', 'native', '10', p_native_check := 'yes', p_premake := 1)`,
    });
    await move.rcdml("run --until bulk-copy");
    for (const n of [5, 25]) {
      await move.source.run(`insert into log values (${n})`, "call partman.run_maintenance_proc()");
      expect((await move.rcdml("merge")).said).not.toMatch("Trying again");
    }
    expect(await move.target.count("pg_partition_tree('log_p40')")).toBeGreaterThan(1);
    await move.finish({ schemas: true });
  });

  extensionTest("partman", "pg_partman")("a plain role gets there by pasting two answers as a superuser", async () => {
    const move = await moveOf({
      ...PLAIN_ROLE,
      setup: `reset role; create schema partman; create extension pg_partman schema partman; grant all on schema partman to mover; grant all on all tables in schema partman to mover;
              set role mover; create table log (n int not null) partition by range (n); select partman.create_parent('public.log', 'n', 'native', '10')`,
    });
    const { undone } = await move.json("prepare");
    await move.target.run(...undone.map(({ sql }: { sql: string }) => sql));
    const session = await move.target.session();
    await move.fails("rehearse", 3, "starts from an empty database, without the target's extensions");
    await session.end();
    const { error } = await move.fails("run --yes", 3, "partman.part_config,", "partman.part_config_sub,");
    await move.target.run(...[...error.matchAll(/On the target: (.*;)/g)].map(([, sql]) => sql!));
    await move.finish({ schemas: false });
    expect(await move.target.run("select parent_table from partman.part_config")).toEqual([["public.log"]]);
  });
});

describe("pg_cron's jobs", () => {
  const settings = { shared_preload_libraries: "pg_cron", "cron.database_name": "postgres" };
  const moveOf = useServers({ versions: [15, 15], settings: control("pg_cron") ? settings : {} });
  const ACTIVE = "select jobname::text from cron.job where active order by 1";
  const jobsOf = ({ source, target }: Move) =>
    Promise.all([source, target].map(async (side) => (await side.run(ACTIVE)).flat()));

  async function admitCron({ source, target }: Move) {
    for (const side of [source, target]) {
      await new Database(side.server, "postgres").run(`alter system set cron.database_name = '${side.name}'`);
      await side.server.stop();
      await side.server.start();
    }
  }

  const schedule = (name: string) =>
    `create extension if not exists pg_cron; select cron.schedule('${name}', '0 3 1 1 *', 'select 1')`;
  const billing = "create schema billing; create table billing.bill (n int);";

  for (const plan of [{ tables: { include: ["t"] } }, { schemas: { exclude: ["billing"] } }])
    extensionTest("cron", "pg_cron")(`stay where they are, there and back, with ${JSON.stringify(plan)}`, async () => {
      const move = await moveOf({ setup: `${billing} create table t (n int)`, plan: { ...plan, rollback: true } });
      await admitCron(move);
      await move.source.run(schedule("billing"));
      expect((await move.rcdml("check")).said).toMatch(/pg_cron's jobs stay on the source.*: billing\./);
      await move.rcdml("run --yes");
      expect(await jobsOf(move)).toEqual([["billing"], []]);
      await move.target.run(schedule("later"));
      expect((await move.rcdml("rollback --yes")).said).toMatch(/jobs stay on the target.*: later\./);
      expect(await jobsOf(move)).toEqual([["billing"], ["later"]]);
    });

  extensionTest("cron", "pg_cron")(
    "move if only a provider's schema stays, and the target's own never go back",
    async () => {
      const auth = "create schema auth; create table auth.users (n int);";
      const move = await moveOf({
        setup: `${auth} create table t (n int)`,
        targetSetup: auth,
        plan: { schemas: { exclude: ["auth"] }, rollback: true },
      });
      await admitCron(move);
      await move.source.run(schedule("nightly"));
      await move.target.run(schedule("native"));
      expect((await move.rcdml("run --yes")).said).not.toMatch("jobs stay");
      expect(await jobsOf(move)).toEqual([[], ["native", "nightly"]]);
      await move.rcdml("rollback --yes");
      expect(await jobsOf(move)).toEqual([["nightly"], ["native"]]);
    },
  );

  for (const user of ["postgres", "mover"])
    extensionTest("cron", "pg_cron")(
      `are due on one side at a time, and never in a rehearsal, as ${user}`,
      async () => {
        const move = await moveOf({
          roles: PLAIN_ROLE.roles,
          user,
          setup: "create table t (n int)",
          plan: { rollback: true },
        });
        await admitCron(move);
        const install = "create extension pg_cron; grant usage on schema cron to mover";
        if (user === "mover") await move.target.run(install, "alter system set cron.log_run = off");
        await move.source.run(
          install,
          `set session authorization ${user}`,
          "select cron.schedule('nightly', '0 3 1 1 *', 'delete from t'), cron.schedule('0 4 1 1 *', 'select 1')",
        );
        const jobs = () => jobsOf(move);

        await move.source.run(
          `set session authorization ${user}; select cron.schedule('resting', '0 5 1 1 *', 'select 2')`,
          "reset session authorization; update cron.job set active = false where jobname = 'resting'",
        );
        if (user === "postgres") await move.rcdml("rehearse");
        const { said } = await move.rcdml("run --yes --until merge");
        expect(/not active, and stay behind.*: resting/.test(said)).toBe(user === "mover");
        expect(await jobs()).toEqual([["nightly", null], []]);
        await (await move.hold("go-live", "go-live.release")).kill();
        await move.rcdml("go-live", "go-live");
        expect(await jobs()).toEqual([[], ["nightly", null]]);
        await move.rcdml("rollback --yes");
        expect(await jobs()).toEqual([["nightly", null], []]);
      },
    );
});
