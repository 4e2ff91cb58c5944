// What `rcdml` exports. It runs inside users' programs, so it loads nothing but Node's own modules.
import { join } from "node:path";
import { Worker } from "node:worker_threads";
import type { Answer, Call, Message } from "./thread.js";
import type { Migration, MigrationEvent, OpenOptions, Plan } from "./types.js";

export type * from "./types.js";

/** A command's failure, with the fields that `--json` gives it. */
export class MigrationError extends Error {
  override readonly name = "MigrationError";
  /** One of the codes in docs/reference.md. */
  readonly code: string;
  readonly exitCode: number;
  /** The first command that the message advises, such as `rcdml repair`. */
  readonly next: string | null;

  constructor(
    { message, code, exitCode, next }: { message: string; code: string; exitCode: number; next: string | null },
    options?: { cause: unknown },
  ) {
    super(message, options);
    [this.code, this.exitCode, this.next] = [code, exitCode, next];
  }
}

/** Checks the plan. It connects to nothing, and there is nothing to close. */
export async function openMigration(plan: Plan, options: OpenOptions = {}): Promise<Migration> {
  const { onEvent, signal, ...others } = options ?? {};
  const isValid = (!onEvent || typeof onEvent === "function") && (!signal || signal instanceof AbortSignal);
  if (!isValid || Object.keys(others).length > 0)
    throw usageError("openMigration() takes a plan, and then only onEvent, a function, and signal, an AbortSignal.");
  const opened = { plan: toJson(plan), folder: process.cwd() };
  const call = async (name: Call["name"], ...given: unknown[]): Promise<unknown> =>
    // Node warns on the console of a signal with many listeners, so each call has its own.
    inThread({ ...opened, name, given: toJson(given) }, { onEvent, signal: signal && AbortSignal.any([signal]) });
  const names = (await call("open", "target" in Object(plan))) as (keyof Migration)[];
  return Object.fromEntries(names.map((name) => [name, call.bind(undefined, name)])) as unknown as Migration;
}

function usageError(message: string): MigrationError {
  return new MigrationError({ message, code: "usage", exitCode: 2, next: null });
}

/** JSON would drop a function, a promise or a map in silence, and a cutover would then go without that hook. */
function toJson(data: unknown): string {
  return JSON.stringify(data ?? null, (key, value: unknown) => {
    const kind = Number.isNaN(value) ? "NaN" : Object.prototype.toString.call(value).slice("[object ".length, -1);
    if (/^(Object|Array|String|Number|Boolean|Null|Undefined|Module)$/.test(kind)) return value;
    const advice = typeof value === "function" ? "; a hook or a switch is a shell command" : "";
    throw usageError(
      `${key || "The plan"} is a ${typeof value === "function" ? "function" : kind}. Give only plain data${advice}.`,
    );
  });
}

/**
 * A command relies on having a process: its connections know one another by a token, and the programs that guard its freeze
 * learn of its end when their pipes close. A thread gives it both. And a freeze does not wait for the caller's event loop.
 */
async function inThread(call: Call, { onEvent, signal }: OpenOptions): Promise<unknown> {
  if (signal?.aborted) {
    const message = "The signal is aborted, so nothing was done. To go on, open the migration with another.";
    throw new MigrationError({ message, code: "interrupted", exitCode: 130, next: null });
  }
  const thread = new Worker(join(import.meta.dirname, "thread.js"), {
    workerData: call,
    execArgv: [],
    // Under Jest, this is not the process's own.
    env: { ...process.env },
    stdout: true,
    stderr: true,
  });
  const stop = (): void => thread.postMessage("stop");
  const hear = async (line: string): Promise<unknown> => await onEvent?.(JSON.parse(line) as MigrationEvent);
  const ending: { answer?: Answer; cause?: Error } = {};
  signal?.addEventListener("abort", stop);
  thread.on("error", (error) => (ending.cause = error));
  await new Promise((resolve) => {
    thread.once("exit", resolve).on("message", (message: Message) => {
      if ("line" in message) hear(message.line).catch(() => undefined);
      else if ("lingers" in message) resolve(thread.unref());
      else ending.answer = message;
    });
  });
  signal?.removeEventListener("abort", stop);

  const { answer, cause } = ending;
  if (answer && "result" in answer) return JSON.parse(answer.result);
  if (answer) throw new MigrationError(answer.error);
  const message = `rcdml met a fault of its own: ${cause?.message ?? "its thread ended"}\nrcdml status shows where things stand.`;
  throw new MigrationError({ message, code: "internal", exitCode: 1, next: "rcdml status" }, { cause });
}
