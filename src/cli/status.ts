import { Interruption } from "../errors.js";
import { counted, formatDuration, formatSize } from "../plan/quantities.js";
import { findingLines, ledgerTable, paragraphs } from "../report/text.js";
import { withMigration } from "../workflows/attempts.js";
import { status, type Status } from "../workflows/status.js";
import { standing } from "./standing.js";
import type { Terminal } from "./terminal.js";

export function addStatus(terminal: Terminal): void {
  terminal
    .command(
      "status",
      "Show the phase, lag, retained WAL, ledger, blockers and next command.",
      "rcdml status --watch",
      "rcdml status --json",
    )
    .option("--watch", "show it again every two seconds, until Ctrl-C")
    .action(async ({ watch = false }: { watch?: boolean }) => {
      const shown = withMigration(terminal.invocation(), { exclusive: false, removing: true }, async (migration) => {
        for (;;) {
          const now = await status(migration);
          if (watch && process.stdout.isTTY && !terminal.options.json) process.stdout.write("\x1b[H\x1b[J");
          terminal.print(now, describe(now));
          if (!watch) return;
          await migration.servers.source.sleep(2000);
          await migration.load();
        }
      });
      await shown.catch((error: unknown) => {
        if (!(watch && error instanceof Interruption)) throw error;
      });
    });
}

function describe(now: Status): string {
  const { phase, slot, tasks, backlog, pauseMs, tables } = now;
  const facts = [
    `Finished:  ${phase === "none" ? "no phase yet" : phase}`,
    tasks.done < tasks.total && `Copy:      ${tasks.done} of ${counted(tasks.total, "task")} done`,
    slot && `Slot:      ${slot.name}, ${slot.active ? "being read" : "not being read"}`,
    slot && `Lag:       ${formatSize(slot.lagBytes)} of WAL unread, ${counted(backlog, "staged change")} unmerged`,
    slot && `Retained:  ${formatSize(slot.retainedBytes)} of WAL on the source`,
    pauseMs !== null && `Pause:     ${formatDuration(pauseMs)}`,
  ];
  return paragraphs(
    facts.filter(Boolean).join("\n"),
    tables.length > 0 && ledgerTable(tables),
    findingLines([...now.blockers, ...now.warnings]),
    standing(now),
  );
}
