import { readFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { useServers } from "../../support/move.js";

const moveOf = useServers();

test("a switch.command that hangs is told of, and is ended by wait.commands or a second signal", async () => {
  const plan = { switch: { command: "echo asking DNS; sleep 600" }, wait: { writers: "1s", commands: "1500ms" } };
  const move = await moveOf({ setup: "create table entry (id int primary key)", plan });
  await move.rcdml("run --until bulk-copy");
  move.env.TMPDIR = join(move.folder, "absent");
  const ended = "switch.command was ended after 1.5 s (wait.commands): asking DNS";
  await move.fails("run --yes", 1, "switch.command has not finished in", ended, "rcdml go-live");

  move.setPlan({ wait: { writers: "100ms" } });
  const hanging = move.start("go-live");
  await hanging.logged(/So far it has said: asking DNS/);
  const warnings = async () => JSON.stringify((await move.json("status")).warnings);
  await expect.poll(warnings).toMatch("switch.command is taking long");
  hanging.child.kill("SIGTERM");
  await hanging.logged(/too late to stop/);
  expect(await hanging.kill("SIGTERM")).toMatchObject({
    code: 130,
    error: expect.stringMatching(/^switch.command was ended by a signal.*rcdml go-live/s),
  });
  await expect.poll(warnings).toMatch("The switch of traffic failed");

  move.setPlan({ switch: { command: "echo $RCDML_PORT > switched" }, wait: {} });
  await move.rcdml("go-live");
  expect(readFileSync(join(move.folder, "switched"), "utf8")).toBe(`${move.target.server.port}\n`);
  expect(await warnings()).not.toMatch("switch");
});
