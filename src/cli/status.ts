import { Interruption } from "../errors.js";
import type { Emit } from "../events.js";
import type { Migration } from "../migration/migration.js";
import { ProgressReader } from "../migration/opening/monitor.js";
import { observe } from "../workflows/observe.js";
import { status } from "../workflows/status.js";
import { describeStatus } from "./status-text.js";
import type { Terminal } from "./terminal.js";

const CLEAR = "\x1b[H\x1b[J";

export function addStatus(terminal: Terminal): void {
  terminal
    .command(
      "status",
      "Show where the move stands, whether anything is wrong, and what is next.",
      "rcdml status --watch",
      "rcdml status --json",
    )
    .option("--watch", "show it again every two seconds, until Ctrl-C")
    .action(async ({ watch = false }: { watch?: boolean }) => {
      const readers = new WeakMap<Migration, ProgressReader>();
      const redraws = watch && process.stdout.isTTY && !terminal.options.json;
      // What is on the screen no longer holds once a server is lost.
      const emit: Emit = (event) => {
        if (redraws && event.type === "warning") process.stdout.write(CLEAR);
        terminal.emit(event);
      };
      const shown = observe({ ...terminal.invocation([]), emit }, async (migration) => {
        const reader = readers.get(migration) ?? new ProgressReader(migration);
        readers.set(migration, reader);
        const now = await status(migration, reader);
        terminal.metrics?.({ type: "progress", ...now.progress });
        const text = describeStatus(now, terminal, {
          // The cursor needs a row, and the command's own line another.
          rows: (process.stdout.rows || Infinity) - (redraws ? 1 : 2),
          width: process.stdout.columns || Infinity,
          redraws,
        });
        if (redraws) process.stdout.write(CLEAR);
        terminal.print(now, text);
        if (!watch) return now;
        await migration.servers.source.sleep(2000);
      });
      await shown.catch((error: unknown) => {
        if (!(watch && error instanceof Interruption)) throw error;
      });
    });
}
