import { describe, expect, onTestFinished, test } from "vitest";
import { checkMinorRelease } from "../../src/preflight/source-server.js";
import type { Database } from "../support/database.js";
import { Feed } from "../support/feed.js";
import { isInstalled } from "../support/installed.js";
import { useServers } from "../support/move.js";

const setup = "create table t (id int primary key); insert into t values (1)";

async function configure(database: Database, setting: string, value: string) {
  const apply = (change: string) => database.run(`alter system ${change}`).then(() => database.reload());
  await apply(`set ${setting} = '${value}'`);
  onTestFinished(async () => void (await apply(`reset ${setting}`)));
}

test.each([
  [13_00_21, "Install 13.22"],
  [17_00_05, "Install 17.6"],
  [17_00_06, undefined],
  [18_00_00, undefined],
])("the minor release %i is judged by its decoding", (version, fix) => {
  const found = checkMinorRelease(version);
  expect(found ? found.fix.slice(0, fix?.length) : undefined).toBe(fix);
});

describe("on any version", () => {
  const moveOf = useServers();

  test("a slow statement is not taken for a dead connection when activity is not tracked", async () => {
    const table = "create table t (id int primary key check (pg_sleep(id)::text = ''))";
    const move = await moveOf({
      setup: "create table t (id int primary key); insert into t values (2)",
      targetSetup: `alter database :db set track_activities = off; ${table}`,
      plan: { schema: "existing", wait: { silence: "1s", reconnect: "1s" } },
    });
    expect((await move.rcdml("run --until bulk-copy")).said).not.toMatch("silent");
  });

  test("a synchronous standby that is away does not hang the source's side, and is a blocker on the target's", async () => {
    const move = await moveOf({ setup });
    await configure(move.target, "synchronous_standby_names", "away");
    await move.fails("check", 3, "wait for a synchronous standby");
    await configure(move.target, "synchronous_commit", "local");
    await configure(move.source, "synchronous_standby_names", "away");
    await move.rcdml("run --until bulk-copy");
    await move.source.run("set synchronous_commit = local; insert into t values (2)");
    await move.finish();
  });

  test("no slot is read while a * could make its reader the synchronous standby", async () => {
    const move = await moveOf({ setup });
    const feed = new Feed(move);
    await feed.run("--create-slot");
    await move.rcdml("replicate");
    // With no WAL since the last staging, the slot would not be read at all.
    await move.source.run("insert into t values (2)");
    await configure(move.source, "synchronous_standby_names", "ANY 1 (*)");
    for (const flags of ["--start", "--peek"]) await feed.fails(flags, 3, "synchronous_standby_names has a *");
    await new Feed(move, "second").fails("--create-slot", 3, "synchronous_standby_names has a *");
    await move.fails("replicate", 3, "synchronous_standby_names has a *");
    await feed.run("--drop-slot");
  });
});

describe.runIf(isInstalled(18))("on 18", () => {
  const moveOf = useServers({ versions: [18, 18] });

  test("a timeout for idle slots is warned of, and named when it has struck", async () => {
    const move = await moveOf({ setup });
    await configure(move.source, "idle_replication_slot_timeout", "1s");
    expect((await move.rcdml("check")).said).toMatch("idle_replication_slot_timeout");
    await move.rcdml("replicate");
    await expect
      .poll(() => move.source.run("checkpoint", "select invalidation_reason from pg_replication_slots"))
      .toEqual([["idle_timeout"]]);
    const { error } = await move.fails("run --yes", 3, "because nothing read it for idle_replication_slot_timeout");
    expect(error).not.toMatch("max_slot_wal_keep_size");
  });
});
