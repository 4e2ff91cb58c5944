import { Argument, InvalidArgumentError } from "commander";
import { wait } from "../library/commands/operating.js";
import { parseDuration } from "../plan/quantities.js";
import { type Goal, GOALS } from "../workflows/wait.js";
import { nextLine, whoTakesWrites } from "./standing.js";
import type { Terminal } from "./terminal.js";

export function addWait(terminal: Terminal): void {
  terminal
    .command(
      "wait",
      "Wait until the target is copied, synced or live. Exits 3 on a blocker.",
      "rcdml wait synced --timeout 2h && rcdml cutover --yes",
    )
    .addArgument(new Argument("<goal>", "synced is verified, and less than 2 s behind").choices(GOALS))
    .option("--timeout <time>", "exit 3 after this long (default: no limit)", duration)
    .action(async (goal: Goal, { timeout }: { timeout?: number }) => {
      const { result: now } = await wait(terminal, goal, { timeout });
      const standing = goal === "live" ? whoTakesWrites(now) : `The target is ${goal}. ${whoTakesWrites(now)}`;
      terminal.print(now, `${standing}\n${nextLine(now, terminal)}`);
    });
}

function duration(text: string): number {
  const milliseconds = /^0 ?(m?s)?$/.test(text) ? 0 : parseDuration(text);
  if (milliseconds === undefined) throw new InvalidArgumentError("Give a time with its unit, such as 90s or 2h.");
  return milliseconds;
}
