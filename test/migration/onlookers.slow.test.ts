import { expect, test } from "vitest";
import { bank } from "../support/bank.js";
import { useServers } from "../support/move.js";

const moveOf = useServers();

const [COPY, CUT_OVER] = ["run --until bulk-copy", "run --yes"];

test.each([
  [CUT_OVER, "cleanup"],
  [CUT_OVER, "cleanup --unseal"],
  [CUT_OVER, "rollback, cleanup"],
  [COPY, "abort"],
  [COPY, "run, cleanup"],
])("a follower that starts after %s, and stands still through %s, ends quietly", async (before, meanwhile) => {
  const move = await moveOf({ setup: bank(10), plan: { rollback: true } });
  await move.rcdml(before);
  const follower = await move.hold("merge --follow", "merge.follow");
  await move.rcdml(...meanwhile.split(", ").map((words) => `${words} --yes`));
  const traces = () => Promise.all([move.source.traces(), move.target.traces()]);
  const left = await traces();

  expect(await follower.release()).toMatchObject({ code: 0, error: "" });
  expect(follower.lines("warning")).toEqual([]);
  expect(follower.stdout).toContain("No longer following.");
  expect(await traces()).toEqual(left);
});

test("status and a worker that meet the state while abort drops it find that the migration has ended", async () => {
  const move = await moveOf({ setup: bank(10) });
  await move.rcdml(COPY);
  const worker = move.start("worker --follow");
  await worker.logged(/worker\.wait/);
  const waiting = () => move.target.count("pg_locks where not granted");
  // The last of the tables that are dropped.
  await move.target.run("begin; lock rcdml.ranges in access share mode; prepare transaction 'delays the drop'");
  const abort = move.start("abort --yes");
  await expect.poll(waiting).toBe(2);
  const status = move.start("status --json");
  await expect.poll(waiting).toBe(3);
  await move.target.run("rollback prepared 'delays the drop'");

  for (const { ended } of [abort, worker, status]) expect(await ended).toMatchObject({ code: 0, error: "" });
  expect(JSON.parse(status.stdout)).toMatchObject({ phase: "none", started: false });
});

test("abort drops the state although it loses a deadlock to a reader", async () => {
  const move = await moveOf({ setup: bank(10) });
  await move.rcdml(COPY);
  const reader = await move.target.session();
  await reader.query("set deadlock_timeout = '20s'; begin; lock rcdml.tasks in access share mode");
  await move.target.run(`alter database ${move.target.name} set deadlock_timeout = '3s'`);
  const abort = move.start("abort --yes");
  await expect.poll(() => move.target.count("pg_locks where not granted")).toBe(1);
  // A server looks for a deadlock only once, so on a very slow machine it is the reader that loses.
  await reader.query("lock rcdml.migration in access share mode").catch(() => undefined);
  await reader.query("rollback");
  expect(await abort.ended).toMatchObject({ code: 0, error: "" });
  expect(await move.target.traces()).toEqual([]);
});
