import { readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import pg from "pg";
import { describe, expect } from "vitest";
import { freePort } from "../../../src/postgres/programs/throwaway.js";
import { Database } from "../../support/database.js";
import { isInstalled, type Version } from "../../support/installed.js";
import { type Move, useServers } from "../../support/move.js";
import { role } from "../../support/roles.js";
import { ALL, slow } from "../../support/sample.js";
import { cloneTest } from "../../support/tools.js";

const ADMIN = `${role("admin", "login createdb createrole replication")} grant set on parameter session_replication_role to admin`;

/** The roles are on the source's server alone. */
const shop = (p: string) => `
  reset role;
  create role ${p}owner; create role ${p}staff; create role ${p}outsider login;
  create role ${p}web login password 'hunter2' connection limit 7 in role ${p}staff; alter role ${p}web set work_mem = '7MB';
  grant ${p}owner to admin; alter database :db owner to ${p}owner;
  revoke connect on database :db from public; grant connect, create on database :db to ${p}staff;
  alter database :db set search_path = shop, "My Tools", public; alter role ${p}web in database :db set statement_timeout = '9s';
  set role ${p}owner;
  create schema shop; create schema "My Tools"; create extension citext schema "My Tools";
  create table shop.sale (id serial primary key, who "My Tools".citext); insert into shop.sale (who) values ('A');
  create table shop.secret (v text); grant usage on schema shop, "My Tools" to ${p}staff; grant select, insert on shop.sale to ${p}staff;
  grant usage on shop.sale_id_seq to ${p}staff`;

async function withoutDatabase({ target }: Move) {
  await new Database(target.server, "postgres").run(`drop database ${target.name}`);
}

async function asRole(database: Database, user: string, sql: string) {
  const client = new pg.Client(database.url(user));
  try {
    await client.connect();
    return (await client.query({ text: sql, rowMode: "array" })).rows;
  } catch (error) {
    return (error as { code: string }).code;
  } finally {
    await client.end();
  }
}

describe.each<Version[]>([[15, 15], ...(ALL && isInstalled(18) ? [[17, 18] as Version[]] : [])])(
  "from %i to %i",
  (...versions) => {
    const moveOf = useServers({ versions });

    cloneTest("with no superuser, prepare and run give the application the same rights and settings", async () => {
      const move = await moveOf({ roles: ADMIN, user: "admin", setup: shop(""), options: "encoding 'LATIN1'" });
      await withoutDatabase(move);
      await move.fails("check", 1, "rcdml prepare");
      const prepared = await move.json("prepare");
      expect(prepared).toMatchObject({ undone: [], needPasswords: ["web"] });
      expect(prepared.statements.filter((sql: string) => sql.startsWith('grant "owner" to'))).toHaveLength(1);
      expect(await move.json("prepare")).toMatchObject({ statements: [], undone: [] });
      expect((await move.rcdml("run --yes")).said).not.toMatch("rcdml prepare");

      const probes = [
        "select count(*), current_setting('search_path'), current_setting('work_mem'), current_setting('statement_timeout') from sale where who = 'a'",
        "select pg_get_userbyid(datdba), encoding, rolconnlimit, has_database_privilege(datname, 'create') from pg_database, pg_roles where (datname, rolname) = (current_database(), user)",
        "table secret",
      ];
      const seen = (side: Database) => Promise.all(probes.map((sql) => asRole(side, "web", sql)));
      expect(await seen(move.target)).toEqual(await seen(move.source));
      expect((await seen(move.target))[0]).toEqual([["1", 'shop, "My Tools", public', "7MB", "9s"]]);
      expect(await asRole(move.target, "web", "insert into sale (who) values ('b') returning id")).toEqual([[2]]);
      await move.target.run("create role outsider login");
      expect(await asRole(move.target, "outsider", "select")).toBe("42501");
    });

    slow(cloneTest)(
      "a dry run changes nothing and shows no secret; passwords come along; a role that exists is only reported",
      async () => {
        const move = await moveOf({
          roles: ADMIN,
          setup: `${shop("b_")}; reset role; alter database :db set app.jwt_secret = 'hunter2';
                  alter database :db set app.dsn = 'host=x password=hunter2'; alter database :db set app.url = 'amqp://me:hunter2@x/'`,
        });
        await move.target.run("create role b_staff createdb");
        const roles = await move.target.count("pg_roles");
        const dry = await move.rcdml("prepare --dry-run");
        expect(dry.stdout).toMatch(`create role "b_web" login connection limit 7 password <secret>;`);
        expect(dry.stdout).toMatch("The role b_staff has createdb only on the target.");
        expect(await move.target.count("pg_roles")).toBe(roles);

        const { said } = await move.rcdml("prepare");
        expect(dry.said + said + (await move.rcdml("check")).said).not.toMatch(/hunter2|SCRAM-SHA-256\$/);
        const hash = "select rolpassword from pg_authid where rolname = 'b_web'";
        expect(await move.target.value(hash)).toBe(await move.source.value(hash));
        expect(
          await move.target.run(
            "select rolcreatedb, current_setting('app.jwt_secret') from pg_roles where rolname = 'b_staff'",
          ),
        ).toEqual([[true, "hunter2"]]);
        await move.rcdml("rehearse");
      },
    );

    slow(cloneTest)("a provider's group for logging in comes along, and its other groups are only named", async () => {
      const move = await moveOf({
        roles: `${ADMIN}; create role rds_iam; create role rds_replication; create role rds_password`,
        user: "admin",
        setup: `reset role; create role rds_ad; create role c_web login in role rds_iam, rds_replication, rds_password;
                create role c_staff login in role rds_ad; create role c_owner login in role rds_iam;
                create table t (n int); alter table t owner to c_owner; grant select on t to c_web, c_staff`,
      });
      const { statements, differences } = await move.json("prepare --dry-run");
      await move.target.run(statements.join(""));
      expect(
        await move.target.run(
          "select member::regrole::text, roleid::regrole::text from pg_auth_members where member::regrole::text ~ '^c_' order by 1, 2",
        ),
      ).toEqual([
        ["c_web", "rds_iam"],
        ["c_web", "rds_replication"],
      ]);
      expect(differences.filter((text: string) => text.startsWith("c_")).toSorted()).toEqual([
        expect.stringMatching(/^c_owner is a member of rds_iam .*admin .* could lose its login/),
        expect.stringMatching(/^c_staff is a member of rds_ad .*no such role/),
        expect.stringMatching(/^c_web is a member of rds_password .*by hand/),
      ]);
    });

    slow(cloneTest)("a secret that the target refuses reaches neither its log nor a statement to paste", async () => {
      const move = await moveOf({
        roles: ADMIN,
        user: "admin",
        setup: "create table t (n int); reset role; alter database :db set app.jwt_secret = 'hunter3'",
      });
      const [refused] = (await move.json("prepare")).undone;
      expect(refused.reason).toMatch("permission denied to set parameter");
      expect(await move.target.attempt(refused.sql)).toBe("42601");
      const log = readFileSync(join(move.target.server.data, "../log"), "utf8");
      expect(log).toMatch("permission denied to set parameter");
      expect(log).not.toMatch("hunter3");
    });

    slow(cloneTest)(
      "with its first host down and a database of another role's, prepare and rehearse work",
      async () => {
        const move = await moveOf({
          roles: ADMIN,
          user: "admin",
          setup:
            "reset role; create role keeper; grant keeper to admin; alter database :db owner to keeper; set role keeper; create table t (n int primary key)",
        });
        await withoutDatabase(move);
        move.env.RCDML_TARGET = move.env.RCDML_TARGET!.replace("@", `@127.0.0.1:${await freePort()},`);
        await move.rcdml("prepare", "rehearse");
        expect(
          await move.target.value("select datdba::regrole::text from pg_database where datname = current_database()"),
        ).toBe("keeper");
      },
    );

    slow(cloneTest)("what is still undone at the freeze is a warning, whose SQL does it", async () => {
      const move = await moveOf({ setup: "create table t (n int)" });
      await move.rcdml("run --until bulk-copy");
      await move.source.run(
        `revoke connect on database ${move.source.name} from public; alter database ${move.source.name} set work_mem = '9MB'`,
      );
      const { said } = await move.rcdml("downtime --yes");
      await move.target.run(/By hand, on the target: (.*revoke connect.*)/.exec(said)![1]!);
      expect(await move.json("prepare --dry-run")).toMatchObject({ statements: [] });
    });

    slow(cloneTest)(
      "a token is fetched again when it has expired, and the primary is picked from several hosts",
      async () => {
        const move = await moveOf({
          roles: role("bearer", "login superuser password 'token-one'"),
          setup: "create table t (n int)",
        });
        const { server, name } = move.source;
        writeFileSync(
          join(server.data, "pg_hba.conf"),
          "host all bearer 127.0.0.1/32 scram-sha-256\nhost all all 127.0.0.1/32 trust\n",
        );
        await move.source.reload();
        move.env.RCDML_SOURCE = `postgres://bearer@${encodeURIComponent(move.folder)}:${server.port},127.0.0.1:${server.port}/${name}?target_session_attrs=standby`;
        move.setPlan({ password: { source: "cat token" } });
        await move.fails("check", 1, "password command failed (exit 1)");
        writeFileSync(join(move.folder, "token"), "token-one\n");
        await move.fails("check", 1, "it is a primary, and target_session_attrs is standby");

        move.env.RCDML_SOURCE = move.env.RCDML_SOURCE.replace("=standby", "=read-write");
        const run = await move.hold("run --yes", "bulk-copy.snapshot");
        await move.source.run("alter role bearer password 'token-two'");
        writeFileSync(join(move.folder, "token"), "token-two\n");
        const { code, said } = await run.release();
        expect(code, said).toBe(0);
        expect(said).not.toMatch(/token-(one|two)/);
      },
    );
  },
);
