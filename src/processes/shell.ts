import { spawn, spawnSync } from "node:child_process";
import { randomBytes } from "node:crypto";
import { existsSync } from "node:fs";
import { setTimeout as sleep } from "node:timers/promises";
import { isatty } from "node:tty";
import { noteChild } from "./children.js";

const OUTPUT_KEPT = 2000;
/** How long a command has between SIGTERM and SIGKILL, in milliseconds. */
const GRACE = 2000;

/**
 * The exit code follows the output down one pipe, so we need not wait for what the command leaves running. The second `cat`
 * goes on reading once we have gone, so neither that nor the command dies of a closed pipe. And no file is needed.
 */
const RELAY = `
  { trap : TERM; (set -- "$RCDML_COMMAND"; unset RCDML_COMMAND; exec sh -c "$1" 2>&1); echo "$1:$?"; } |
  { trap '' TERM; cat; exec cat >/dev/null; }`;

/** Gives the relay a process group of its own within our session. Only bash can, without taking the terminal from us. */
const AS_JOB = `trap : INT HUP; set -m; sh "$@" & set +m; until wait; do :; done`;

export interface ShellJob {
  command: string;
  folder: string;
  variables: Record<string, string>;
  /** In milliseconds. */
  limit: number | undefined;
}

export interface Outcome {
  /** `stopped` by us, or `overdue` at its limit. Otherwise its exit code, or why it has none. */
  end: "stopped" | "overdue" | { code: number } | { error: string };
  /** The end of its output. */
  said: string;
}

/**
 * An operator's command, which is running. A Ctrl-C or a hangup must not reach it, so it has a process group of its own. It
 * keeps our terminal, to which sudo ties a password that it has been given.
 */
export class Shell {
  readonly group: number | undefined;
  readonly outcome: Promise<Outcome>;
  private output = "";
  private cut: ((end: "stopped" | "overdue") => void) | undefined;

  constructor({ command, folder, variables, limit }: ShellJob) {
    const mark = randomBytes(8).toString("hex");
    const isOnTerminal = [0, 1, 2].some(isatty) && existsSync("/bin/bash");
    const words = [...(isOnTerminal ? ["-c", AS_JOB, "bash"] : []), "-c", RELAY, "sh", mark];
    const child = spawn(isOnTerminal ? "/bin/bash" : "sh", words, {
      cwd: folder,
      // The relay may stay in the process list for long, and the command may hold a secret.
      env: { ...process.env, ...variables, RCDML_COMMAND: command },
      stdio: ["ignore", "pipe", "ignore"],
      detached: !isOnTerminal,
    });
    // It lasts as long as anything that the command leaves running.
    child.unref();
    noteChild(child);
    this.group = child.pid;
    const ended = new Promise<Outcome["end"]>((resolve) => {
      child.on("error", ({ message }) => resolve({ error: message }));
      child.on("close", (_, signal) => resolve({ error: signal ?? "no exit code" }));
      child.stdout.setEncoding("utf8").on("data", (text: string) => {
        const [output = "", code] = (this.output + text).split(new RegExp(`${mark}:(\\d+)\\n`));
        this.output = output.slice(-OUTPUT_KEPT);
        if (code === undefined) return;
        child.stdout.destroy();
        resolve({ code: Number(code) });
      });
    });
    const cut = new Promise<"stopped" | "overdue">((resolve) => (this.cut = resolve));
    const timer =
      limit === undefined ? undefined : setTimeout(() => this.cut?.("overdue"), Math.min(limit, 2 ** 31 - 1));
    this.outcome = Promise.race([ended, cut]).then(async (end) => {
      clearTimeout(timer);
      if (typeof end === "string" && this.group) await endGroup(this.group, ended);
      return { end, said: this.said };
    });
  }

  /** So far. */
  get said(): string {
    return this.output.trim();
  }

  stop(): void {
    this.cut?.("stopped");
  }
}

/** Ends a command, and all that it has started. */
export async function endGroup(group: number, ended?: Promise<unknown>): Promise<void> {
  const all = signal(-group, 0) ? [-group] : familyOf(group);
  const send = (name: NodeJS.Signals): boolean => all.filter((pid) => signal(pid, name)).length > 0;
  if (!send("SIGTERM")) return;
  await Promise.race([sleep(GRACE), ...(ended ? [ended] : [])]);
  send("SIGKILL");
}

function signal(pid: number, name: NodeJS.Signals | 0): boolean {
  try {
    return process.kill(pid, name);
  } catch {
    return false;
  }
}

/** For a command whose group is not that of the process which we started. */
function familyOf(first: number): number[] {
  const listing = spawnSync("ps", ["-A", "-o", "pid=", "-o", "ppid="], { encoding: "utf8" }).stdout ?? "";
  const rows = listing.split("\n").map((line) => line.trim().split(/\s+/).map(Number));
  const family = [first];
  for (const parent of family) family.push(...rows.flatMap(([pid = 0, ppid]) => (ppid === parent ? pid : [])));
  return family;
}
