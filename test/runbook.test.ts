import { execFile } from "node:child_process";
import { copyFileSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { promisify } from "node:util";
import { expect } from "vitest";
import { bank, Teller } from "./support/bank.js";
import { RCDML } from "./support/command.js";
import { useServers } from "./support/move.js";
import { cloneTest } from "./support/tools.js";

const moveOf = useServers();

cloneTest("the run-doc's blocks, pasted in order, are a migration", async () => {
  const move = await moveOf({ setup: bank() });
  const teller = new Teller(move.source);
  copyFileSync("runbooks/rcdml.yaml", join(move.folder, "rcdml.yaml"));
  const env = {
    PATH: process.env.PATH,
    SOURCE_URL: move.source.url(),
    TARGET_URL: move.target.url(),
    NODE: process.execPath,
    RCDML,
  };
  const steps = [...readFileSync("runbooks/cutover.md", "utf8").matchAll(/```sh\n(.*?)```\n\n([^\n]*)/gs)];
  expect(steps).toHaveLength(7);
  for (const [, block, after] of steps) {
    const { stdout } = await promisify(execFile)("bash", ["-c", `rcdml() { "$NODE" "$RCDML" "$@"; }; ${block}`], {
      cwd: move.folder,
      env,
    });
    expect(stdout).toContain(/^Expect .*?`(.*?)`/.exec(after!)?.[1] ?? "");
  }
  await teller.expectServed(move);
  await move.expectEqual();
});
