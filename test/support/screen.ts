import { spawn } from "node:child_process";
import { once } from "node:events";
import { stripVTControlCharacters } from "node:util";
import { onTestFinished } from "vitest";
import { RCDML } from "./command.js";
import type { Move } from "./move.js";
import { findProgram, needing } from "./tools.js";

export const terminalTest = needing("bsdutils", findProgram("script"));

/** Runs a command on a terminal of 80 by 24. */
export function onTerminal({ folder, env }: Pick<Move, "folder" | "env">, words: string) {
  const { PATH } = process.env;
  const child = spawn("script", ["-qec", `stty cols 80 rows 24; exec "$NODE" "$RCDML" ${words}`, "/dev/null"], {
    cwd: folder,
    env: { PATH, HOME: folder, NODE: process.execPath, RCDML, ...env },
  });
  onTestFinished(() => void child.kill());
  let raw = "";
  child.stdout.setEncoding("utf8").on("data", (text) => (raw += text));
  const linesOf = (text: string) => stripVTControlCharacters(text).trimEnd().split(/\r*\n/);
  return {
    lines: () => linesOf(raw),
    /** What was drawn after each clearing of the screen. */
    frames: () => raw.split("\x1b[H\x1b[J").slice(1).map(linesOf),
    type: (keys: string) => child.stdin.write(keys),
    ended: once(child, "close").then(([code]) => ({ code, lines: linesOf(raw) })),
  };
}
