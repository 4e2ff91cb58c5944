import { expect, test } from "vitest";
import { useServers } from "../../support/move.js";
import { Proxy } from "../../support/proxy.js";

const moveOf = useServers();
const setup = `
  create table t (id serial primary key, v text); insert into t (v) select 'a' from generate_series(1, 10);
  create table down (id int generated always as identity (increment -1)); insert into down select from generate_series(1, 3);
  create sequence loose; select setval('loose', 50);
  create unlogged table cache (n int);
  create materialized view total as select count(*) from t;
  create function nothing() returns event_trigger language plpgsql as 'begin end';
  create event trigger "on" on ddl_command_end execute function nothing();
  create event trigger "off" on ddl_command_end execute function nothing(); alter event trigger "off" disable`;
const WITHOUT = "go-live --without-source --yes";

async function losable(plan: Record<string, unknown>) {
  const move = await moveOf({ setup, plan });
  const proxy = await Proxy.before(move.source);
  move.env.RCDML_SOURCE = proxy.url;
  return { move, lose: (lost = true) => proxy.refuse(lost) };
}

test("with the source lost, the target is made usable as it stands, and what it may lack is said", async () => {
  const { move, lose } = await losable({ switch: { hosts: true, command: "true" } });
  await move.rcdml("replicate");
  lose();
  await move.fails(WITHOUT, 3, "The copy has not finished");
  lose(false);
  await move.rcdml("bulk-copy");
  await move.source.run("insert into t (v) values ('staged'); insert into t values (2147483647)");
  await move.source.run(
    "update t set v = 'b' where id = 1",
    "alter table t add c int",
    "update t set c = 1 where id < 4",
  );
  await move.rcdml("replicate");
  await move.fails(WITHOUT, 3, "The source is not lost");

  await move.source.run("create role visitor login connection limit 0");
  await move.fails([...WITHOUT.split(" "), "--source", move.source.url("visitor")], 3, "The source is not lost");

  lose();
  expect((await move.json("status")).error).toMatchObject({
    message: expect.stringContaining("go-live --without-source"),
    next: null,
  });
  await move.fails("go-live --without-source", 3, "--yes");
  const { stdout } = await move.rcdml(WITHOUT);
  expect(stdout).toMatch(
    /Merged the last 3 changes.*by hand: public.loose.*out of date: public.cache.*3 changes that had arrived could not.*Next: rcdml cleanup/s,
  );
  expect(await move.target.value("insert into t (v) values ('new') returning id")).toBe(12);
  expect(await move.target.value("insert into down default values returning id")).toBe(-4);
  expect(await move.target.value("select nextval('loose')")).toBe("51");
  expect(await move.target.value("table total")).toBe("12");
  expect(await move.target.run("select evtname::text, evtenabled from pg_event_trigger order by 1")).toEqual([
    ["off", "D"],
    ["on", "O"],
  ]);
  expect(await move.target.count("pg_db_role_setting")).toBe(0);
  expect(await move.json(WITHOUT)).toMatchObject({ switched: true, missing: [] });

  lose(false);
  expect((await move.json("status")).blockers).toMatchObject([
    { problem: expect.stringContaining("given up for lost") },
  ]);
  lose();
  expect((await move.rcdml("cleanup --yes")).stdout).toContain("The old source is not sealed");
  expect(await move.target.traces()).toEqual([]);
});

test("a source that is lost after a rollback leaves the sealed target to be opened", async () => {
  const { move, lose } = await losable({ rollback: true });
  await move.rcdml("run --yes", "rollback --yes");
  lose();
  expect((await move.rcdml(WITHOUT)).stdout).toContain("since the rollback");
  expect(await move.target.value("insert into t (v) values ('new') returning id")).toBe(11);
  expect(await move.target.count("pg_replication_slots")).toBe(0);
});

test("and so does one that is lost after the cleanup", async () => {
  const { move, lose } = await losable({ rollback: true });
  await move.rcdml("run --yes", "rollback --yes", "cleanup --yes");
  lose();
  await move.rcdml("cleanup --unseal --yes");
  expect(await move.target.attempt("insert into t (v) values ('new')")).toBe("ok");
  expect(await move.target.traces()).toEqual([]);
});
