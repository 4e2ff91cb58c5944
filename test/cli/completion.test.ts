import { execFileSync, spawn } from "node:child_process";
import { mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { afterAll, expect, onTestFinished, test } from "vitest";
import { RCDML } from "../support/command.js";
import { findProgram, needing } from "../support/tools.js";

const cwd = mkdtempSync(join(tmpdir(), "rcdml-completion-"));
afterAll(() => rmSync(cwd, { recursive: true }));

const options = { cwd, encoding: "utf8", env: { PATH: process.env.PATH, HOME: cwd, TERM: "dumb" } } as const;

function scriptFor(shell: string) {
  writeFileSync(join(cwd, shell), execFileSync(process.execPath, [RCDML, "completion", shell]));
  return `./${shell}`;
}

const CASES = [
  ["rcdml bu", "bulk-copy"],
  ["rcdml --yes run --reu", "--reuse-verify"],
  ["rcdml run --until go", "go-live"],
  ["rcdml status --log-format t", "text"],
  ["rcdml completion z", "zsh"],
] as const;

test("bash completes commands, flags and their values", () => {
  const script = `. ${scriptFor("bash")}; COMP_WORDS=($1); COMP_CWORD=$((\${#COMP_WORDS[@]} - 1)); _rcdml; echo "\${COMPREPLY[@]}"`;
  for (const [typed, word] of CASES)
    expect(execFileSync("bash", ["-c", script, "-", typed], options)).toBe(`${word}\n`);
});

needing("fish", findProgram("fish"))("so does fish", () => {
  const script = `function rcdml; end; source ${scriptFor("fish")}; complete -C $argv[1] | cut -f1`;
  for (const [typed, word] of CASES) expect(execFileSync("fish", ["-Nc", script, typed], options)).toBe(`${word}\n`);
});

needing("zsh", findProgram("zsh"))("so does zsh", async () => {
  writeFileSync(
    join(cwd, ".zshrc"),
    `autoload compinit; compinit -u; . ${scriptFor("zsh")}; rcdml() { echo "ran:$*." }`,
  );
  const shell = spawn("script", ["-qec", "zsh -i", "/dev/null"], options);
  onTestFinished(() => void shell.kill());
  let shown = "";
  shell.stdout.on("data", (text) => (shown += text));
  for (const [typed, word] of CASES) {
    shell.stdin.write(`${typed}\t\n`);
    await expect.poll(() => shown).toContain(`ran:${typed.replace(/^rcdml |\S+$/g, "")}${word}.`);
  }
});
