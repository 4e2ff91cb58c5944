import { mkdtempSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { expect, onTestFinished, test } from "vitest";
import { RunningCommand } from "../support/command.js";
import { useServers } from "../support/move.js";
import { slow } from "../support/sample.js";

const moveOf = useServers();

function inEmptyFolder() {
  const folder = mkdtempSync(join(tmpdir(), "rcdml-empty-"));
  onTestFinished(() => rmSync(folder, { recursive: true }));
  return { folder, rcdml: (...words: string[]) => new RunningCommand(words, folder, {}).ended };
}

test("every command's help has an example, and the reference has every command", async () => {
  const { rcdml } = inEmptyFolder();
  const brief = (await rcdml("--help")).stdout.split("\n");
  expect([brief.length <= 24, brief.filter((line) => line.length > 80)]).toEqual([true, []]);
  expect((await rcdml("help", "run")).stdout).toBe((await rcdml("run", "--help")).stdout);
  const { stdout } = await rcdml("help", "--all");
  const commands = [...stdout.split("Commands:")[1]!.matchAll(/^ {2}([a-z-]+)/gm)]
    .map(([, name]) => name!)
    .filter((name) => name !== "help");
  expect(commands).toEqual(expect.arrayContaining(["init", "demo"]));
  expect(commands).toEqual(expect.arrayContaining(brief.flatMap((line) => /^ {2}([a-z]+)/.exec(line)?.[1] ?? [])));
  for (const command of commands) {
    expect((await rcdml(command, "--help")).stdout).toMatch(new RegExp(`Examples?:\n +rcdml ${command}`));
    expect(readFileSync("docs/reference.md", "utf8")).toMatch(new RegExp(`^\\| [^|]*\`${command}\``, "m"));
  }
});

test.each([
  [["stats"], "Did you mean status?"],
  [["run", "--until", "lunch"], "Allowed choices are replicate, bulk-copy"],
  [["run", "--forse"], "Unknown option '--forse'"],
  [["check"], "There is no source"],
  [["check", "--plan", "absent.yaml"], "absent.yaml: there is no such file"],
])("%j is a usage error", async (words, message) => {
  expect(await inEmptyFolder().rcdml(...words)).toMatchObject({ code: 2, error: expect.stringContaining(message) });
});

test("init writes a plan, and never over one", async () => {
  const { folder, rcdml } = inEmptyFolder();
  expect(await rcdml("init")).toMatchObject({ code: 0 });
  const [, schema] = /^# yaml-language-server: \$schema=(.*)/.exec(readFileSync(join(folder, "rcdml.yaml"), "utf8"))!;
  expect(readFileSync(join(folder, schema!), "utf8")).toBe((await rcdml("schema")).stdout);
  expect(await rcdml("check")).toMatchObject({ code: 2, error: expect.stringContaining("SOURCE_URL is not set") });
  writeFileSync(join(folder, "rcdml.yaml"), "jobs: 1");
  expect(await rcdml("init")).toMatchObject({ code: 3 });
  expect(readFileSync(join(folder, "rcdml.yaml"), "utf8")).toBe("jobs: 1");
});

test("a flag beats the environment, which beats the plan", async () => {
  const move = await moveOf();
  const [plan, environment, flag] = ["from_plan", "from_environment", "from_flag"].map((name) =>
    move.source.server.url(name),
  );
  move.setPlan({ source: plan });
  delete move.env.RCDML_SOURCE;
  await move.fails("status", 1, "from_plan");
  move.env.RCDML_SOURCE = environment;
  await move.fails("status", 1, "from_environment");
  await move.fails(`status --source ${flag}`, 1, "from_flag");
});

slow(test)("the demo moves its shop, with purchases going on", async () => {
  const { code, stdout } = await inEmptyFolder().rcdml("demo", "--json");
  const { phase, purchases, failedPurchases, tables } = JSON.parse(stdout);
  expect({ code, phase }).toEqual({ code: 0, phase: "go-live" });
  // The last purchases went straight to the target.
  const moved = tables.find(({ name }: { name: string }) => name === "public.purchase").rows - 100_000;
  expect(moved).toBeGreaterThan(0);
  expect(purchases).toBeGreaterThan(moved);
  expect(failedPurchases).toBe(0);
});
