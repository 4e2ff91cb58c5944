import { expect, test } from "vitest";
import { useServers } from "../support/move.js";
import { Proxy } from "../support/proxy.js";

const moveOf = useServers();
const setup = "create table t (id serial primary key, v text); insert into t (v) values ('a')";
const WRITE = "insert into t (v) values ('b')";

test.each(["refuses", "is silent"])("a target that %s inside the freeze does not hold the source", async (fault) => {
  const move = await moveOf({ setup, plan: { downtime: { max: "10m" }, wait: { writers: "2s", silence: "10m" } } });
  const proxy = await Proxy.before(move.target);
  move.env.RCDML_TARGET = proxy.url;
  const run = await move.hold("run --yes", "downtime.marker");
  if (fault === "refuses") proxy.refuse(true);
  else proxy.vanish(true);
  const ended = run.release();
  await run.logged(/The freeze is lifted/);
  expect(await move.source.attempt(WRITE)).toBe("ok");
  proxy.vanish(false);
  proxy.refuse(true);
  proxy.refuse(false);
  expect(await ended).toMatchObject({ code: 0 });
  await move.expectEqual();
});

test("a phase that finds the target lost lifts the freeze that it was to go on with, and status does not", async () => {
  const move = await moveOf({ setup });
  const proxy = await Proxy.before(move.target);
  move.env.RCDML_TARGET = proxy.url;
  await move.rcdml("run --yes --until downtime");
  proxy.refuse(true);
  await move.fails("status", 1, "The source is frozen");
  expect(await move.source.attempt(WRITE)).toBe("25006");
  await move.fails("merge", 1, "Cannot connect to the target", "The freeze is lifted");
  expect(await move.source.attempt(WRITE)).toBe("ok");
  proxy.refuse(false);
  await move.rcdml("cutover --yes");
  await move.expectEqual();
});

test("a source that was sealed for a target which is then lost for good can be opened again", async () => {
  const move = await moveOf({ setup, plan: { rollback: true, switch: { hosts: true } } });
  const proxy = await Proxy.before(move.target);
  move.env.RCDML_TARGET = proxy.url;
  await move.rcdml("run --yes");
  proxy.refuse(true);
  for (const [words, code] of [
    ["status", 1],
    ["abort --yes", 3],
  ] as const)
    await move.fails(words, code, "sealed", "cleanup --unseal");
  await move.fails("cleanup --unseal", 3, "--yes");
  expect(await move.source.attempt(WRITE)).toBe("25006");
  await move.rcdml("cleanup --unseal --yes");
  expect(await move.source.attempt(WRITE)).toBe("ok");
  expect([await move.source.traces(), await move.source.count("pg_db_role_setting")]).toEqual([[], 0]);
});

test("a signal at the seal or just after it does not abandon the switch, either way", async () => {
  const move = await moveOf({ setup, plan: { rollback: true, switch: { command: "echo $RCDML_DIRECTION" } } });
  const forward = await (await move.hold("run --yes", "go-live.seal")).kill("SIGINT");
  expect(forward).toMatchObject({ code: 0, said: expect.stringMatching(/too late to stop.*command: forward/s) });
  await move.target.run(WRITE);
  const back = await (await move.hold("rollback --yes", "go-live.record")).kill("SIGHUP");
  expect(back).toMatchObject({ code: 0, said: expect.stringContaining("command: back") });
  await move.expectEqual();
  expect(await move.source.attempt(WRITE)).toBe("ok");
});

test("a signal that was put off for a seal counts once that seal has come to nothing", async () => {
  const move = await moveOf({ setup, plan: { downtime: { max: "3s" } } });
  const proxy = await Proxy.before(move.source);
  move.env.RCDML_SOURCE = proxy.url;
  const run = await move.hold("run --yes", "go-live.seal");
  proxy.cut();
  await expect.poll(() => move.source.attempt(WRITE)).toBe("ok");
  expect(await run.kill("SIGTERM")).toMatchObject({ code: 130 });
  expect(await move.source.attempt(WRITE)).toBe("ok");
});

test.each(["go-live.seal", "go-live.release"])(
  "a crash of the target at %s leaves no unlogged table empty",
  async (step) => {
    const move = await moveOf({
      setup: `${setup}; create unlogged table cache (n serial); insert into cache select from generate_series(1, 7)`,
    });
    const run = await move.hold("run --yes", step);
    await move.target.server.crash();
    await move.target.server.start();
    expect(await run.release()).toMatchObject({ code: 0, said: expect.stringContaining("The target has crashed") });
    expect(await move.target.run("select count(*), nextval('cache_n_seq') from cache")).toEqual([["7", "8"]]);

    // The live database's own crash is not ours to undo.
    await move.target.server.crash();
    await move.target.server.start();
    await move.rcdml("go-live");
    expect(await move.target.count("cache")).toBe(0);
  },
);

test("in a move of some tables, a writer of the others stops no freeze, unless it makes a table", async () => {
  const move = await moveOf({
    setup: `${setup}; create table log (n int primary key); create table queue as select 1 n; create table cache (k text primary key)`,
    plan: { tables: { exclude: ["log", "queue", "cache"] }, wait: { writers: "500ms" } },
  });
  await move.rcdml("run --until bulk-copy", "verify");
  const writer = await move.source.session("logger");
  await writer.query("begin; insert into log values (1); create table unseen (n int)");
  await move.fails("cutover --yes", 3, "logger");
  await writer.query("rollback; begin; insert into log values (1)");
  const locker = await move.source.session();
  await locker.query("begin; select from queue for update; truncate cache");
  await move.rcdml("cutover --yes");
  await Promise.all([writer, locker].map((session) => session.query("commit")));
  expect([await move.source.attempt(WRITE), await move.target.attempt(WRITE)]).toEqual(["25006", "ok"]);
});
