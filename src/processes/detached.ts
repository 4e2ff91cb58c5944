import { type ChildProcessByStdio, spawn } from "node:child_process";
import { once } from "node:events";
import type { Socket } from "node:net";
import { createInterface } from "node:readline";
import { fileURLToPath } from "node:url";
import { noteChild } from "./children.js";

/** The build's entry points, by their paths in `dist`. */
type Program =
  | "features/hooks/keeper-program"
  | "features/traffic/watchdog-program"
  | "migration/syncing/follower-program"
  | "report/notifier-program";

/**
 * A program of ours that can outlive the command. What it is told goes by a pipe, where no process list shows a password.
 * That pipe stays open until the command ends, which is how the program learns of a kill.
 */
export class Detached<Message> {
  readonly path: string;
  /** Resolves when it has ended, with the error if it could not be started. */
  readonly gone: Promise<Error | undefined>;
  /** Resolves at its first line of output, or with false if it ends without one. */
  readonly ready: Promise<boolean>;
  private readonly child: ChildProcessByStdio<Socket, Socket, null>;

  constructor(program: Program, hear: (line: string) => void = () => undefined) {
    // Every bundle that starts one lies one folder deep.
    this.path = fileURLToPath(new URL(`../${program}.js`, import.meta.url));
    const child = spawn(process.execPath, [this.path], { detached: true, stdio: ["pipe", "pipe", "ignore"] });
    noteChild(child);
    this.child = child as typeof this.child;
    child.stdin.on("error", () => undefined);
    const lines = createInterface(child.stdout).on("line", hear);
    this.gone = once(child, "close").then(
      () => undefined,
      (error: Error) => error,
    );
    this.ready = Promise.race([once(lines, "line").then(() => true), this.gone.then(() => false)]);
  }

  /** Resolves once it is sure to get this, or with false if it has gone. */
  tell(message: Message): Promise<boolean> {
    return new Promise((resolve) => this.child.stdin.write(`${JSON.stringify(message)}\n`, (error) => resolve(!error)));
  }

  /** From now on it does not keep this process running. */
  leave(): void {
    for (const handle of [this.child, this.child.stdin, this.child.stdout]) handle.unref();
  }
}

/** For the program itself: what it is told, until the command ends. */
export async function* messages<Message>(): AsyncGenerator<Message, undefined> {
  // Nobody reads its output once the command has ended.
  process.stdout.on("error", () => undefined);
  for await (const line of createInterface(process.stdin)) {
    let message: Message;
    try {
      message = JSON.parse(line) as Message;
    } catch {
      // A kill has cut it short.
      return;
    }
    yield message;
  }
}
