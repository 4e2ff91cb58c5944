import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { useServers } from "../support/move.js";

const moveOf = useServers();
const table = (rows: number) => `create table t (id int primary key); insert into t select generate_series(1, ${rows})`;

test("check begins with both servers, and asks whether a fuller target is the source", async () => {
  const move = await moveOf({ setup: table(2), targetSetup: table(3), plan: { schema: "existing" } });
  const { stdout } = await move.fails("check", 3, /Are the two swapped\? If not:\s+Use a new database/);
  expect(stdout).toMatch(/^source: postgres@.*, PostgreSQL 1\d\.\d+, 1 table, 8.* kB\ntarget: /);
  await move.target.run("delete from t where id > 1");
  expect((await move.fails("check", 3, "already holds rows")).said).not.toMatch("swapped");
});

test("a key with a dot in it is shown nested", async () => {
  const move = await moveOf({ plan: { "downtime.max": "2m" } });
  await move.fails(
    "check",
    2,
    "downtime.max: unknown key. A dot in the manual stands for nesting, so write: downtime: { max: … }",
  );
});

test("Ctrl-C says that a slot is left, but not in a rehearsal, and a second abort says what it cannot know", async () => {
  const move = await moveOf({ setup: table(2) });
  const rehearsal = await (await move.hold("rehearse", "bulk-copy.rows")).kill("SIGINT");
  expect(rehearsal.error).toMatch(/^Stopped.\nThat was a rehearsal. The rehearsal is removed/);
  const run = await (await move.hold("run --yes", "bulk-copy.rows")).kill("SIGINT");
  expect(run.error).toMatch("a slot keeps the source's WAL. To give up, and free that: rcdml abort");
  expect((await move.rcdml("abort --yes", "abort --drop-copy")).stdout).toMatch("Drop that by hand");
});

test("the pause is also given up to the end of a slow switch", async () => {
  const command = "until test -e switched; do sleep 0.05; done";
  const move = await moveOf({ setup: table(2), plan: { switch: { command }, wait: { writers: "1s" } } });
  const run = move.start("run --yes");
  await run.logged(/switch.command has not finished in 1/);
  writeFileSync(join(move.folder, "switched"), "");
  expect((await run.ended).stdout).toMatch(/paused for .*, and [\d.]+ s to the end of the switch/);
  const { pauseMs, switchedMs } = await move.json("status");
  expect(switchedMs).toBeGreaterThan(pauseMs);
});
