import { pino } from "pino";
import type { Outcome } from "../errors.js";
import { type Emit, type Event, STEPS } from "../events.js";
import { counted, formatDuration, formatSize } from "../plan/quantities.js";
import { render, turned } from "../words.js";
import { progressBars, progressSentence } from "./progress.js";
import { printable } from "./text.js";
import { clipped, wrap } from "./wrap.js";

export const LOG_FORMATS = ["text", "json"] as const;
export type LogFormat = (typeof LOG_FORMATS)[number];

/** Standard error: pino's JSON lines, plain lines, or on a terminal plain lines with bars under them. */
export interface Log {
  emit: Emit;
  error: (failure: Outcome) => void;
  /** Sets off what it has said from what comes next, and draws no more bars until the next step. */
  settle: () => void;
}

function lineOf(event: Event): string {
  switch (event.type) {
    case "began":
      return `Starting ${event.part}`;
    case "ended":
      return `Finished ${event.part} in ${formatDuration(event.milliseconds)}`;
    case "step":
      return `${event.database ? `${event.database}: ` : ""}${render(event.back ? turned(STEPS[event.step]) : STEPS[event.step])}`;
    case "task":
      return `${event.done}/${event.total} ${event.task}`;
    case "copied":
    case "compared":
      return `${event.type === "copied" ? "Copied" : "Compared"} ${counted(event.rows, "row")}, ${formatSize(event.bytes)}`;
    case "merged":
      return `Merged ${counted(event.changes, "change")} into ${counted(event.tables, "table")} in ${formatDuration(event.milliseconds)}${event.lanes > 1 ? `, on ${event.lanes} connections` : ""}`;
    case "progress":
      return progressSentence(event);
    default:
      return render(event.message);
  }
}

/** Unless a format is asked for, it is text on a terminal and JSON elsewhere. */
export async function logsOn(stream: NodeJS.WriteStream): Promise<(format?: LogFormat) => Log> {
  const live = stream.isTTY ? (await import("log-update")).createLogUpdate(stream, { showCursor: true }) : undefined;
  return (format = live ? "text" : "json") => (format === "json" ? jsonLog(stream) : textLog(stream, live));
}

/** Says when a line of progress is due: often at first, and every minute in a command that runs for days. */
function progressClock(first: number, least: number): () => boolean {
  const opened = performance.now();
  let due = first;
  return () => {
    const now = performance.now() - opened;
    if (now < due) return false;
    due = now + Math.min(Math.max(least, now / 20), 60_000);
    return true;
  };
}

function jsonLog(stream: NodeJS.WriteStream): Log {
  const logger = pino({ base: undefined, timestamp: pino.stdTimeFunctions.isoTime }, stream);
  const isProgressDue = progressClock(0, 900);
  const emit = (event: Event): void => {
    if (event.type === "progress" && !isProgressDue()) return;
    logger[event.type === "warning" ? "warn" : "info"]({ ...event, message: undefined }, lineOf(event));
  };
  return {
    emit,
    error: ({ message, ...fields }) => logger.error({ type: "error", ...fields }, message),
    settle: () => undefined,
  };
}

interface Redrawn {
  (text: string): void;
  clear: () => void;
}

/** Bars and tasks are drawn over one another in `live`, so that what stays on the screen is what the operator needs to read. */
function textLog(stream: NodeJS.WriteStream, live: Redrawn | undefined): Log {
  const isProgressDue = progressClock(10_000, 10_000);
  let [part, step, bars, latest, settled] = ["", "", [] as string[], "", false];
  let hasSpoken = false;

  const draw = (): void => {
    const lines = [...bars, printable(latest).replaceAll("\n", " ")].filter(Boolean);
    if (settled || lines.length === 0) return live?.clear();
    live?.(["", ...lines].map((line) => clipped(line, (stream.columns || 80) - 1)).join("\n"));
  };
  const keep = (text: string, indent?: number): void => {
    live?.clear();
    hasSpoken = true;
    stream.write(`${wrap(printable(text), stream.columns || Infinity, indent)}\n`);
  };
  const keepStamped = (group: string, event: Event): void => {
    const margin = `${new Date().toTimeString().slice(0, 8)}  ${group.padEnd(9)}  `;
    keep(margin + lineOf(event).replaceAll("\n", `\n${" ".repeat(margin.length)}`), margin.length);
  };
  const emit = (event: Event): void => {
    if (event.type === "warning") keep(`warning: ${render(event.message)}`);
    else if (event.type === "note" || event.type === "copied" || event.type === "waiting") keepStamped("", event);
    else if (event.type === "progress" && live) bars = progressBars(event);
    else if (event.type === "progress" && isProgressDue()) keepStamped("", event);
    else if (event.type === "ended") [bars, latest] = [[], ""];
    else if (event.type === "task" || event.type === "merged") latest = lineOf(event);
    else if (event.type === "step") {
      const [group = ""] = event.step.split(".");
      settled = false;
      // A catch-up pass borrows the steps of merge, many times over.
      if ((group === "merge" && part === "downtime") || lineOf(event) === step) return;
      step = lineOf(event);
      [part, latest] = [event.step === "downtime.record" ? "" : group, ""];
      keepStamped(group, event);
    }
    draw();
  };
  const settle = (): void => {
    settled = true;
    live?.clear();
    if (live && hasSpoken) stream.write("\n");
    hasSpoken = false;
  };
  const error = ({ message }: Outcome): void => {
    settle();
    keep(live ? message : `error: ${message}`);
  };
  return { emit, settle, error };
}
