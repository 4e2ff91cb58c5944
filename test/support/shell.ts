import { execFile } from "node:child_process";
import { promisify } from "node:util";
import { RCDML } from "./command.js";

/** Pastes a block into bash, with no terminal, where `rcdml` is the command under test. Returns what it printed. */
export async function paste(block: string, cwd: string, env: NodeJS.ProcessEnv, account = {}) {
  const script = `rcdml() { "$NODE" "$RCDML" "$@"; }; set -e\n${block}`;
  const { PATH, PG_DUMP } = process.env;
  const options = { ...account, cwd, env: { PATH, PG_DUMP, NODE: process.execPath, RCDML, ...env } };
  return (await promisify(execFile)("bash", ["-c", script], options)).stdout;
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
