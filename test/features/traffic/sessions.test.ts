import pg from "pg";
import { expect, onTestFinished, test } from "vitest";
import { useServers } from "../../support/move.js";
import { PLAIN_ROLE, role } from "../../support/roles.js";
import { slow } from "../../support/sample.js";

const moveOf = useServers();

slow(test)("clients and consumers are listed before the freeze, and status lists those that remain", async () => {
  const move = await moveOf({
    user: "mover",
    roles: `${role("app", "login")} ${PLAIN_ROLE.roles}`,
    setup: "create table entry (id int primary key); create publication warehouse for table entry",
    plan: { rollback: true },
  });
  const connect = async (url: string, application_name: string) => {
    const client = new pg.Client({ connectionString: url, application_name }).on("error", () => undefined);
    await client.connect();
    onTestFinished(() => client.end());
    return client;
  };
  const [web] = await Promise.all(["web", "web", "billing"].map((name) => connect(move.source.url("app"), name)));
  await move.source.run("select pg_create_logical_replication_slot('audit', 'pgoutput')");
  await move.rcdml("run --until bulk-copy");
  expect(await move.json("status")).toMatchObject({ remaining: null });

  const held = await move.hold("run --yes", "downtime.guard");
  expect(held.lines("note").map(({ msg }) => msg)).toEqual(
    expect.arrayContaining([
      "Connected to the source:\n  app (web): 2 sessions\n  app (billing): 1 session",
      expect.stringMatching(/do not move.*:\n {2}publication warehouse\n {2}slot audit$/),
    ]),
  );
  expect(await held.release()).toMatchObject({ code: 0 });

  await web!.end();
  await move.source.run("grant pg_read_all_stats to mover");
  const session = { role: "app", address: "127.0.0.1", sessions: 1 };
  await expect
    .poll(async () => (await move.json("status")).remaining)
    .toEqual({
      clients: ["billing", "web"].map((application) => ({ ...session, application })),
      consumers: [
        { kind: "publication", name: "warehouse", reader: null },
        { kind: "slot", name: "audit", reader: null },
      ],
    });
  expect((await move.rcdml("status")).stdout).toMatch("app (billing) from 127.0.0.1: 1 session");

  await connect(move.target.url("app"), "moved");
  await move.rcdml("rollback --yes");
  expect((await move.json("status")).remaining.clients).toMatchObject([{ application: "moved" }]);
  // With no SwitchingPool about, nothing is left for one.
  expect(await move.target.count("pg_shdescription where description ~ 'rcdml'")).toBe(0);
});

test("check and the freeze question name the sessions that hold an advisory lock or listen", async () => {
  const move = await moveOf({ setup: "create table entry (id int primary key)" });
  const open = async (application_name: string, sql: string, connectionString = move.source.url()) => {
    const client = new pg.Client({ connectionString, application_name }).on("error", () => undefined);
    await client.connect();
    onTestFinished(() => client.end());
    const [{ pid }] = (await client.query("select pg_backend_pid() as pid")).rows;
    await client.query(sql);
    return `postgres (${application_name}, pid ${pid})`;
  };
  const leader = await open("leader", "select pg_advisory_lock(42)");
  const listeners = [await open("cache", '/* app */ LISTEN"a b"'), await open("queue", "select 1;\nlisten jobs")];
  await open("web", "select 'we listen closely' as listen");
  await open("neighbour", "select pg_advisory_lock(42); listen jobs", move.source.url().replace(/\w+$/, "postgres"));
  const named = [`hold advisory locks: ${leader}. `, `LISTEN: ${listeners.join(", ")}. `];

  const { warnings } = await move.json("check");
  expect(warnings.filter(({ code }: { code: string }) => code === "session-state")).toMatchObject(
    named.map((text) => ({
      problem: expect.stringContaining(text),
      fix: expect.stringMatching("hooks.before-freeze"),
    })),
  );
  await move.rcdml("run --until bulk-copy");
  const { said } = await move.rcdml("run --yes");
  for (const text of named) expect(said).toContain(text);
});

test("check says whose statements it may not see, and so cannot tell a listener by", async () => {
  const move = await moveOf({ ...PLAIN_ROLE, setup: "create table t (id int primary key)" });
  await move.source.run("revoke pg_read_all_stats from mover");
  await (await move.source.session()).query("listen jobs");
  expect((await move.rcdml("check")).said).toMatch(/cannot tell whether the sessions of postgres.*pg_read_all_stats/s);
});
