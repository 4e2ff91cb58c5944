import { Interruption } from "../errors.js";
import { describeCompany } from "../features/traffic/sessions.js";
import type { Migration } from "../migration/migration.js";
import { ProgressReader } from "../migration/monitor.js";
import { counted, formatDuration, formatSize } from "../plan/quantities.js";
import type { Blocked } from "../postgres/activity.js";
import { progressBars } from "../report/progress.js";
import { columns, findingLines, ledgerTable, paragraphs } from "../report/text.js";
import type { Lag } from "../state/progress.js";
import { observe } from "../workflows/observe.js";
import { status, type Status } from "../workflows/status.js";
import { standing } from "./standing.js";
import type { Terminal } from "./terminal.js";

export function addStatus(terminal: Terminal): void {
  terminal
    .command(
      "status",
      "Show the phase, progress, lag, retained WAL, ledger, blockers and next command.",
      "rcdml status --watch",
      "rcdml status --json",
    )
    .option("--watch", "show it again every two seconds, until Ctrl-C")
    .action(async ({ watch = false }: { watch?: boolean }) => {
      const readers = new WeakMap<Migration, ProgressReader>();
      const shown = observe(terminal.invocation([]), async (migration) => {
        const reader = readers.get(migration) ?? new ProgressReader(migration);
        readers.set(migration, reader);
        const now = await status(migration, reader);
        terminal.metrics?.({ type: "progress", ...now.progress });
        if (watch && process.stdout.isTTY && !terminal.options.json) process.stdout.write("\x1b[H\x1b[J");
        terminal.print(now, describe(now));
        if (!watch) return now;
        await migration.servers.source.sleep(2000);
      });
      await shown.catch((error: unknown) => {
        if (!(watch && error instanceof Interruption)) throw error;
      });
    });
}

function describe(now: Status): string {
  const { phase, slot, tasks, backlog, pauseMs, tables, progress, rehearsal, lag, wayBack } = now;
  const copying = progress.copy !== null;
  const facts = [
    `Finished:  ${phase === "none" ? "no phase yet" : phase}${rehearsal ? ", in a rehearsal" : ""}`,
    copying &&
      `Copy:      ${tasks.done} of ${counted(tasks.total, "task")} done, ${counted(progress.copy?.workers ?? 0, "worker")}`,
    slot && `Slot:      ${slot.name}, ${slot.active ? "being read" : "not being read"}`,
    slot && `Lag:       ${formatSize(slot.lagBytes)} of WAL unread, ${counted(backlog, "staged change")} unmerged`,
    slot && `Retained:  ${formatSize(slot.retainedBytes)} of WAL on the source`,
    lag && `Target:    ${describeLag(lag)}`,
    wayBack && `Way back:  the old source is ${describeLag(wayBack.lag)}`,
    wayBack && `Retained:  ${formatSize(wayBack.retainedBytes)} of WAL on the target, until cleanup`,
    wayBack?.frozenUntil && `Rollback:  the target is frozen until ${wayBack.frozenUntil}`,
    pauseMs !== null && `Pause:     ${formatDuration(pauseMs)}`,
  ];
  const kinds = tasks.kinds.map(({ kind, done, pending, meanMs }) => [
    kind,
    done,
    pending,
    meanMs === null ? "" : formatDuration(meanMs),
  ]);
  return paragraphs(
    facts.filter(Boolean).join("\n"),
    progressBars(progress).join("\n"),
    copying ? columns([["tasks", "done", "pending", "mean time"], ...kinds]) : tables.length > 0 && ledgerTable(now),
    now.remaining && describeCompany(now.remaining, now.rolledBack ? "the sealed target" : "the old source").join("\n"),
    now.blocked.map(describeBlocked).join("\n"),
    findingLines([...now.blockers, ...now.warnings]),
    standing(now),
  );
}

function describeLag({ seconds, bytes }: Lag): string {
  return `${seconds === null ? "" : `${formatDuration(seconds * 1000)} and `}${formatSize(bytes)} of WAL behind`;
}

function describeBlocked({ side, seconds, wants, by, ...waiting }: Blocked): string {
  const who = ({ pid, name }: Blocked["by"][number]): string =>
    pid === null ? "a prepared transaction" : `pid ${pid}${name && ` (${name})`}`;
  return `On the ${side}, ${who(waiting)} waits for ${wants}${seconds === null ? "" : `, for ${seconds} s now`}.\n    blocked by: ${by.map(who).join(", ")}`;
}
