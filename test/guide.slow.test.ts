import { spawn } from "node:child_process";
import { once } from "node:events";
import { appendFileSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { stripVTControlCharacters } from "node:util";
import { expect, onTestFinished } from "vitest";
import { bank, Teller } from "./support/bank.js";
import { RCDML } from "./support/command.js";
import { Database } from "./support/database.js";
import { Move, useServers } from "./support/move.js";
import { findProgram, needing, pgDump } from "./support/tools.js";

const moveOf = useServers();
const guideTest = needing("postgresql-client-15 and bsdutils", pgDump && findProgram("script"));

/** The guide's blocks in order. The `text` blocks that follow one are its output. */
function stepsOfGuide() {
  const blocks = [...readFileSync("docs/guide.md", "utf8").matchAll(/^```(\w+)\n(.*?)^```$/gms)];
  const steps: { language: string; block: string; shown: string }[] = [];
  for (const [, language, block] of blocks)
    if (language === "text") steps.at(-1)!.shown += block;
    else steps.push({ language: language!, block: block!, shown: "" });
  return steps;
}

/** Figures differ from run to run, and with them units, plurals, alignment and where a line wraps. */
function withoutFigures(text: string) {
  return text
    .replace(/\d(?:[\d,.:]*\d)?(?: (?:ms|s|min|[kMG]?B|bytes)\b)?/g, "#")
    .replace(/(# \w+)s\b/g, "$1")
    .replace(/\s+/g, " ")
    .trim();
}

/** The lines of `shown` that were not printed, or not in that order. A line of dots stands for any lines. */
function missingFrom(printed: string, shown: string) {
  let rest = withoutFigures(printed);
  return shown.split("\n").filter((line) => {
    const wanted = line === "..." ? "" : withoutFigures(line);
    const at = rest.indexOf(wanted);
    if (at >= 0) rest = rest.slice(at + wanted.length);
    return at < 0;
  });
}

/** Pastes a block into a terminal of 80×24, and answers yes to any question. */
function pasteInTerminal(block: string, move: Move) {
  const hosts = { "old-host:5432": move.source, "new-host:5432": move.target };
  const names = Object.entries(hosts).map(([name, { server }]) => [name, `127.0.0.1:${server.port}`] as const);
  const commands = names.reduce((text, [name, address]) => text.replaceAll(name, address), block);
  const script = `rcdml() { "$NODE" "$RCDML" "$@"; }; set -e; stty cols 80 rows 24\n${commands}`;
  const { PATH, PG_DUMP } = process.env;
  const child = spawn("script", ["--quiet", "--return", "--command", script, "/dev/null"], {
    cwd: move.folder,
    env: { PATH, PG_DUMP, RCDML, NODE: process.execPath, SHELL: "/bin/bash", TERM: "xterm", HOME: move.folder },
  });
  onTestFinished(() => void child.kill());
  let raw = "";
  let answered = 0;
  child.stdout.setEncoding("utf8").on("data", (text) => {
    raw += text;
    for (; answered < raw.split("[y/N]").length - 1; answered++) child.stdin.write("y\n");
  });
  return {
    exitCode: once(child, "close").then(([code]) => code),
    printed: () =>
      names.reduce((text, [name, address]) => text.replaceAll(address, name), stripVTControlCharacters(raw)),
  };
}

class AsApplication extends Database {
  override url() {
    return super.url("app");
  }
}

/** What the guide's reader starts with: a live database on one server, and nothing on the other. */
async function liveShop() {
  const servers = await moveOf();
  await servers.source.run("create role app login", "create database shop owner app");
  const move = new Move(new Database(servers.source.server, "shop"), new Database(servers.target.server, "shop"));
  const application = new AsApplication(move.source.server, "shop");
  await application.run(bank());
  const teller = new Teller(application);
  onTestFinished(async () => {
    await teller.stop();
    await Promise.all([application.close(), move.close()]);
  });
  return { move, teller, admins: servers };
}

guideTest("the guide's blocks, pasted in order, are a migration, and print what the guide shows", async () => {
  const { move, teller, admins } = await liveShop();
  let exported = "";
  let following: Promise<number> | undefined;

  for (const { language, block, shown } of stepsOfGuide()) {
    if (language === "sql") {
      const admin = block.startsWith("-- On the source") ? admins.source : admins.target;
      await admin.run(...block.trim().split(/(?<=;)\n/));
    } else if (language === "yaml") appendFileSync(join(move.folder, "rcdml.yaml"), block);
    else {
      const { exitCode, printed } = pasteInTerminal(exported + block, move);
      exported += (block.match(/^export .*\n/gm) ?? []).join("");
      if (block.includes("--follow")) {
        following = exitCode;
        await expect.poll(() => missingFrom(printed(), shown), { timeout: 120_000 }).toEqual([]);
      } else {
        expect(await exitCode, printed()).toBe(0);
        expect(missingFrom(printed(), shown), printed()).toEqual([]);
      }
    }
  }

  expect(await following).toBe(0);
  await teller.expectServed(move);
  await move.expectEqual();
  expect(await move.target.traces()).toEqual([]);
  expect(await move.source.attempt("delete from visit")).toBe("25006");
});
