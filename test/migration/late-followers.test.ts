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
