import { type ChildProcess, spawn } from "node:child_process";
import { randomUUID } from "node:crypto";
import { once } from "node:events";
import { existsSync, renameSync, rmSync } from "node:fs";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { fileURLToPath } from "node:url";

export const RCDML = fileURLToPath(new URL("../../bin/rcdml.js", import.meta.url));
const HOLD = new URL("hold.js", import.meta.url).href;

export interface Outcome {
  code: number | null;
  stdout: string;
  stderr: string;
  /** Every log line's text, and standard output. */
  said: string;
  /** The message with which it failed. */
  error: string;
}

/** The real command, as a process. */
export class RunningCommand {
  readonly child: ChildProcess;
  readonly ended: Promise<Outcome>;
  stdout = "";
  stderr = "";
  private readonly holdFile: string;

  /** `holdAt` is a step's name, or a pattern for a log line. */
  constructor(words: string[], folder: string, env: NodeJS.ProcessEnv, holdAt?: string | RegExp, program = RCDML) {
    this.holdFile = join(folder, `hold-${randomUUID()}`);
    const hold = {
      HOLD_AT: typeof holdAt === "string" ? `"step":"${holdAt}"` : holdAt?.source,
      HOLD_FILE: this.holdFile,
    };
    this.child = spawn(process.execPath, [...(holdAt ? ["--import", HOLD] : []), program, ...words], {
      cwd: folder,
      env: { PATH: process.env.PATH, PG_DUMP: process.env.PG_DUMP, HOME: folder, ...hold, ...env },
      stdio: ["ignore", "pipe", "pipe"],
    });
    this.child.stdout!.setEncoding("utf8").on("data", (text) => (this.stdout += text));
    this.child.stderr!.setEncoding("utf8").on("data", (text) => (this.stderr += text));
    this.ended = once(this.child, "close").then(([code]) => {
      // That every line parses is part of what is tested. A kill may cut the last one short.
      const lines = this.stderr
        .split("\n")
        .slice(0, -1)
        .map((line) => (line.startsWith("{") ? JSON.parse(line) : { msg: line, type: "stray" }));
      const stray = lines.filter(({ type }) => type === "stray");
      if (stray.length > 0) throw new Error(`standard error has lines that are not JSON:\n${this.stderr}`);
      const error = lines.find(({ type }) => type === "error")?.msg ?? "";
      return {
        code,
        error,
        stdout: this.stdout,
        stderr: this.stderr,
        said: [...lines.map(({ msg }) => msg), this.stdout].join("\n"),
      };
    });
  }

  /** The log's lines of one type, so far. */
  lines(type: string) {
    return this.stderr
      .split("\n")
      .slice(0, -1)
      .map((line) => JSON.parse(line))
      .filter((line) => line.type === type);
  }

  get running() {
    return this.child.exitCode === null && this.child.signalCode === null;
  }

  /** Resolves once the process stands still at its `holdAt`. */
  async held() {
    await this.until(() => existsSync(this.holdFile));
    return this;
  }

  async logged(pattern: RegExp) {
    await this.until(() => pattern.test(this.stderr));
  }

  /** Resolves once it has logged its progress so many more times. It does that once a second at most. */
  async reported(times: number) {
    const wanted = this.lines("progress").length + times;
    await this.until(() => this.lines("progress").length >= wanted);
  }

  /** Lets it go on, to the next time that it comes to that point. */
  holdAgain() {
    renameSync(this.holdFile, `${this.holdFile}.again`);
  }

  release() {
    rmSync(this.holdFile, { force: true });
    return this.ended;
  }

  kill(signal: NodeJS.Signals = "SIGKILL") {
    this.child.kill(signal);
    return this.release();
  }

  private async until(happened: () => boolean) {
    while (!happened()) {
      if (!this.running && (await this.ended) && !happened())
        throw new Error(`rcdml ended too soon:\n${this.stderr.slice(-2000)}`);
      await sleep(5);
    }
  }
}
