import pg from "pg";
import { expect, onTestFinished, test } from "vitest";
import { useServers } from "../../support/move.js";
import { PLAIN_ROLE, role } from "../../support/roles.js";

const moveOf = useServers();

test("clients and consumers are listed before the freeze, and status lists those that remain", async () => {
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
