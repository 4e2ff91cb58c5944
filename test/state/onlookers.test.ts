import { userInfo } from "node:os";
import { expect, test } from "vitest";
import type { Database } from "../support/database.js";
import { type Move, useServers } from "../support/move.js";
import { PLAIN_ROLE, role } from "../support/roles.js";
import { slow } from "../support/sample.js";

const moveOf = useServers();
const roles = role("watcher", "login in role pg_monitor") + role("anon", "login") + PLAIN_ROLE.roles;
const SECRET = "hunter2";
const setup = `
  create schema closed; create type closed.mood as enum ('calm');
  create table closed.person (name text primary key, mood closed.mood); insert into closed.person values ('${SECRET} copied');`;

const as = (user: string, { source, target }: Move) => `--source ${source.url(user)} --target ${target.url(user)}`;

/** All that does not change by itself. */
async function expectSameStatus(move: Move) {
  const [theirs, ours] = [await move.json(`status ${as("watcher", move)}`), await move.json("status")].map((now) => ({
    ...now,
    slot: now.slot?.name,
    wayBack: now.wayBack?.slot,
    lag: now.lag && true,
    progress: { ...now.progress, lag: null, retainedBytes: null, waits: null },
  }));
  expect(theirs).not.toHaveProperty("error");
  expect(theirs).toEqual(ours);
  return theirs;
}

/** The text of every column of ours that this role can read, and what it can change. */
async function reachOf(database: Database, user = "watcher") {
  const ours = "pg_class c where relnamespace::regnamespace::text ~ '^rcdml' and relkind in ('r', 'v', 'S')";
  const reads = await database.run(`
    select format('select %I::text from %s', attname, attrelid::regclass) from pg_attribute
    where attnum > 0 and attrelid in (select oid from ${ours}) and has_column_privilege('${user}', attrelid, attnum, 'select')`);
  return {
    text: JSON.stringify(await database.run(`set role ${user}`, reads.join(" union all "))),
    writes: await database.run(
      `select relname from ${ours} and has_table_privilege('${user}', oid, 'insert, update, delete, truncate')`,
    ),
  };
}

async function expectNoValues(database: Database) {
  const hex = Buffer.from(SECRET).toString("hex");
  await database.run(`
    insert into rcdml.suspects values (1, '{${SECRET}}');
    insert into rcdml.ranges (table_oid, basis, span) values (1, '', '["${SECRET}"]');
    insert into rcdml.readings (owner, reading, bytes) values (1, '["${SECRET}"]', 0);
    insert into rcdml_staging.pieces values (1, '0/1', 1, '${SECRET}');
    update rcdml.migration set extension_rows = '{"${SECRET}": {}}', downtime = downtime || '{"jobs": ["${SECRET}"]}',
                               selection = selection || '{"ownJobs": ["${SECRET}"]}'`);
  expect((await reachOf(database, "postgres")).text).toContain(hex);
  const { text, writes } = await reachOf(database);
  expect(text).toContain("closed.person");
  expect(text).not.toMatch(new RegExp(`${SECRET}|${hex}`));
  expect(writes).toEqual([]);
  await database.run(`
    truncate rcdml.suspects, rcdml.ranges, rcdml.readings, rcdml_staging.pieces;
    update rcdml.migration set extension_rows = null, downtime = downtime - 'jobs', selection = selection - 'ownJobs'`);
}

test("a member of pg_monitor gets the owner's status, can read no row's values, and can do nothing", async () => {
  const move = await moveOf({ user: "mover", roles, setup });
  await move.rcdml("run --until bulk-copy");
  await move.source.run(`insert into closed.person values ('${SECRET} staged')`);
  await move.rcdml("replicate");
  expect(await expectSameStatus(move)).toMatchObject({
    backlog: 1,
    warnings: [],
    journal: ["bulk-copy", "replicate"].map((what) => ({ what, user: userInfo().username, role: "mover", times: 1 })),
  });
  await expectNoValues(move.target);
  await move.fails(`status ${as("anon", move)}`, 3, "grant pg_monitor to anon;");
  for (const words of ["pause", "worker", "downtime --yes"])
    await move.fails(`${words} ${as("watcher", move)}`, 3, "belongs to another role, mover");
});

slow(test)("that holds at each phase, under row security, and through a rollback", async () => {
  const move = await moveOf({
    roles: `${roles}; ${role("reader", "in role pg_read_all_data")}`,
    setup: `${setup} alter table closed.person enable row level security;
            create function closed.note() returns event_trigger language plpgsql as 'begin end';
            create event trigger noted on ddl_command_end execute function closed.note()`,
    plan: { rollback: true },
  });
  await move.rcdml("replicate", "pause");
  const copy = move.start("bulk-copy");
  await copy.logged(/"suspended"/);
  expect(await expectSameStatus(move)).toMatchObject({ progress: { paused: true }, next: "rcdml resume" });
  await move.rcdml("resume");
  await copy.ended;
  await move.rcdml("run --until downtime --yes");
  expect(await move.target.count("pg_class where oid = 'rcdml_staging.changes'::regclass and relrowsecurity")).toBe(1);
  expect(await expectSameStatus(move)).toMatchObject({ frozen: true });
  await expectNoValues(move.target);

  await move.rcdml("run --yes", `wait live ${as("watcher", move)}`);
  // Go Live has enabled the event trigger, which is a schema change for the rollback to follow.
  const follower = move.start("merge --follow");
  await expect.poll(async () => (await move.json("status")).warnings).toEqual([]);
  await follower.kill("SIGINT");
  await move.target.run(`insert into closed.person values ('${SECRET} back')`);
  await move.source.run("insert into rcdml_staging.changes values (1, 1, '0/1', 0, 'I', null, '{hunter2}')");
  expect(await expectSameStatus(move)).toMatchObject({ canRollBack: true, warnings: [], blockers: [] });
  await expectNoValues(move.source);
  await move.source.run("delete from rcdml_staging.changes where relation = 1");
  await move.rcdml("rollback --yes");
  expect((await expectSameStatus(move)).journal[0]).toMatchObject({ what: "go-live", back: true });
  await move.rcdml("cleanup --yes");
  expect(await expectSameStatus(move)).toMatchObject({ rolledBack: true, started: false });
});

slow(test)(
  "an onlooker sees a transform's counts and not its SQL, a schema change, and a lost slot after a restart",
  async () => {
    const move = await moveOf({
      user: "mover",
      roles,
      setup,
      targetSetup: "set role mover; create table masked (name text primary key)",
      plan: {
        schema: "existing",
        transforms: [
          { from: "closed.person", to: "public.masked", select: `select md5(name || '${SECRET}') as name from rows` },
        ],
      },
    });
    await move.rcdml("run --until bulk-copy");
    expect(await expectSameStatus(move)).toMatchObject({
      rules: [{ from: "closed.person", rowsOut: 1 }],
      blockers: [],
    });
    await expectNoValues(move.target);
    await move.source.run("alter table closed.person add age int");
    expect((await expectSameStatus(move)).blockers).toMatchObject([{ code: "schema-changed" }]);

    await move.source.server.stop();
    await move.source.server.start();
    await move.source.run(
      "select pg_drop_replication_slot(slot_name) from pg_replication_slots where database = current_database()",
    );
    const { stdout } = await move.fails(`status --check --json ${as("watcher", move)}`, 3);
    expect(JSON.parse(stdout)).toMatchObject({
      blockers: [{ code: "slot-lost" }, { code: "schema-changed" }],
      warnings: [{ code: "source-replaced" }],
    });
  },
);

slow(test)("an onlooker is told of a rehearsal, and does not keep its database from being dropped", async () => {
  const move = await moveOf({ user: "mover", roles, setup });
  const rehearsal = await move.hold("rehearse", "rehearse.cutover");
  const watch = move.start(`status --watch ${as("watcher", move)}`);
  await expect.poll(() => watch.stdout).toContain("The source is in a rehearsal");
  expect(await rehearsal.release()).toMatchObject({ code: 0, error: "" });
});
