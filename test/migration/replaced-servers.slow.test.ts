import { expect, test } from "vitest";
import { backUp } from "../support/backup.js";
import { useServers } from "../support/move.js";
import { PLAIN_ROLE } from "../support/roles.js";

const moveOf = useServers({ versions: [15, 15] });
const scene = { ...PLAIN_ROLE, setup: "create table t (id int primary key); insert into t values (0)" };
const rows = (from: number, to: number) => `insert into t select generate_series(${from}, ${to})`;
const OLDER_SOURCE = "The source has been replaced by an older copy of itself";

test("a target that is restored after the seal is not called live, and the source is given back", async () => {
  const move = await moveOf({ ...scene, plan: { rollback: true } });
  await move.rcdml("run --until bulk-copy");
  const restore = await backUp(move.target);
  await move.source.run(rows(1, 500));
  await move.rcdml("run --yes");
  await restore();

  for (const command of ["run --yes", "go-live", "verify", "cleanup --yes", "abort --yes"])
    await move.fails(command, 3, "The target has been replaced", "has every row", "rcdml cleanup --unseal");
  expect(await move.json("status")).toMatchObject({ next: "rcdml cleanup --unseal", blockers: [{}] });
  await move.rcdml("cleanup --unseal --yes");
  await move.source.run(rows(501, 501));
  expect([await move.source.count("t"), await move.source.traces(), await move.target.traces()]).toEqual([502, [], []]);
});

test("nor is one that has the last merge, and lacks what came after it", async () => {
  const move = await moveOf({ ...scene, setup: `${scene.setup}; create unlogged table cache as select 1` });
  await move.rcdml("run --yes --until merge");
  const restore = await backUp(move.target);
  await move.rcdml("go-live");
  await restore();
  await move.fails("go-live", 3, "The target has been replaced");
});

test.each([
  { promoted: true, evidence: /its timeline \d+ left timeline/ },
  { promoted: false, evidence: "its log ends at" },
])("a source that falls back to a lagging copy with the slot is refused: $evidence", async ({ promoted, evidence }) => {
  const move = await moveOf(scene);
  await move.rcdml("run --until bulk-copy");
  const restore = await backUp(move.source);
  await move.source.run(rows(1, 2000));
  await move.rcdml("merge");
  await restore({ promoted });

  await move.fails("downtime --yes", 3, OLDER_SOURCE, evidence);
  await move.source.run(
    rows(5001, 5100),
    "create table filler as select generate_series(1, 100000); drop table filler",
  );
  for (const command of ["run --yes --no-verify", "merge", "replicate", "verify", "check"])
    await move.fails(command, 3, OLDER_SOURCE);
  expect(await move.json("status")).toMatchObject({ next: "rcdml repair", frozen: false });
  await move.rcdml("abort --yes");
  expect([await move.source.count("t"), await move.source.traces()]).toEqual([101, []]);
});

test("changes that were only staged from the earlier server are read again from its copy", async () => {
  const move = await moveOf(scene);
  await move.rcdml("run --until bulk-copy");
  const restore = await backUp(move.source);
  const follower = move.start("replicate --follow");
  await follower.logged(/replicate.follow/);
  await move.source.run(rows(1, 20));
  await expect.poll(() => move.target.count("rcdml_staging.changes")).toBe(20);
  await follower.kill();
  await restore();

  await move.source.run(
    rows(5001, 5100),
    "create table filler as select generate_series(1, 100000); drop table filler",
  );
  await move.rcdml("run --yes --no-verify");
  await move.expectEqual();
});

test("a failover that lost nothing is ridden out", async () => {
  const move = await moveOf(scene);
  await move.rcdml("run --until bulk-copy");
  await move.source.run(rows(1, 20));
  await move.rcdml("merge");
  await (
    await backUp(move.source)
  )({ promoted: true });
  await move.source.run(rows(21, 40));
  await move.finish();
});

test("a source that comes back without its seal is a blocker, and can be cleaned up", async () => {
  const move = await moveOf(scene);
  await move.rcdml("run --until bulk-copy");
  const restore = await backUp(move.source);
  await move.rcdml("run --yes");
  await restore();
  expect((await move.json("status")).blockers).toMatchObject([
    { problem: expect.stringMatching("from before the seal") },
  ]);
  await move.rcdml("cleanup --yes");
  expect(await move.target.traces()).toEqual([]);
});

test("an old source that is restored after a rollback's seal leaves the target as the one to go on with", async () => {
  const move = await moveOf({ ...scene, plan: { rollback: true } });
  await move.rcdml("run --yes");
  const restore = await backUp(move.source);
  await move.target.run(rows(1, 50));
  await move.rcdml("rollback --yes");
  await restore();

  await move.fails(
    "rollback --yes",
    3,
    "The source has been replaced",
    "The target is sealed, and has every row",
    /rcdml cleanup$/m,
  );
  await move.rcdml("cleanup --yes");
  expect([await move.target.attempt(rows(51, 51)), await move.source.attempt(rows(51, 51))]).toEqual(["ok", "25006"]);
});
