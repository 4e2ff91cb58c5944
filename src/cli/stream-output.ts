import { constants, createWriteStream } from "node:fs";
import { open, stat } from "node:fs/promises";
import type { Writable } from "node:stream";
import { setTimeout as sleep } from "node:timers/promises";
import { asError, Failure, Interruption } from "../errors.js";
import { FileSink } from "../features/stream/file-sink.js";
import type { StreamRequest } from "../features/stream/request.js";
import { PipeSink, type Sink } from "../features/stream/sink.js";

/** What `--file` names. */
export async function openSink(file: string | undefined, request: StreamRequest): Promise<Sink> {
  const durable = request.fsyncInterval > 0;
  if (file === undefined || file === "-" || file === "/dev/stdout") return new PipeSink(process.stdout, durable);
  // Any other trouble with the name is met, and explained, when the file is opened.
  const stats = await stat(file).catch(() => undefined);
  const sink =
    stats?.isFIFO() || stats?.isCharacterDevice()
      ? new PipeSink(await openPipe(file, request.signal), durable)
      : new FileSink(file, durable, request.emit);
  // It no longer means that the terminal has gone.
  process.removeAllListeners("SIGHUP").on("SIGHUP", () => sink instanceof FileSink && sink.reopen());
  return sink;
}

/** Opening a named pipe waits for a reader, and in a way that nothing can interrupt. So first it is tried without waiting. */
async function openPipe(file: string, signal: AbortSignal): Promise<Writable> {
  while (!signal.aborted) {
    try {
      const trial = await open(file, constants.O_WRONLY | constants.O_NONBLOCK);
      const handle = await open(file, constants.O_WRONLY).finally(() => trial.close());
      return createWriteStream(file, { fd: handle }).on("error", () => undefined);
    } catch (error) {
      if ((error as NodeJS.ErrnoException).code !== "ENXIO")
        throw new Failure("file", `Cannot write ${file}: ${asError(error).message}.`, "Name another with --file.");
      await sleep(50);
    }
  }
  throw new Interruption("interrupted", `Stopped before anything opened ${file} to read it.`);
}
