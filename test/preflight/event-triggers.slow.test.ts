import { describe, expect, test } from "vitest";
import { isInstalled } from "../support/installed.js";
import { useServers } from "../support/move.js";
import { PLAIN_ROLE, role } from "../support/roles.js";
import { cloneTest } from "../support/tools.js";

const TABLES = `
  create table t (id int primary key); create table loose (v int); insert into t values (1);
  create table log (id serial primary key, tag text);
  create function note() returns event_trigger language plpgsql security definer
    as $$ begin insert into public.log (tag) values (tg_tag); end $$;`;
const AUDIT = `${TABLES} reset role; create event trigger audit on ddl_command_end execute function note();`;
const NO_DROPS = `
  create function forbid() returns event_trigger language plpgsql as $$ begin raise 'no drops'; end $$;
  create event trigger no_drops on ddl_command_start when tag in ('DROP TABLE', 'DROP SCHEMA') execute function forbid();`;

describe("on DDL", () => {
  const moveOf = useServers({ versions: [15, 15] });

  cloneTest("neither side's fire on what rcdml does, and the target's are in force once it is live", async () => {
    const move = await moveOf({ setup: AUDIT + NO_DROPS, plan: { rollback: true } });
    const logged = await move.source.count("log");
    await move.finish({ schemas: true });
    expect([await move.source.count("log"), await move.target.count("log")]).toEqual([logged, logged]);
    expect(await move.target.attempt("drop table t")).toBe("P0001");
  });

  cloneTest("one that always fires adds no row to the target before Go Live", async () => {
    const move = await moveOf({ setup: `${AUDIT} alter event trigger audit enable always`, plan: { rollback: true } });
    await move.finish({ schemas: false });
    expect(await move.target.value("select evtenabled from pg_event_trigger where evtname = 'audit'")).toBe("A");
  });

  cloneTest(
    "a rollback passes over one that only the target has, and one that is not the role's to alter",
    async () => {
      const provided = (name: string) => `
      reset role; create schema provider; create function provider.watch() returns event_trigger language plpgsql as 'begin end';
      create event trigger ${name} on ddl_command_end execute function provider.watch();`;
      const own = "create event trigger only_here on ddl_command_end execute function provider.watch()";
      const move = await moveOf({ ...PLAIN_ROLE, setup: TABLES, plan: { rollback: true } });
      await move.rcdml("run --until bulk-copy");
      await move.target.run(provided("on_both") + own);
      await move.rcdml("run --yes");
      await move.source.run(provided("on_both"));
      await move.target.run(NO_DROPS);
      await move.rcdml("rollback --yes");
      expect(await move.source.attempt("insert into t values (2)")).toBe("ok");
    },
  );

  test("one that a plain role cannot silence logs that role's DDL, and stops neither the seal nor the cleanup", async () => {
    const move = await moveOf({
      user: "plain",
      roles: role("plain", "login replication"),
      setup: AUDIT,
      targetSetup: `grant set on parameter session_replication_role to plain; set role plain; ${TABLES} truncate t`,
      plan: { schema: "existing" },
    });
    expect((await move.rcdml("check")).said).toMatch("event trigger audit will fire");
    await move.finish({ schemas: false });
    expect(await move.target.count("log")).toBeGreaterThan(0);
    await move.rcdml("cleanup --yes", "cleanup --unseal --yes");
    expect(await move.source.traces()).toEqual([]);
  });
});

describe.runIf(isInstalled(17))("on login", () => {
  const moveOf = useServers({ versions: [17, 17] });
  const LOGIN = "create event trigger visits on login execute function note()";

  test("one that writes is a blocker, at the start and before the freeze", async () => {
    const move = await moveOf({
      setup: TABLES + LOGIN,
      targetSetup: `${TABLES} truncate t`,
      plan: { schema: "existing" },
    });
    await move.fails("run --yes", 3, "login trigger visits writes", "alter event trigger visits disable");
    await move.source.run("alter event trigger visits disable");
    await move.rcdml("run --until bulk-copy");
    await move.source.run("alter event trigger visits enable");
    await move.fails("downtime --yes", 3, "login trigger visits writes");
    expect(await move.json("status")).toMatchObject({ frozen: false });
  });

  test("one that names a table without its schema lets rcdml in", async () => {
    const move = await moveOf({
      setup: `create table banned (name text);
              create function gate() returns event_trigger language plpgsql as $$ begin perform from banned; end $$;
              create event trigger gate on login execute function gate()`,
    });
    expect(await move.json("run --yes")).toMatchObject({ phase: "go-live" });
  });

  test("one that comes during the freeze does not lock abort out", async () => {
    const move = await moveOf({ setup: TABLES });
    await move.rcdml("run --yes --until downtime");
    await move.source.run(LOGIN);
    expect(await move.source.attempt("select")).toBe("25006");
    await move.rcdml("status", "abort --yes");
    expect([await move.source.attempt("insert into t values (2)"), await move.source.traces()]).toEqual(["ok", []]);
  });
});
