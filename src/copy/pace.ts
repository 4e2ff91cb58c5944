import type { Server } from "../postgres/server.js";

/** Resolves when this many more bytes may be read. */
export type Pace = (bytes: number) => Promise<void>;

/** Holds all who share it to `rate` bytes a second. Time spent idle earns no burst. */
export function paceAt(source: Server, rate: number | undefined): Pace | undefined {
  if (rate === undefined) return undefined;
  let freeAt = 0;
  return async (bytes) => {
    freeAt = Math.max(freeAt, performance.now() - 50) + (bytes / rate) * 1000;
    if (freeAt > performance.now()) await source.sleep(freeAt - performance.now());
  };
}
