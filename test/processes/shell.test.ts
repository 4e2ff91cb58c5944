import { spawnSync } from "node:child_process";
import { existsSync, mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { expect, onTestFinished, test } from "vitest";
import { Shell } from "../../src/processes/shell.js";

function start(command: string) {
  const folder = mkdtempSync(join(tmpdir(), "rcdml-shell-"));
  onTestFinished(() => rmSync(folder, { recursive: true }));
  return { folder, shell: new Shell({ command, folder, variables: { WHO: "a $b" }, limit: undefined }) };
}

test.for([
  ['echo "$WHO"; echo two > /dev/stderr; printf three; exit 7', 7, "a $b\ntwo\nthree"],
  ["seq 100000; echo last # a comment", 0, expect.stringMatching(/^[\d\n]{1980,2000}last$/)],
  ["kill -9 $$", 137, ""],
] as const)("%s gives its exit code, and the end of its output", async ([command, code, said]) => {
  expect(await start(command).shell.outcome).toEqual({ end: { code }, said });
});

test("what a command leaves running is not waited for, and can go on writing", async () => {
  const { folder, shell } = start("(until test -e go; do sleep 0.02; done; seq 100000 && touch lived) & echo started");
  expect(await shell.outcome).toEqual({ end: { code: 0 }, said: "started" });
  writeFileSync(join(folder, "go"), "");
  await expect.poll(() => existsSync(join(folder, "lived"))).toBe(true);
});

test.for([
  ["trap 'echo tidied; exit' TERM; echo began; sleep 600 & wait", "began\ntidied"],
  ["trap '' TERM; echo began; sleep 600", "began"],
] as const)("%s is stopped, with all that it has started", async ([command, said]) => {
  const { shell } = start(command);
  await expect.poll(() => shell.said).toBe("began");
  shell.stop();
  expect(await shell.outcome).toEqual({ end: "stopped", said });
  await expect.poll(() => spawnSync("pgrep", ["-g", String(shell.group), "-r", "S,R"]).status).toBe(1);
});
