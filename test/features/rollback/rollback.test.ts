import { readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, onTestFinished, test } from "vitest";
import { bank, Teller } from "../../support/bank.js";
import { stage, startServer, useServers } from "../../support/move.js";
import { Proxy } from "../../support/proxy.js";
import { slow } from "../../support/sample.js";
import { cloneTest } from "../../support/tools.js";

const WRITE = "delete from visit where false";
const plan = { rollback: true };

describe("from 15 to 17", () => {
  const moveOf = useServers({ versions: [15, 17] });

  slow(test)(
    "merge --follow keeps a consistent cut beside other commands, turns round at Go Live, and ends at the rollback",
    async () => {
      const move = await moveOf({ setup: bank(500), plan });
      const cut =
        "select (select sum(balance) from account)::int, (select count(*) from visit) - (select count(*) from entry where amount > 0) <= 2000";
      await move.fails("merge --follow", 3, "too early");
      await move.rcdml("run --until bulk-copy");
      const follower = move.start("merge --follow");
      let teller = new Teller(move.source, 500);
      for (const rows of [10, 30, 60]) {
        await expect.poll(() => move.target.count("entry where amount > 0")).toBeGreaterThan(rows);
        expect(await move.target.run(cut)).toEqual([[500_000, true]]);
      }
      expect(await move.json("status")).toMatchObject({
        lag: { seconds: expect.any(Number), bytes: expect.any(Number) },
        wayBack: null,
      });
      await move.rcdml("verify", "bulk-copy --redo visit", "downtime --yes", "merge", "go-live");
      await teller.expectServed(move);
      const moved = teller.acknowledged;

      teller = new Teller(move.target, 500, 2);
      await expect.poll(() => move.source.count("entry where amount > 0")).toBeGreaterThan(moved + 20);
      expect(await move.source.attempt(WRITE)).toBe("25006");
      const { wayBack } = await move.json("status");
      expect(wayBack.retainedBytes).toBeGreaterThan(0);
      expect(await move.json("verify")).toMatchObject({ equal: true, back: true });
      await teller.stop();
      await expect.poll(() => move.source.count("entry where amount > 0")).toBe(moved + teller.acknowledged);
      await expect.poll(() => move.source.count("rcdml_staging.changes")).toBe(0);

      await move.rcdml("rollback --yes");
      expect(await follower.ended).toMatchObject({ code: 0 });
      await move.expectEqual();
    },
  );

  /** Each part is one that we would turn round in our own words. */
  const SAID = "The source is not the target until Go Live: rcdml run";

  test("a rollback brings back what the log does not carry, tells the switch its direction, and cleans up to nothing", async () => {
    const move = await moveOf({
      setup: `${bank(100)}; create unlogged table cache as select 1 as n; select lo_from_bytea(7001, 'old'); create table emptied as select 1 as n`,
      plan: { ...plan, switch: { command: `echo "$RCDML_DIRECTION $RCDML_PORT" >> switched; echo "${SAID}"` } },
    });
    await move.fails("rollback --yes", 3, "too early for rollback");
    await move.rcdml("run --until bulk-copy");
    await move.source.run("insert into emptied values (2); update visit set account = 0 where account = 1");
    await move.rcdml("run --yes");
    await move.target.run(`
      insert into entry (account, amount) values (1, 5); update account set id = -id where id < 9; delete from visit where account = 2;
      truncate emptied; update cache set n = 2; select lo_put(7001, 0, 'new')`);
    await move.fails("rollback", 3, "Freeze the target now?", "--yes");
    await move.fails(`status --source ${move.target.url()} --target ${move.source.url()}`, 3, "swapped");
    writeFileSync(join(move.folder, "bare.yaml"), "");
    await move.fails("rollback --yes --plan bare.yaml", 3, "this plan has no switch");
    await move.rcdml("verify");
    const back = move.start("rollback --yes --json");
    expect(JSON.parse((await back.ended).stdout)).toMatchObject({
      rolledBack: true,
      sealed: false,
      next: "rcdml cleanup",
    });
    expect(back.lines("step")).toContainEqual(
      expect.objectContaining({ step: "go-live.seal", msg: "Sealing the target" }),
    );
    expect(back.lines("note")).toContainEqual(
      expect.objectContaining({ code: "command-output", msg: `switch.command: ${SAID}` }),
    );
    await move.expectEqual();
    expect([await move.source.attempt(WRITE), await move.target.attempt(WRITE)]).toEqual(["ok", "25006"]);

    await move.rcdml("rollback --yes");
    await move.fails("go-live", 3, "has been rolled back");
    expect((await move.rcdml("report")).stdout).toMatch("on the rollback");
    const switched = readFileSync(join(move.folder, "switched"), "utf8");
    expect(switched).toBe(`forward ${move.target.server.port}\nback ${move.source.server.port}\n`);
    await (await move.hold("cleanup --yes", "remove.tables")).kill();
    expect(await move.json("cleanup --yes")).toEqual({ removed: true, sealed: true, rolledBack: true });
    expect([await move.source.traces(), await move.target.attempt(WRITE)]).toEqual([[], "25006"]);

    // The source moves on to another database. That migration is not this cleanup's to end.
    await move.target.run("create database second");
    move.setPlan({ rollback: false, switch: {}, schema: { file: "second.sql" }, tables: { include: ["visit"] } });
    writeFileSync(join(move.folder, "second.sql"), "create table visit (account int, agent json)");
    await move.rcdml(`run --yes --target ${move.target.server.url("second")}`, "cleanup --unseal --yes");
    expect(await move.source.attempt(WRITE)).toBe("25006");
    await move.rcdml(`cleanup --unseal --yes --target ${move.target.server.url("second")}`);
    expect([await move.target.traces(), await move.target.attempt(WRITE)]).toEqual([[], "ok"]);
    for (const side of [move.source, move.target])
      expect(await side.count("pg_class where relreplident = 'f'")).toBe(0);
  });

  slow(test)(
    "a rollback leaves alone what excluded tables have used, and names a table that only the target has",
    async () => {
      const tables = "create table visit (n int); create sequence tickets;";
      const move = await moveOf({
        setup: `${tables} create table stay (id int primary key default nextval('tickets'), scan oid); insert into stay default values`,
        targetSetup: `${tables} create table novel ()`,
        plan: { ...plan, schema: "existing", tables: { exclude: ["stay"] } },
      });
      expect((await move.rcdml("run --yes")).said).toMatch("brings back what was not moved: public.novel");
      await move.source.run("insert into stay (scan) values (lo_from_bytea(7001, 'ours')), (null)");
      await move.target.run("select lo_from_bytea(7001, 'theirs')");
      await move.fails("rollback --yes", 3, "The source lacks the target's large object 7001");
      await move.target.run("select lo_unlink(7001)");
      expect((await move.rcdml("rollback --yes")).said).toMatch("public.novel");
      expect(await move.source.run("select nextval('tickets')::int, encode(lo_get(7001), 'escape')")).toEqual([
        [4, "ours"],
      ]);
    },
  );

  slow(test)("pause holds the comparison before a rollback, and status dates its row counts", async () => {
    const move = await moveOf({ setup: bank(100), plan });
    await move.rcdml("run --yes");
    expect((await move.rcdml("status")).stdout).toMatch("Rows at Go Live:");
    const command = await move.hold("rollback --yes", "verify.compare");
    expect(await move.json("pause")).toMatchObject({ paused: true, verifying: true });
    const ended = command.release();
    await command.logged(/is suspended/);
    expect(await move.target.attempt("delete from visit")).toBe("ok");
    await move.rcdml("resume");
    expect((await ended).code).toBe(0);
    await move.expectEqual();
  });

  slow(test)("cleanup waits for the switch, and with the source gone takes the rollback off the target", async () => {
    const move = await moveOf({ setup: bank(100), plan: { ...plan, switch: { command: "false" } } });
    await move.fails("run --yes", 1, "switch.command failed");
    await move.fails("cleanup --unseal --yes", 3, "Traffic has not been switched", "--switched");
    const proxy = await Proxy.before(move.source);
    proxy.refuse(true);
    await move.rcdml(`cleanup --yes --switched --source ${proxy.url}`);
    expect([await move.target.traces(), await move.target.count("pg_class where relreplident = 'f'")]).toEqual([[], 0]);
    await move.rcdml("cleanup --unseal --yes");
    expect(await move.source.traces()).toEqual([]);
  });

  slow(test)("a write to the target between the seal and a kill is not lost", async () => {
    const move = await moveOf({ setup: bank(100), plan });
    await (await move.hold("run --yes", "downtime.way-back")).kill();
    await (await move.hold("run --yes", "go-live.record")).kill();
    await move.target.run("insert into entry (account, amount) values (1, 77)");
    await move.fails("rollback --yes", 3, "rcdml go-live");
    await move.rcdml("go-live");
    await move.target.run("insert into entry (account, amount) values (1, 78)");
    await move.rcdml("rollback --yes");
    expect(await move.source.count("entry where amount > 0")).toBe(2);
  });

  slow(test)("the rollback's checks and deadline are the cutover's, and speak of the right side", async () => {
    const move = await moveOf({ setup: bank(100), plan });
    await move.rcdml("run --yes");
    await move.target.run("alter table account add tier int default 3; update account set balance = 0 where id = 1");
    await move.fails("rollback --yes", 3, "The target's schema has changed", "rcdml bulk-copy --redo public.account");
    await move.fails("bulk-copy --redo account", 3, 'On the source: alter table public.account add "tier"');
    await move.source.run("alter table account add tier int");
    await move.rcdml("bulk-copy --redo account");

    await move.source.run("set rcdml.way_back = on; delete from entry where id = 5");
    await move.fails("verify", 4, "(id)=(5) is only on the target");
    await move.target.run("update entry set amount = 1 where id = 5");
    await move.fails("rollback --yes", 4, "to be updated or deleted on the source");
    await move.rcdml("bulk-copy --redo entry");

    move.setPlan({ downtime: { max: "1s" } });
    const late = await move.hold("rollback --yes", "go-live.seal");
    await expect.poll(() => move.target.attempt(WRITE)).toBe("ok");
    expect(await late.release()).toMatchObject({
      code: 5,
      error: expect.stringMatching(/The target is taking writes again.*run: rcdml rollback --reuse-verify$/s),
    });
    expect(await move.source.attempt(WRITE)).toBe("25006");
    move.setPlan({ downtime: {} });
    await move.rcdml("rollback --yes");
    await move.expectEqual();
  });

  slow(cloneTest)(
    "an owner is enough, nobody else gets past the seal, and cleanup or abort ends the rollback",
    async () => {
      const roles =
        "create role keeper login replication; create role clerk login; grant set on parameter session_replication_role to keeper";
      const move = await moveOf({ roles, user: "keeper", setup: `${bank(100)}; grant all on visit to clerk`, plan });
      const schema = move.source.schema();
      await move.rcdml("run --yes --until merge", "abort --yes");
      expect([await move.source.traces(), await move.target.traces(), move.source.schema()]).toEqual([[], [], schema]);

      await move.target.run("drop table account, entry, visit");
      await move.rcdml("run --yes");
      await move.target.run("delete from visit");
      await move.rcdml("verify");
      expect(await move.source.count("visit")).toBe(0);
      expect(await move.source.attempt(`set session authorization clerk; set rcdml.way_back = on; ${WRITE}`)).toBe(
        "25006",
      );
      await move.rcdml("cleanup --yes");
      expect([await move.target.traces(), await move.source.attempt(WRITE)]).toEqual([[], "25006"]);
      await move.fails("rollback --yes", 3);

      // The target is sealed in its turn by a later migration. That is no rollback.
      await move.target.run("create database third");
      const third = move.target.server.url("third");
      move.setPlan({ rollback: false, schema: { file: "third.sql" }, tables: { include: ["visit"] } });
      writeFileSync(join(move.folder, "third.sql"), "create table visit (account int, agent json)");
      await move.rcdml(`run --yes --source ${move.target.url("keeper")} --target ${third}`);
      await move.rcdml("cleanup --unseal --yes");
      expect([move.source.schema(), await move.target.attempt(WRITE)]).toEqual([schema, "25006"]);
    },
  );
});

test("check says before the start that there can be no rollback", async () => {
  const servers = await Promise.all([startServer(), startServer(15, { wal_level: "replica" })]);
  const move = await stage(servers, {
    setup:
      "create table t (id int primary key); create table p (id int primary key); create publication everything for all tables",
    targetSetup:
      "create table t (id int primary key, more int); create table p (id int primary key) partition by hash (id)",
    plan: { ...plan, schema: "existing" },
  });
  onTestFinished(() =>
    move
      .close()
      .then(() => Promise.all(servers.map((server) => server.remove())))
      .then(() => undefined),
  );
  await move.fails(
    "replicate",
    3,
    "would not be possible. The target's wal_level is replica",
    "On the target: alter system set wal_level = logical",
    `The source's public.t has no column "more"`,
    "public.p is partitioned on the target only",
    "publication everything is FOR ALL TABLES",
  );
  move.setPlan({ rollback: false });
  await move.rcdml("check");
});

slow(test)("check warns if the rollback would have no pg_dump that can read the target", async () => {
  const servers = await Promise.all([startServer(15), startServer(18)]);
  const move = await stage(servers, { setup: "create table t (id int primary key)" });
  onTestFinished(async () => {
    await move.close();
    await Promise.all(servers.map((server) => server.remove()));
  });
  move.setPlan(plan);
  expect((await move.rcdml("check")).stdout).toMatch("No pg_dump here can read the target");
});
