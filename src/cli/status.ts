import { InvalidArgumentError, Option } from "commander";
import { Interruption, Refusal } from "../errors.js";
import type { Emit } from "../events.js";
import { counted } from "../plan/quantities.js";
import { watchStatus } from "../workflows/watch.js";
import { serveStatus } from "./status-server.js";
import { describeStatus } from "./status-text.js";
import type { Terminal } from "./terminal.js";

const CLEAR = "\x1b[H\x1b[J";

export function addStatus(terminal: Terminal): void {
  terminal
    .command(
      "status",
      "Show where the move stands, whether anything is wrong, and what is next.",
      "rcdml status --watch",
      "rcdml status --check --json",
      "rcdml status --serve 8080",
    )
    .option("--watch", "show it again every two seconds, until Ctrl-C")
    .option("--check", "exit 3 if there is a blocker")
    .addOption(
      new Option("--serve <port>", "serve it as a live page on 127.0.0.1, until Ctrl-C")
        .argParser(portNumber)
        .conflicts(["watch", "check"]),
    )
    .action(async ({ watch = false, check = false, serve }: { watch?: boolean; check?: boolean; serve?: number }) => {
      if (serve !== undefined) return serveStatus(terminal, serve);
      const redraws = watch && process.stdout.isTTY && !terminal.options.json;
      // What is on the screen no longer holds once a server is lost.
      const emit: Emit = (event) => {
        if (redraws && event.type === "warning") process.stdout.write(CLEAR);
        terminal.emit(event);
      };
      const shown = watchStatus({ ...terminal.invocation([], "optional"), emit }, async ({ now, sleep }) => {
        terminal.metrics?.({ type: "progress", ...now.progress });
        const text = describeStatus(now, terminal, {
          // The cursor needs a row, and the command's own line another.
          rows: (process.stdout.rows || Infinity) - (redraws ? 1 : 2),
          width: process.stdout.columns || Infinity,
          redraws,
        });
        if (redraws) process.stdout.write(CLEAR);
        terminal.print(now, text);
        // That warning was released as one, but the slot is as lost as with the blocker.
        const blockers = now.blockers.length + now.warnings.filter(({ code }) => code === "source-forgot").length;
        if (check && blockers > 0) throw new Refusal("blockers", `Found ${counted(blockers, "blocker")}.`);
        if (!watch) return now;
        await sleep(2000);
      });
      await shown.catch((error: unknown) => {
        if (!(watch && error instanceof Interruption)) throw error;
      });
    });
}

function portNumber(text: string): number {
  if (/^\d+$/.test(text) && Number(text) <= 65535) return Number(text);
  throw new InvalidArgumentError("Give a port up to 65535, or 0 for any that is free.");
}
