import { pino } from "pino";
import { type Emit, type Event, STEPS } from "../events.js";
import { counted, formatDuration } from "../plan/quantities.js";
import { printable } from "./text.js";

/** Standard error: pino's JSON lines, or readable progress on a terminal. */
export interface Log {
  emit: Emit;
  error: (message: string, exitCode: number) => void;
  /** Leaves the cursor at the start of an empty line. */
  settle: () => void;
}

function sentence(event: Event): string {
  switch (event.type) {
    case "step":
      return STEPS[event.step];
    case "task":
      return `${event.done}/${event.total} ${event.task}`;
    case "merged":
      return `Merged ${counted(event.changes, "change")} into ${counted(event.tables, "table")} in ${formatDuration(event.milliseconds)}`;
    default:
      return event.message;
  }
}

export function openLog(stream: NodeJS.WriteStream): Log {
  return stream.isTTY ? terminalLog(stream) : jsonLog(stream);
}

function jsonLog(stream: NodeJS.WriteStream): Log {
  const logger = pino({ base: undefined, timestamp: pino.stdTimeFunctions.isoTime }, stream);
  return {
    emit: (event) =>
      logger[event.type === "warning" ? "warn" : "info"]({ ...event, message: undefined }, sentence(event)),
    error: (message, exitCode) => logger.error({ type: "error", exitCode }, message),
    settle: () => undefined,
  };
}

/** Steps and tasks overwrite one line, so that what stays on the screen is what the operator needs to read. */
function terminalLog(stream: NodeJS.WriteStream): Log {
  const began = performance.now();
  const settle = (): void => void stream.write("\r\x1b[K");
  let phase = "";
  const keep = (line: string): void => {
    settle();
    stream.write(`${printable(line)}\n`);
  };
  const emit = (event: Event): void => {
    const line = `${((performance.now() - began) / 1000).toFixed(1).padStart(6)} s  ${sentence(event)}`;
    if (event.type === "warning") return keep(`warning: ${event.message}`);
    if (event.type === "note") return keep(line);
    // A catch-up pass borrows the steps of merge, many times over.
    const [group = ""] = event.type === "step" ? event.step.split(".") : [];
    if (event.type === "step" && !(group === "merge" && phase === "downtime")) {
      phase = group;
      return keep(line.replace(" s  ", ` s  ${group.padEnd(9)}  `));
    }
    settle();
    stream.write(
      printable(line)
        .replaceAll("\n", " ")
        .slice(0, (stream.columns || 80) - 1),
    );
  };
  return { emit, settle, error: (message) => keep(`\n${message}`.slice(phase ? 0 : 1)) };
}
