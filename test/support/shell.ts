import { execFile } from "node:child_process";
import { readFileSync } from "node:fs";
import { promisify } from "node:util";
import { expect } from "vitest";
import { RCDML } from "./command.js";

/** Pastes a block into bash, with no terminal, where `rcdml` is the command under test. Returns what it printed. */
export async function paste(block: string, cwd: string, env: NodeJS.ProcessEnv, account = {}) {
  const script = `rcdml() { "$NODE" "$RCDML" "$@"; }; set -e\n${block}`;
  const { PATH, PG_DUMP } = process.env;
  const options = { ...account, cwd, env: { PATH, PG_DUMP, NODE: process.execPath, RCDML, ...env } };
  return (await promisify(execFile)("bash", ["-c", script], options)).stdout;
}

export const NOT_RUN = /^(#|--|\/\/) Not run by the tests/;

/** The fenced blocks of a page, or of the section with that heading. The `text` blocks that follow one are its output. */
export function stepsOf(file: string, heading?: string) {
  const page = readFileSync(file, "utf8");
  const text = heading ? page.split(/^## /m).find((section) => section.startsWith(`${heading}\n`))! : page;
  const steps: { language: string; block: string; shown: string }[] = [];
  for (const [, language, block] of text.matchAll(/^```(\w*)\n(.*?)^```$/gms))
    if (language === "text" && steps.length > 0) steps.at(-1)!.shown += block;
    else steps.push({ language: language!, block: block!, shown: "" });
  return steps;
}

/** The blocks of a page that a test has to run. */
export const commandsOf = (file: string) =>
  stepsOf(file).filter(({ language, block }) => !/^(yaml|json)$/.test(language) && !NOT_RUN.test(block));

/** It fails once the page has another, which would go untested. */
export function onlyCommandOf(file: string) {
  const commands = commandsOf(file);
  expect(commands).toHaveLength(1);
  return commands[0]!.block;
}

/** A run-doc's `sh` blocks, each with its heading and with the words that it says to expect. */
export function blocksOf(markdown: string) {
  return [...markdown.matchAll(/^#+ ([^\n]*)\n(?:(?!^#).)*?^```sh\n(.*?)^```\n\n([^\n]*)/gms)].map(
    ([, title, block, after]) => ({
      title: title!,
      block: block!,
      expected: /Expect\b.*?`(.*?)`/.exec(after!)?.[1] ?? "",
    }),
  );
}
