import { MessageChannel } from "node:worker_threads";

const { port1: closed } = new MessageChannel();
closed.close();

/** Frees a large buffer now, and not at some later collection. It must have its memory to itself, and is empty afterwards. */
export function release({ buffer }: Buffer): void {
  closed.postMessage(null, [buffer as ArrayBuffer]);
}
