import { type ConsumerStatus, isUnfinished } from "../features/consumers/status.js";
import { describeCompany } from "../features/traffic/sessions.js";
import { counted, formatDuration, formatSize } from "../plan/quantities.js";
import { describeProcess } from "../postgres/connect/process-name.js";
import type { Blocked } from "../postgres/locks/activity.js";
import { readHistory } from "../report/history.js";
import { progressBars } from "../report/progress.js";
import { columns, findingLines, paragraphs, rowCountsTable } from "../report/text.js";
import { clipped, heightOf, wrap } from "../report/wrap.js";
import { busyAmong } from "../state/processes.js";
import type { Lag } from "../state/progress.js";
import { hasFinished, type Phase } from "../state/record.js";
import { joined, render } from "../words.js";
import type { Status } from "../workflows/status.js";
import { advice, nextLine, whoTakesWrites } from "./standing.js";
import { Terminal } from "./terminal.js";

/** Both sizes are infinite where the output is no terminal. */
export interface Screen {
  rows: number;
  width: number;
  /** The text is drawn again and again, so what does not fit is left out. */
  redraws: boolean;
}

/** The first four lines say where the move is, who takes writes, whether anything is wrong, and what is next. */
export function describeStatus(now: Status, terminal: Terminal, { rows, width, redraws }: Screen): string {
  const findings = [...now.blockers, ...now.warnings];
  if (isUnbegun(now) && findings.length + now.blocked.length === 0) return describeNoMigration(terminal);
  const next = isUnbegun(now)
    ? terminal.next("rcdml check", { leads: true })
    : nextLine(now, terminal, { leads: true });
  const head = [where(now), whoTakesWrites(now), clipped(whatIsWrong(now), width), next];
  const text = paragraphs(
    head.join("\n"),
    findingLines(findings),
    now.blocked.map(describeBlocked).join("\n"),
    facts(now)
      .map(([label, text]) => `${`${label}:`.padEnd(11)}${text}`)
      .join("\n"),
    // One reading gives the lag no scale.
    progressBars({ ...now.progress, lag: null }).join("\n"),
    describeRemaining(now),
    findings.length === 0 && !now.rehearsal && advice(now, terminal).join("\n"),
  );
  if (rows === Infinity) return paragraphs(text, table(now));
  const fitting = Array.from({ length: rows }, (_, fewer) => paragraphs(text, table(now, rows - 1 - fewer)));
  const whole = fitting.find((each) => heightOf(each, width) <= rows) ?? text;
  if (!redraws || heightOf(whole, width) <= rows) return whole;
  const lines = wrap(whole, width)
    .split("\n")
    .slice(0, rows - 1);
  return [...lines.map((line) => clipped(line, width)), "To see the rest, leave out --watch."].join("\n");
}

export function describeRemaining({ remaining, rolledBack }: Status): string {
  return remaining
    ? render(joined(describeCompany(remaining, rolledBack ? "the sealed target" : "the old source")))
    : "";
}

export function isUnbegun({ started, next }: Status): boolean {
  return !started && next === "rcdml replicate";
}

/** `cleanup --unseal` leaves no trace on either server, so only the history knows of it. */
function describeNoMigration(terminal: Terminal): string {
  const last = readHistory(terminal.historyFile, terminal.emit).findLast(({ kind }) => kind !== "rehearsal");
  const ended = last?.parts.findLast(({ part, ok }) => part === "go-live" && ok);
  const standing = "The source is taking writes.\nNothing is wrong.";
  if (!last || !ended) return `No migration is under way on this target.\n${standing}\n${terminal.next("rcdml check")}`;
  const what = last.kind === "rollback" ? "was rolled back" : "went live";
  return `No migration is under way. The last in the history ${what} on ${ended.at.slice(0, 10)}.\n${standing}\nNext: nothing. To start another: ${terminal.typed("rcdml check")}`;
}

const AFTER: Record<Phase, string> = {
  replicate: "Phase 1 of 5, replicate, is done. The copy has not finished.",
  "bulk-copy": "Phase 2 of 5, bulk-copy, is done.",
  downtime: "Phase 3 of 5, downtime, is done. The last changes are not merged yet.",
  merge: "Phase 4 of 5, merge, is done. The target is not live yet.",
  "go-live": "All 5 phases are done.",
};

export function where(now: Status): string {
  const { phase, sealed, rolledBack, canRollBack, verified, rehearsal, working, progress } = now;
  const busy = busyAmong(working);
  const within = rehearsal ? "A rehearsal: " : "";
  if (now.reserved)
    return now.next === "rcdml reserve"
      ? "reserve was cut short."
      : "The source is reserved, and no copy of it is adopted yet.";
  if (now.next === "rcdml adopt") return "adopt was cut short.";
  if (phase === "none" && (sealed || rolledBack)) return "The migration is over, and cleaned up.";
  if (phase === "none" && (busy || now.started))
    return `${within}Phase 1 of 5, replicate, ${busy ? "is running" : "was cut short"}.`;
  if (phase === "none") return "No migration is under way on this target.";
  if (
    now.consumers.some(isUnfinished) &&
    !now.warnings.some(({ code }) => code === "switch-failed" || code === "sealed")
  )
    return `${rolledBack ? "The migration went live, and was then rolled back" : "All 5 phases are done"}, but not every consumer has followed.`;
  if (now.next === "rcdml go-live" && phase === "go-live")
    return "Phase 5 of 5, go-live, has sealed the source, but has not switched traffic.";
  if (phase === "replicate" && busy)
    return `${within}Phase 2 of 5, bulk-copy, is ${progress.paused ? "suspended" : "running"}.`;
  if (phase === "bulk-copy" && busy?.doing === "verifying")
    return `${within}${AFTER[phase]} Verify is ${progress.paused ? "suspended" : "running"}.`;
  if (phase === "bulk-copy")
    return `${within}${AFTER[phase]} The copy is ${verified ? "verified" : "not verified yet"}.`;
  if (rolledBack)
    return `The migration went live, and ${now.next === "rcdml cleanup" ? "was then rolled back" : "its rollback has not finished"}.`;
  return `${within}${AFTER[phase]}${canRollBack && now.blockers.length === 0 ? " A rollback is possible until cleanup." : ""}`;
}

export function whatIsWrong({ blockers, warnings, blocked, remaining }: Status): string {
  const counts = [
    blockers.length > 0 && counted(blockers.length, "blocker"),
    warnings.length > 0 && counted(warnings.length, "warning"),
    blocked.length > 0 && `${counted(blocked.length, "session")} waiting for a lock`,
  ].filter(Boolean);
  const [first] = [...blockers, ...warnings];
  const left = remaining?.clients.reduce((sum, { sessions }) => sum + sessions, 0) ?? 0;
  if (counts.length === 0)
    return left > 0
      ? `Nothing has failed, but the sealed side still has ${counted(left, "session")}.`
      : "Nothing is wrong.";
  return `${counts.join(", ")}: ${render(first?.problem ?? "see below.").replaceAll("\n", " ")}`;
}

const DOING = { running: "at work", verifying: "comparing", syncing: "keeping in sync", staging: "staging changes" };

export function facts(now: Status): [label: string, text: string][] {
  const { phase, slot, tasks, backlog, pauseMs, progress, lag, wayBack, working, verifiedAt, verified } = now;
  const lines: [string, string | false | null][] = [
    ...(now.databases ?? []).map((each): [string, string] => ["Database", `${each.database}: ${where(each)}`]),
    ...working.map((other): [string, string] => [
      "Running",
      `${describeProcess(other)}, ${phase === "replicate" && other.doing === "verifying" ? DOING.running : DOING[other.doing]}`,
    ]),
    [
      "Copy",
      progress.copy &&
        `${tasks.done.toLocaleString("en-US")} of ${counted(tasks.total, "task")} done, ${counted(progress.copy.workers, "worker")}`,
    ],
    ["Verify", hasFinished({ phase }, "bulk-copy") && !now.rolledBack && describeVerify(verifiedAt, verified)],
    ["Slot", slot && `${slot.name}, ${slot.active ? "being read" : "not being read"}`],
    ["WAL", slot && `${formatSize(slot.retainedBytes)} kept on the source, ${formatSize(slot.lagBytes)} of it unread`],
    ["Backlog", slot && `${counted(backlog, "change")} to be merged`],
    ["Target", lag && describeLag(lag)],
    [
      "Rollback",
      wayBack && `the slot ${wayBack.slot} on the target, ${wayBack.active ? "being read" : "not being read"}`,
    ],
    ["WAL", wayBack && `${formatSize(wayBack.retainedBytes)} kept on the target`],
    ["Source", wayBack && describeLag(wayBack.lag)],
    ...now.consumers.map((consumer): [string, string] => ["Consumer", describeConsumer(consumer)]),
    [
      "Pause",
      pauseMs !== null && !now.rolledBack && `${formatDuration(pauseMs)}, from the freeze to the start of the switch`,
    ],
  ];
  return lines.filter((line): line is [string, string] => !!line[1]);
}

function describeConsumer({ slot, by, state, back, unreadBytes, retainedBytes }: ConsumerStatus): string {
  const [from, to] = back ? ["target", "source"] : ["source", "target"];
  const standing = {
    planned: "is handed over at Go Live",
    waiting: unreadBytes
      ? `has ${formatSize(unreadBytes)} of WAL left to read on the ${from}`
      : `has read all from the ${from}`,
    moving: `is on its way to the ${to}`,
    done: `has left the ${from}`,
    stays: "stays on the source",
  }[state];
  const kept = retainedBytes === null ? "" : `; its slot keeps ${formatSize(retainedBytes)} on the ${to}`;
  return `${slot} (${by === "hand" ? "by hand" : by}) ${standing}${kept}`;
}

function describeVerify(at: string | null, holds: boolean): string {
  if (at === null) return holds ? "passed" : "has not passed yet";
  const ago = formatDuration(Math.max(1, Math.round((Date.now() - Date.parse(at)) / 1000)) * 1000);
  return `last passed ${ago} ago, at ${at.slice(0, 16).replace("T", " ")} UTC${holds ? "" : "; it is due again"}`;
}

function table(now: Status, most?: number): string {
  if ((now.sealed || now.rolledBack) && now.tables.length > 0)
    return `Rows at Go Live:\n${rowCountsTable(now, most && Math.max(1, most - 1))}`;
  if (!now.progress.copy) return now.tables.length > 0 ? rowCountsTable(now, most) : "";
  const kinds = now.tasks.kinds.map(({ kind, done, pending, meanMs }) => [
    kind,
    done,
    pending,
    meanMs === null ? "" : formatDuration(meanMs),
  ]);
  return columns([["tasks", "done", "pending", "mean time"], ...kinds]);
}

function describeLag({ seconds, bytes }: Lag): string {
  return `${seconds === null ? "" : `${formatDuration(seconds * 1000)} and `}${formatSize(bytes)} of WAL behind`;
}

export function describeBlocked({ side, seconds, wants, by, ...waiting }: Blocked): string {
  const who = ({ pid, name }: Blocked["by"][number]): string =>
    pid === null ? "a prepared transaction" : `pid ${pid}${name && ` (${name})`}`;
  return `On the ${side}, ${who(waiting)} waits for ${wants}${seconds === null ? "" : `, for ${seconds} s now`}.\n    blocked by: ${by.map(who).join(", ")}`;
}
